"""Restored pictures that were made elsewhere, in place of a stage's."""

from collections import defaultdict
from pathlib import Path

from jpegmend.data_prep.cache import Item
from jpegmend.data_prep.cases import Case, given_output, refused_output
from jpegmend.data_prep.datasets import find_pictures
from jpegmend.data_prep.records import SetupError, file_digest
from jpegmend.data_prep.sources import Source

ANY_NAME = "*"
NAMES_SHOWN = 5


def find_outputs(place: str | None) -> dict[str, list[Path]]:
    """By case name. `place` is a folder of NAME.png and the like, or a path with * for the name."""
    if not place:
        raise SetupError(
            "method=folder needs test.outputs=FOLDER, or a pattern like DIR/*_Ours.png"
        )
    pattern = Path(place).expanduser().absolute()
    if pattern.is_dir() or ANY_NAME not in place:
        folder, before, after = pattern, "", None
    else:
        front, _, after = pattern.as_posix().rpartition(ANY_NAME)
        parent, _, before = front.rpartition("/")
        folder = Path(f"{parent}/")
    if not folder.is_dir():
        raise SetupError(f"the folder of outputs {folder} does not exist")
    found = defaultdict(list)
    for path in find_pictures(folder):
        name, ending = path.relative_to(folder).as_posix(), path.suffix if after is None else after
        if name.startswith(before) and name.endswith(ending):
            found[name.removeprefix(before).removesuffix(ending)].append(path)
    if not found:
        raise SetupError(f"{place} holds no pictures")
    return dict(found)


def with_outputs(cases: list[Case], place: str) -> list[Case]:
    """A case without one readable output of the right size counts as refused, with the reason."""
    outputs = find_outputs(place)
    if not any(case.file_name in outputs for case in cases):
        expected = [case.file_name for case in cases]
        raise SetupError(
            f"{place} holds no output of these cases: they are called {_some(expected)}, "
            f"and its pictures {_some(list(outputs))}"
        )
    return [
        case._replace(image=_output(case, paths))
        if (paths := outputs.get(case.file_name))
        else case
        for case in cases
    ]


def _output(case: Case, paths: list[Path]) -> Item:
    if len(paths) > 1:
        return refused_output(" and ".join(path.name for path in paths) + " have the same name")
    try:
        return given_output(Source(case.file_name, paths[0], file_digest(paths[0])), case.truth)
    except OSError as error:
        return refused_output(f"unreadable: {error.strerror}")


def _some(names: list[str]) -> str:
    more = f" and {len(names) - NAMES_SHOWN} more" if names[NAMES_SHOWN:] else ""
    return ", ".join(map(repr, names[:NAMES_SHOWN])) + more
