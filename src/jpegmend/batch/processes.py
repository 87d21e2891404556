"""Worker processes, which leave Ctrl-C to their parent and may be stopped at any moment."""

import atexit
import ctypes
import gc
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any

from jpegmend.batch.stopping import STOP_SIGNALS

MOST_PROCESSES = 60 if sys.platform == "win32" else 2**16  # Windows waits for 63 handles at most

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_OBJECTS_BETWEEN_COLLECTIONS = 500_000


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def collect_garbage_rarely() -> None:
    """Searching the libraries' objects, as they load and at exit, is a fifth of a short run."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


class Process:
    """Runs `serve` on its end of a pipe. If forked, it closes the pipes to the `others`."""

    def __init__(
        self,
        serve: Callable[[Connection], None],
        threads: int = 1,
        is_forked: bool = False,
        others: Iterable[Connection] = (),
    ) -> None:
        context: Any = multiprocessing.get_context("fork" if is_forked else "spawn")
        self.connection, theirs = context.Pipe()
        inherited = [self.connection, *others] if is_forked else []
        self._process = context.Process(target=_run, args=(serve, theirs, inherited), daemon=True)
        unset = [name for name in _THREAD_SETTINGS if name not in os.environ]
        os.environ.update(dict.fromkeys(unset, str(threads)))
        try:
            with _ignoring_stops():
                self._process.start()
        finally:
            theirs.close()
            for name in unset:
                del os.environ[name]

    def send(self, message: object) -> None:
        with suppress(OSError):  # a dead process shows in `receive`
            self.connection.send(message)

    def receive(self) -> Any:
        """None if the process has died."""
        try:
            return self.connection.recv()
        except (EOFError, OSError):
            self._process.join()
            return None

    def stop(self) -> None:
        """Safe at any moment, since workers write no results."""
        self._process.kill()
        self._process.join()
        self.connection.close()

    def cause_of_death(self) -> str:
        code = self._process.exitcode or 0
        return str(signal.strsignal(-code)) if code < 0 else f"exit status {code}"


@contextmanager
def _ignoring_stops() -> Iterator[None]:
    """A child inherits this, so stopping is the parent's job from the child's first moment."""
    handlers = {stop: signal.signal(stop, signal.SIG_IGN) for stop in STOP_SIGNALS}
    _ignore_console_interrupts(True)
    try:
        yield
    finally:
        _ignore_console_interrupts(False)
        for stop, handler in handlers.items():
            signal.signal(stop, handler)


def _ignore_console_interrupts(are_ignored: bool) -> None:
    """On Windows a child inherits this setting of the console, and no signal's handler."""
    if sys.platform == "win32":
        ctypes.windll.kernel32.SetConsoleCtrlHandler(None, are_ignored)


def _run(
    serve: Callable[[Connection], None], connection: Connection, inherited: list[Connection]
) -> None:
    for stop in STOP_SIGNALS:
        signal.signal(stop, signal.SIG_DFL if stop == signal.SIGTERM else signal.SIG_IGN)
    for parents_end in inherited:  # or no worker would notice that the parent is gone
        parents_end.close()
    gc.freeze()  # a collection would copy every page that the parent shares
    collect_garbage_rarely()
    with suppress(EOFError, OSError):  # the parent is gone
        serve(connection)
