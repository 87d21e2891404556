"""A person's corrections to a repair. They are constraints, under which all else is solved again.

They address the input's bytes, which stay put when the solver changes its mind.
"""

import hashlib
import json
import math
from collections.abc import Mapping
from itertools import combinations, product
from numbers import Real
from typing import Any, NamedTuple

FORMAT = 1

_MOST_EDITS = 10_000
_LONGEST_SIDE = 65_535
_MOST_GREY = 4096  # after garbage, levels as they are read can lie far beyond black and white
_FIELDS = {
    "split": ("byte",),
    "trust": ("bytes",),
    "drop": ("bytes",),
    "place": ("byte", "mcu"),
    "level": ("byte", "levels"),
    "size": ("width", "height"),
    "orientation": ("value",),
    "crop": ("box",),
}


class EditError(ValueError):
    """Edits are numbered from 1, in the order of their list."""

    def __init__(self, number: int, reason: str) -> None:
        super().__init__(number, reason)
        self.number, self.reason = number, reason

    def __str__(self) -> str:
        return f"edit {self.number}: {self.reason}"


class Range(NamedTuple):
    """Bytes `start` up to `end`. A split has none."""

    number: int
    start: int
    end: int

    def meets(self, start: int, end: int) -> bool:
        return self.start < end and start < self.end


class Place(NamedTuple):
    number: int
    byte: int
    mcu: int


class Level(NamedTuple):
    number: int
    byte: int
    levels: tuple[float, ...]  # in grey values


class Setting(NamedTuple):
    """Of the whole picture."""

    number: int
    values: tuple[int, ...]


class Edits(NamedTuple):
    splits: tuple[Range, ...] = ()
    trusted: tuple[Range, ...] = ()
    dropped: tuple[Range, ...] = ()
    places: tuple[Place, ...] = ()
    levels: tuple[Level, ...] = ()
    size: Setting | None = None
    orientation: Setting | None = None
    crop: Setting | None = None

    @property
    def of_damage(self) -> "Edits":
        """Those that say where the damage is."""
        return Edits(self.splits, self.trusted, self.dropped)

    @property
    def of_placement(self) -> "Edits":
        return self.of_damage._replace(places=self.places)

    @property
    def addresses(self) -> list[Range]:
        """The bytes that each edit is about, if any."""
        single = [one[:2] for one in (*self.places, *self.levels)]
        single += [(one.number, one.start) for one in self.splits]
        ranges = [Range(number, byte, byte + 1) for number, byte in single]
        return sorted([*ranges, *self.trusted, *self.dropped])

    @property
    def total(self) -> int:
        return len(self.addresses) + sum(map(bool, (self.size, self.orientation, self.crop)))


NO_EDITS = Edits()


