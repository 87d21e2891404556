"""The installed commands, found by their names and run in this process to load torch only once."""

import json
import logging
import shlex
import signal
import sys
from contextlib import redirect_stderr, redirect_stdout
from importlib.metadata import entry_points
from io import StringIO
from pathlib import Path
from unittest import mock

import numpy as np
from PIL import Image


def run(line, *arguments, status=0):
    """What the command printed."""
    argv = [*shlex.split(line), *map(str, arguments)]
    main = entry_points(group="console_scripts")[argv[0]].load()
    stream, on_terminate = StringIO(), signal.getsignal(signal.SIGTERM)
    with (
        mock.patch.object(sys, "argv", argv),
        mock.patch.object(logging.getLogger(), "handlers", []),
        redirect_stdout(stream),
        redirect_stderr(stream),
    ):
        try:
            code = main()
        except SystemExit as stop:
            code = stop.code
        finally:
            signal.signal(signal.SIGTERM, on_terminate)
    assert (code or 0) == status, stream.getvalue()
    return stream.getvalue()


def read_json(path):
    return json.loads(Path(path).read_bytes())


def read_pixels(path):
    with Image.open(path) as picture:
        return np.asarray(picture.convert("RGB"))


def only(pattern, folder="."):
    [path] = Path(folder).glob(pattern)
    return path
