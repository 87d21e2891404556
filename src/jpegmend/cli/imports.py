"""`--import`: loading the module that defines a user's own network."""

import sys
from importlib import import_module
from pathlib import Path

from jpegmend.batch.errors import UsageError


def import_own(given: str) -> str:
    """Import a module by its name or its .py file, and give the name under which workers find it.

    A name is sought in the current folder last, so no file there stands in for an installed one.
    """
    path = Path(given)
    is_file = path.suffix == ".py"
    if is_file and not path.is_file():
        raise UsageError(f"--import {given}: no such file")
    folder, name = (path.parent, path.stem) if is_file else (Path(), given)
    sys.path.append(str(folder.absolute()))
    try:
        module = import_module(name)
    except Exception as error:  # the user's code can raise anything
        raise UsageError(f"--import {given}: {type(error).__name__}: {error}") from None
    if is_file and not (module.__file__ and path.samefile(module.__file__)):
        raise UsageError(f"--import {given}: another module is already called {name}")
    return name
