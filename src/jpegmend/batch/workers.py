"""Running an action on many files, in processes that may die without stopping the others."""

import gc
import io
import os
import sys
import threading
from collections import deque
from collections.abc import Generator
from contextlib import AbstractContextManager, nullcontext
from multiprocessing.connection import Connection, wait

from PIL import Image

import jpegmend
from jpegmend.batch.actions import Action, Outcome, attempt, failure
from jpegmend.batch.compiling import OnCompile, watch_compiler
from jpegmend.batch.plan import Task
from jpegmend.batch.processes import MOST_PROCESSES, Process, available_cores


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
    waiting, jobs = deque(tasks), min(jobs, MOST_PROCESSES)
    busy: dict[Connection, _Worker] = {}
    compiling: _Worker | None = None
    can_fork = _can_fork(action)
    if can_fork and tasks and action.runs_kernels:
        _load_kernels(on_compile)
    try:
        while waiting or busy:
            while waiting and len(busy) < jobs and compiling is None:
                worker = _Worker(_serve, max(1, available_cores() // jobs), can_fork, list(busy))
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
                    message = worker.failure(action)
                yield task, message
    finally:
        for worker in busy.values():
            worker.stop()


def _can_fork(action: Action) -> bool:
    """A fork copies the locks of other threads, and neither torch nor macOS's libraries bear it."""
    is_linux = sys.platform == "linux" and hasattr(os, "fork")
    return is_linux and threading.active_count() == 1 and not action.runs_network


def _load_kernels(on_compile: OnCompile) -> None:
    """Once for all workers, each of which would spend a second on it."""
    stream = io.BytesIO()
    Image.effect_mandelbrot((64, 64), (-2, -1, 1, 1), 50).convert("RGB").save(stream, "JPEG")
    with watch_compiler(on_compile):
        jpegmend.check(stream.getvalue())


class _Worker(Process):
    """It answers a task with the modules that it compiles, and then with the outcome."""

    task: Task

    def start_on(self, task: Task) -> None:
        self.task = task
        self.send(task)

    def failure(self, action: Action) -> Outcome:
        return failure(
            action,
            f"the process working on this file ended ({self.cause_of_death()}); if memory ran "
            "out, try --jobs 1",
        )


def _serve(connection: Connection) -> None:
    action = connection.recv()
    with _watch_action(action, connection.send):
        while True:
            connection.send(attempt(action, connection.recv()))
            gc.collect(0)  # a few objects in a cycle can hold a whole picture


def _watch_action(action: Action, on_compile: OnCompile) -> AbstractContextManager:
    return watch_compiler(on_compile) if action.runs_kernels else nullcontext()
