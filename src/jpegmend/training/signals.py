"""Leaving SIGTERM to whoever handled it before training began.

SLURM sends it to every process of a job that it preempts. submitit lets it pass, and waits for the
signal on which it requeues the job. So nothing that the job starts may end on it either.
"""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from pytorch_lightning import Callback


def survives_termination() -> bool:
    """Whether this process has a handler for SIGTERM, or was started with it blocked."""
    if not hasattr(signal, "sigwaitinfo"):
        return False
    blocked = signal.pthread_sigmask(signal.SIG_BLOCK, [])
    return signal.SIGTERM in blocked or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL


@contextmanager
def shielding_children() -> Iterator[None]:
    """Processes started inside never see the cluster's signals, if this one survives them."""
    with ExitStack() as stack:
        if survives_termination():
            before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM, signal.SIGUSR2])
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
        yield


def obey_parent_only(_worker: int) -> None:
    """In a loader's worker, whose parent still needs SIGTERM to end it."""
    parent = os.getppid()
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM, signal.SIGUSR2])

    def wait() -> None:
        while signal.sigwaitinfo([signal.SIGTERM]).si_pid != parent:
            pass
        os._exit(0)

    threading.Thread(target=wait, daemon=True).start()


class KeepTermination(Callback):
    """Lightning answers SIGTERM with exit status 0, and ends a job that submitit would requeue."""

    def __init__(self) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, *_: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.handler)

    def on_validation_start(self, *_: Any) -> None:
        self.on_train_start()

    def on_test_start(self, *_: Any) -> None:
        self.on_train_start()
