"""The first compilation, on all cores.

numba compiles a kernel when it is first called, so the steps of `warm_up` are run side by side.
They share kernels. A process that meets one which another is compiling drops its step and takes
the next; the step is begun again once that kernel is in the cache.
"""

import sys
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from importlib import import_module
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple

from jpegmend.batch import terminal
from jpegmend.batch.processes import Process, available_cores

WARM_UP = "jpegmend.batch.warm_up"  # by name, since the steps are run in other processes

OnCompile = Callable[[str], None]  # is given the module whose code is being compiled


class CompilationError(RuntimeError):
    """A step of the warm-up failed."""


class _Request(NamedTuple):
    kernel: str
    is_outermost: bool  # then all that the process compiled before is in the cache


class _Dropped(BaseException):
    """No `except Exception` in a step or in numba takes this for its own."""


def compile_at_first_use() -> None:
    """Once for an install. With one core, or no cache, compiling only what is needed is faster."""
    if available_cores() > 1 and _is_first_use():
        try:
            compile_all()
        except CompilationError:
            terminal.warn("compiling ahead has failed, so each part is compiled when it is needed")


def compile_all() -> None:
    """Run the steps of the warm-up, and show how far that has come."""
    from jpegmend.batch.compiled_mark import mark

    steps, done, has_compiled = list(import_module(WARM_UP).STEPS), 0, False
    with terminal.Progress() as progress, closing(_run_steps(WARM_UP, steps)) as events:
        for kernel in events:
            done += kernel is None
            progress.show("compiling", done, len(steps))
            if kernel is not None:
                has_compiled = True
                progress.show_compiling(kernel)
            elif has_compiled and not sys.stderr.isatty():  # a log has no bar
                terminal.warn(f"compiling: {done} of {len(steps)} parts are done")
    mark()


def _is_first_use() -> bool:
    from jpegmend.batch.compiled_mark import mark

    def refuse(*_: object) -> None:
        raise _Dropped

    stats = getattr(mark, "stats", None)  # there are none if numba is switched off
    if stats is None or stats.cache_path is None:
        return False
    try:
        with _before_compiling(refuse):
            mark()
    except _Dropped:
        return True
    return False


def _run_steps(module: str, steps: list[str]) -> Generator[str | None, None, None]:
    """Yields each kernel that is begun, and None for each step that is finished."""
    waiting = deque((step, "") for step in steps)  # each with the kernel that it waits for
    processes: list[Process] = []
    running: dict[Process, str] = {}
    claims: dict[Process, set[str]] = {}  # the kernels that each may not have saved yet
    try:
        for _ in range(min(available_cores(), len(steps))):
            processes.append(Process(_serve))
        while waiting or running:
            idle = [process for process in processes if process not in running]
            claimed = set().union(*claims.values())
            ready = [each for each in waiting if each[1] not in claimed]
            for process, each in zip(idle, ready, strict=False):
                waiting.remove(each)
                running[process] = each[0]
                process.send((module, each[0]))
            answered = wait([each.connection for each in running])
            process = next(each for each in running if each.connection in answered)
            message = process.receive()
            own = claims.pop(process, set())
            if isinstance(message, _Request):
                is_granted = message.kernel not in claimed - own
                process.send(is_granted)
                if is_granted:
                    claims[process] = {message.kernel, *(() if message.is_outermost else own)}
                    yield message.kernel
                else:
                    waiting.append((running.pop(process), message.kernel))
            elif message == "":
                del running[process]
                yield None
            else:
                raise CompilationError(f"{running[process]}: {message or process.cause_of_death()}")
    finally:
        for process in processes:
            process.stop()


def _serve(connection: Connection) -> None:
    """Answers a step with "" or its traceback, or drops it without an answer."""

    def ask(function: Any, is_outermost: bool) -> None:
        name = f"{function.__module__}.{function.__name__}".removeprefix("jpegmend.")
        connection.send(_Request(name, is_outermost))
        if not connection.recv():
            raise _Dropped

    while True:
        module, step = connection.recv()
        try:
            with _before_compiling(ask):
                import_module(module).STEPS[step]()
        except _Dropped:
            continue
        except Exception:
            connection.send(traceback.format_exc())
        else:
            connection.send("")


def watch_compiler(on_compile: OnCompile) -> AbstractContextManager[None]:
    return _before_compiling(
        lambda function, _: on_compile(function.__module__.removeprefix("jpegmend."))
    )


@contextmanager
def _before_compiling(call: Callable[[Any, bool], None]) -> Iterator[None]:
    """Gives `call` each function that the cache lacks, and whether it is not inside another."""
    from numba.core import event

    class Listener(event.Listener):
        depth = 0

        def on_start(self, started: event.Event) -> None:
            self.depth += 1
            dispatcher = started.data["dispatcher"]
            # numba's own functions, and inner kernels, are compiled into each caller.
            if not dispatcher.py_func.__module__.startswith("numba.") and (
                self.depth == 1 or dispatcher.stats.cache_path
            ):
                call(dispatcher.py_func, self.depth == 1)

        def on_end(self, _: event.Event) -> None:
            self.depth -= 1

    with event.install_listener("numba:compile", Listener()):
        yield
