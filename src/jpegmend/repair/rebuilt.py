"""What the repair of a picture's coded data hands on."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.header import Header
from jpegmend.repair.confidence import Errors
from jpegmend.repair.edits import NO_EDITS, Edits
from jpegmend.repair.miniature import Miniature
from jpegmend.repair.solution import Damage, Solution


class Rebuilt(NamedTuple):
    """Arrays are indexed [MCU, slot]."""

    header: Header
    coefficients: NDArray[np.int16]  # DC absolute
    lost: NDArray[np.bool_]  # little or nothing of the block is known
    estimated: NDArray[np.bool_]  # also those that lack some detail, or cannot be vouched for
    adjusted: NDArray[np.bool_]  # they survive, but their place or level is inferred
    damage: Damage
    preview: int | None  # the index of the one that helped
    trailer_start: int
    solution: Solution
    errors: Errors


class PictureData(Protocol):
    """As a `CodedPicture`."""

    @property
    def damaged(self) -> bool: ...

    def damage(self) -> Damage: ...

    def rebuild(self, previews: Iterable[Miniature], edits: Edits = NO_EDITS) -> Rebuilt: ...
