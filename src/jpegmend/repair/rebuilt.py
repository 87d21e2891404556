"""What the repair of a picture's coded data hands on, whether that is one scan or several."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.header import Header
from jpegmend.repair.faults import Fault
from jpegmend.repair.miniature import Miniature
from jpegmend.storage.damage import Span


class Damage(NamedTuple):
    spans: list[Span]  # in the file
    closed: bool  # whether the end marker is there
    faults: Sequence[Fault] = ()  # whatever else is wrong, or in doubt
    garbled: bool = False  # whether it is clearly of whole cipher blocks, and not of plain flips
    explained: bool = False  # whether all of it is cuts and dead runs, which make no flip likelier


class Rebuilt(NamedTuple):
    """Arrays are indexed [MCU, slot]."""

    header: Header
    coefficients: NDArray[np.int16]  # DC absolute
    lost: NDArray[np.bool_]  # nothing of the block is known
    estimated: NDArray[np.bool_]  # also those that lack some detail, or cannot be vouched for
    adjusted: NDArray[np.bool_]  # they survive, but their place or level is inferred
    damage: Damage
    preview: int | None  # the index of the one that helped
    trailer_start: int


class PictureData(Protocol):
    """A picture's coded data under a header that fits it. Nothing is worked out twice."""

    @property
    def damaged(self) -> bool:
        """The verdict alone, as quickly as it can be had."""

    def damage(self) -> Damage: ...

    def rebuild(self, previews: Iterable[Miniature]) -> Rebuilt:
        """`previews` come best first, and are only drawn on where they are needed."""
