"""Running an action on many files, in processes that may die without stopping the others."""

import atexit
import gc
import multiprocessing
import os
import signal
from collections import deque
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, nullcontext, suppress
from multiprocessing.connection import Connection, wait

from jpegmend.cli.actions import Action, Corrupt, Outcome, attempt, failure
from jpegmend.cli.plan import Task

_COMPILING = "compiling"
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


def run_here(action: Action, task: Task, on_compile: Callable[[], None]) -> Outcome:
    """For a lone file, which need not wait for a worker to start."""
    with _watch_action(action, on_compile):
        return attempt(action, task)


def run_tasks(
    action: Action, tasks: list[Task], jobs: int, on_compile: Callable[[], None]
) -> Generator[tuple[Task, Outcome], None, None]:
    """Yields outcomes as they come. Closing the generator ends the workers."""
    waiting = deque(tasks)
    busy: dict[Connection, _Worker] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < jobs:
                worker = _Worker(threads=max(1, available_cores() // jobs))
                busy[worker.connection] = worker
                worker.send(action)
                worker.start_on(waiting.popleft())
            ready = wait(list(busy))
            for worker in [each for connection, each in busy.items() if connection in ready]:
                task, message = worker.task, worker.receive()
                if message == _COMPILING:
                    on_compile()
                    continue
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


class _Worker:
    task: Task

    def __init__(self, threads: int) -> None:
        # Not forked: the progress bar has a thread, whose locks a fork would copy.
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs,), daemon=True)
        unset = [name for name in _THREAD_SETTINGS if name not in os.environ]
        os.environ.update(dict.fromkeys(unset, str(threads)))
        # The child inherits this, so Ctrl-C is the parent's alone from the child's first moment.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            self._process.start()
        finally:
            signal.signal(signal.SIGINT, handler)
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
        cause = signal.strsignal(-code) if code < 0 else f"exit status {code}"
        return f"the process working on this file ended ({cause}); if memory ran out, try --jobs 1"


def _serve(connection: Connection) -> None:
    collect_garbage_rarely()
    with suppress(EOFError, OSError):  # the parent is gone
        action = connection.recv()
        with _watch_action(action, lambda: connection.send(_COMPILING)):
            while True:
                connection.send(attempt(action, connection.recv()))
                gc.collect(0)  # a few objects in a cycle can hold a whole picture


def _watch_action(action: Action, on_compile: Callable[[], None]) -> AbstractContextManager:
    return nullcontext() if isinstance(action, Corrupt) else watch_compiler(on_compile)


def watch_compiler(on_compile: Callable[[], None]) -> AbstractContextManager:
    """numba announces a compilation only when its cache lacks the kernel."""
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, _: event.Event) -> None:
            on_compile()

        def on_end(self, _: event.Event) -> None:
            pass

    return event.install_listener("numba:compile", Listener())
