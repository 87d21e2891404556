"""Restore JPEG photos whose bytes were damaged in storage.

The names listed in `__all__` are the Python interface. Everything else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jpegmend.jpeg.errors import JpegError
    from jpegmend.pipeline import Restoration, check, merge, restore
    from jpegmend.recovery import recover

__all__ = ["JpegError", "Restoration", "check", "merge", "recover", "restore"]

_HOMES = {"JpegError": "jpeg.errors", "recover": "recovery"}


def __getattr__(name: str) -> object:
    # Loaded on first use, so that `jpegmend --help` and training workers don't wait for numba.
    if name not in __all__:
        raise AttributeError(f"module 'jpegmend' has no attribute {name!r}")
    return getattr(import_module(f"jpegmend.{_HOMES.get(name, 'pipeline')}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
