"""Serving a folder of results until Ctrl-C."""

import errno
import os
import socket
import threading
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import uvicorn

from jpegmend.batch import terminal
from jpegmend.batch.errors import UsageError
from jpegmend.review.guard import HOST, Guard
from jpegmend.review.inputs import Keyring
from jpegmend.review.results import Results
from jpegmend.review.routes import application

_SECONDS_TO_FINISH = 2


def serve(out: Path, keyring: Keyring, port: int, opens_browser: bool) -> None:
    """Port 0 takes any free one. Raises UsageError."""
    server, listener, address = _prepare(out, keyring, port)
    with listener:
        terminal.say(address)
        terminal.hint("Ctrl-C stops the server. Marks and unsaved edits are kept.")
        if opens_browser:  # a browser in the terminal would not return
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
        server.run([listener])


@contextmanager
def in_background(out: Path, keyring: Keyring) -> Iterator[str]:
    """In a thread of this process, for tests and benchmarks. Gives the address."""
    server, listener, address = _prepare(out, keyring, 0)
    (thread := threading.Thread(target=server.run, args=[[listener]])).start()
    try:
        yield address
    finally:
        server.should_exit = True
        thread.join()
        listener.close()


def _prepare(out: Path, keyring: Keyring, port: int) -> tuple[uvicorn.Server, socket.socket, str]:
    """The socket already listens, so the address can be used at once."""
    (results := Results(out)).drop_unused_companions()
    routes = application(results, keyring)
    try:
        listener = socket.create_server((HOST, port))
    except OSError as error:
        is_taken = error.errno == errno.EADDRINUSE
        cause = "another program uses it" if is_taken else os.strerror(error.errno or 0)
        raise UsageError(f"cannot listen on port {port}: {cause}") from None
    guard = Guard(routes, listener.getsockname()[1])
    config = uvicorn.Config(
        guard,
        interface="asgi3",
        ws="none",
        lifespan="off",
        log_level="critical",
        access_log=False,  # each line would hold the token
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=_SECONDS_TO_FINISH,
    )
    return uvicorn.Server(config), listener, guard.address
