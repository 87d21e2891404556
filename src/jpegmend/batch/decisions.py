"""Showing the repair's decisions, for `--verbose`."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jpegmend.batch import terminal


class _Lines(logging.Handler):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path = path

    def emit(self, record: logging.LogRecord) -> None:
        terminal.warn(f"{self._path}: {record.getMessage()}")


@contextmanager
def decisions_shown(path: Path) -> Iterator[None]:
    """On the standard error stream. Each line names its file, since workers write side by side."""
    logger, handler = logging.getLogger("jpegmend.repair"), _Lines(path)
    earlier = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(earlier)
