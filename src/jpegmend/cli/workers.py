"""Running an action on many files, in processes that may die without stopping the others."""

import atexit
import gc
import io
import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, nullcontext, suppress
from multiprocessing.connection import Connection, wait
from typing import Any

from PIL import Image

import jpegmend
from jpegmend.cli.actions import Action, Outcome, attempt, failure
from jpegmend.cli.main import STOP_SIGNALS
from jpegmend.cli.plan import Task

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_OBJECTS_BETWEEN_COLLECTIONS = 500_000

OnCompile = Callable[[str], None]  # is given the module whose code is being compiled


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def collect_garbage_rarely() -> None:
    """Searching the libraries' objects, as they load and at exit, is a fifth of a short run."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def run_here(action: Action, task: Task, on_compile: OnCompile) -> Outcome:
    """For a lone file, which need not wait for a worker to start."""
    with _watch_action(action, on_compile):
        return attempt(action, task)


def run_tasks(
    action: Action, tasks: list[Task], jobs: int, on_compile: OnCompile
) -> Generator[tuple[Task, Outcome], None, None]:
    """Yields outcomes as they come. Closing the generator ends the workers.

    One worker compiles at a time. Another that has to is stopped, and its file waits for the cache.
    """
    waiting = deque(tasks)
    busy: dict[Connection, _Worker] = {}
    compiling: _Worker | None = None
    can_fork = _can_fork(action)
    if can_fork and tasks and action.runs_kernels:
        _load_kernels(on_compile)
    try:
        while waiting or busy:
            while waiting and len(busy) < jobs and compiling is None:
                worker = _Worker(max(1, available_cores() // jobs), can_fork, list(busy))
                busy[worker.connection] = worker
                worker.send(action)
                worker.start_on(waiting.popleft())
            ready = wait(list(busy))
            for worker in [each for connection, each in busy.items() if connection in ready]:
                task, message = worker.task, worker.receive()
                if isinstance(message, str):
                    compiling = compiling or worker
                    if worker is compiling:
                        on_compile(message)
                    else:
                        busy.pop(worker.connection).stop()
                        waiting.appendleft(task)
                    continue
                compiling = None if worker is compiling else compiling
                if isinstance(message, Outcome) and waiting:
                    worker.start_on(waiting.popleft())
                else:
                    busy.pop(worker.connection).stop()
                if not isinstance(message, Outcome):
                    message = failure(action, worker.cause_of_death())
                yield task, message
    finally:
        for worker in busy.values():
            worker.stop()


def _can_fork(action: Action) -> bool:
    """A fork copies the locks of other threads, and neither torch nor macOS's libraries bear it."""
    return sys.platform == "linux" and threading.active_count() == 1 and not action.runs_network


def _load_kernels(on_compile: OnCompile) -> None:
    """Once for all workers, each of which would spend a second on it."""
    stream = io.BytesIO()
    Image.effect_mandelbrot((64, 64), (-2, -1, 1, 1), 50).convert("RGB").save(stream, "JPEG")
    with watch_compiler(on_compile):
        jpegmend.check(stream.getvalue())


class _Worker:
    task: Task

    def __init__(self, threads: int, is_forked: bool, others: list[Connection]) -> None:
        context: Any = multiprocessing.get_context("fork" if is_forked else "spawn")
        self.connection, theirs = context.Pipe()
        inherited = [self.connection, *others] if is_forked else []
        self._process = context.Process(target=_serve, args=(theirs, inherited), daemon=True)
        unset = [name for name in _THREAD_SETTINGS if name not in os.environ]
        os.environ.update(dict.fromkeys(unset, str(threads)))
        # The child inherits this, so stopping is the parent's job from the child's first moment.
        handlers = {stop: signal.signal(stop, signal.SIG_IGN) for stop in STOP_SIGNALS}
        try:
            self._process.start()
        finally:
            for stop, handler in handlers.items():
                signal.signal(stop, handler)
            theirs.close()
            for name in unset:
                del os.environ[name]

    def send(self, message: Action | Task) -> None:
        with suppress(OSError):  # a dead worker shows in `receive`
            self.connection.send(message)

    def start_on(self, task: Task) -> None:
        self.task = task
        self.send(task)

    def receive(self) -> Outcome | str | None:
        """The module that it is compiling, or None if the process has died."""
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
        cause = signal.strsignal(-code) if code < 0 else f"exit status {code}"
        return f"the process working on this file ended ({cause}); if memory ran out, try --jobs 1"


def _serve(connection: Connection, inherited: list[Connection]) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    for parents_end in inherited:  # or no worker would notice that the parent is gone
        parents_end.close()
    gc.freeze()  # a collection would copy every page that the parent shares
    collect_garbage_rarely()
    with suppress(EOFError, OSError):  # the parent is gone
        action = connection.recv()
        with _watch_action(action, connection.send):
            while True:
                connection.send(attempt(action, connection.recv()))
                gc.collect(0)  # a few objects in a cycle can hold a whole picture


def _watch_action(action: Action, on_compile: OnCompile) -> AbstractContextManager:
    return watch_compiler(on_compile) if action.runs_kernels else nullcontext()


def watch_compiler(on_compile: OnCompile) -> AbstractContextManager:
    """numba announces a compilation only when its cache lacks the kernel."""
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, started: event.Event) -> None:
            module = started.data["dispatcher"].py_func.__module__
            if not module.startswith("numba."):
                on_compile(module.removeprefix("jpegmend."))

        def on_end(self, _: event.Event) -> None:
            pass

    return event.install_listener("numba:compile", Listener())