def load_edits(text: bytes) -> Any:
    """An edits file's JSON, in any encoding of Unicode. Raises ValueError."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the edits are not valid JSON: {error}") from None


def parse_edits(document: Any, data: bytes | None = None) -> Edits:
    """Raises ValueError for edits that are wrong in themselves, or for the input `data`."""
    listed = _listed_edits(document, data)
    found: dict[str, list[Any]] = {op: [] for op in _FIELDS}
    for number, edit in enumerate(listed, 1):
        op = _operation(number, edit)
        found[op].append(
            _parsed(op, _Fields(number, edit, math.inf if data is None else len(data)))
        )
    settings = (_only(found[op], op) for op in ("size", "orientation", "crop"))
    lists = (tuple(found[op]) for op in ("split", "trust", "drop", "place", "level"))
    edits = Edits._make([*lists, *settings])
    _refuse_contradictions(edits)
    return edits


def contradiction(first: int, second: int, reason: str) -> EditError:
    """The later of two edits is the one to be refused."""
    return EditError(max(first, second), f"it contradicts edit {min(first, second)}: {reason}")


def _listed_edits(document: Any, data: bytes | None) -> list[Any]:
    if not isinstance(document, Mapping) or not isinstance(document.get("edits"), list | tuple):
        raise ValueError('the edits must have the form {"format": 1, "edits": [...]}')
    version = document.get("format")
    if isinstance(version, bool) or version != FORMAT:
        stated = "no format" if version is None else f"format {version!r}"
        raise ValueError(f"the edits have {stated}; this version reads format {FORMAT}")
    if unknown := set(document) - {"format", "edits", "sha256"}:
        raise ValueError(f"the edits have an unknown field, {min(map(repr, unknown))}")
    if len(document["edits"]) > _MOST_EDITS:
        raise ValueError(f"there are more than {_MOST_EDITS:,} edits")
    digest = document.get("sha256")
    if digest is not None and not isinstance(digest, str):
        raise ValueError("the edits' sha256 must be a text of hex digits")
    if (
        digest is not None
        and data is not None
        and digest.lower() != hashlib.sha256(data).hexdigest()
    ):
        raise ValueError("the edits are for another file: their sha256 is not the input's")
    return list(document["edits"])


def _operation(number: int, edit: Any) -> str:
    op = edit.get("op") if isinstance(edit, Mapping) else None
    if not isinstance(op, str) or op not in _FIELDS:
        raise EditError(number, f'its "op" must be one of {", ".join(_FIELDS)}')
    if set(edit) != {"op", *_FIELDS[op]}:
        wanted = " and ".join(f'"{name}"' for name in _FIELDS[op])
        raise EditError(number, f"{op} takes {wanted}, and nothing else")
    return op


class _Fields(NamedTuple):
    number: int
    edit: Mapping[str, Any]
    file_size: float

    def whole(self, name: str, lowest: int = 0, highest: float = 2**62) -> int:
        return self._whole(self.edit[name], name, lowest, highest)

    def byte(self) -> int:
        return self.whole("byte", highest=min(self.file_size - 1, 2**62))

    def wholes(self, name: str, count: int, highest: float) -> list[int]:
        values = self.edit[name]
        if not isinstance(values, list | tuple) or len(values) != count:
            raise EditError(self.number, f'"{name}" must be a list of {count} numbers')
        return [self._whole(value, name, 0, min(highest, 2**62)) for value in values]

    def levels(self) -> tuple[float, ...]:
        values = self.edit["levels"]
        is_list = isinstance(values, list | tuple) and 1 <= len(values) <= 4
        if not is_list or not all(_is_number(v) and abs(v) <= _MOST_GREY for v in values):
            reason = f"a number from -{_MOST_GREY} to {_MOST_GREY} for each component"
            raise EditError(self.number, f'"levels" must be a list with {reason}')
        return tuple(map(float, values))

    def _whole(self, value: Any, name: str, lowest: int, highest: float) -> int:
        if not (_is_number(value) and lowest <= value <= highest and value == int(value)):
            bounds = f"from {lowest} to {highest}" if highest < 2**62 else f"from {lowest} on"
            raise EditError(self.number, f'"{name}" takes whole numbers {bounds}, not {value!r}')
        return int(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _parsed(op: str, fields: _Fields) -> Range | Place | Level | Setting:
    number = fields.number
    match op:
        case "split":
            return Range(number, fields.byte(), fields.byte())
        case "place":
            return Place(number, fields.byte(), fields.whole("mcu"))
        case "level":
            return Level(number, fields.byte(), fields.levels())
        case "size":
            return Setting(number, tuple(fields.whole(s, 1, _LONGEST_SIDE) for s in _FIELDS[op]))
        case "orientation":
            return Setting(number, (fields.whole("value", 1, 8),))
        case "crop":
            left, top, right, bottom = fields.wholes("box", 4, _LONGEST_SIDE)
            if left >= right or top >= bottom:
                raise EditError(number, "its box, [left, top, right, bottom], is empty")
            return Setting(number, (left, top, right, bottom))
    start, end = fields.wholes("bytes", 2, fields.file_size)
    if start >= end:
        raise EditError(number, "its range of bytes, [start, end), is empty")
    return Range(number, start, end)


def _only(settings: list[Setting], name: str) -> Setting | None:
    for other in settings[1:]:
        if other.values != settings[0].values:
            raise contradiction(settings[0].number, other.number, f"that gives another {name}")
    return settings[0] if settings else None


def _refuse_contradictions(edits: Edits) -> None:
    for trust, other in product(edits.trusted, (*edits.splits, *edits.dropped)):
        if trust.meets(other.start, other.end):
            reason = "one says that there is damage where the other says that there is none"
            raise contradiction(trust.number, other.number, reason)
    for drop, (number, byte, _) in product(edits.dropped, (*edits.places, *edits.levels)):
        if drop.meets(byte, byte + 1):
            raise contradiction(drop.number, number, f"byte {byte} is dropped")
    for a, b in combinations(edits.places, 2):
        if a.byte == b.byte and a.mcu != b.mcu:
            raise contradiction(a.number, b.number, f"byte {a.byte} cannot lie in two places")
