"""Running one function over many pictures, with progress."""

import logging
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from rich.console import Console
from rich.progress import track

log = logging.getLogger(__name__)
Task = TypeVar("Task")
Result = TypeVar("Result")

SECONDS_BETWEEN_LINES = 15


def in_parallel(
    function: Callable[[Task], Result], tasks: Sequence[Task], workers: int, title: str
) -> list[Result]:
    """Threads, since Pillow and the kernels release the GIL: one compilation, and no orphans."""
    pool = ThreadPoolExecutor(workers)
    try:
        return list(_with_progress(pool.map(function, tasks), len(tasks), title))
    finally:
        pool.shutdown(cancel_futures=True)


def _with_progress(results: Iterator[Result], total: int, title: str) -> Iterator[Result]:
    """A bar on a terminal and lines in a log, once the work has proved slow enough for either."""
    last_shown = time.monotonic()
    for done, result in enumerate(results, 1):
        yield result
        waited = time.monotonic() - last_shown
        if sys.stderr.isatty() and waited > 1:
            console = Console(stderr=True)
            yield from track(results, title, total, done, console=console, transient=True)
        elif waited > SECONDS_BETWEEN_LINES:
            log.info("%s: %d of %d", title, done, total)
            last_shown = time.monotonic()
