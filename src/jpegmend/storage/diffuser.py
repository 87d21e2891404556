"""The two diffusers of BitLocker's Elephant mode, which spread a change over a whole sector."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel, kernel

# Each is its cycles, the side on which a word's partners lie, and four rotations in turn.
_A = (5, -1, (9, 0, 13, 0))
_B = (3, 1, (0, 10, 0, 25))


def diffuse(sectors: NDArray[np.uint8]) -> None:
    """In place, on (sectors, blocks, 16)."""
    for diffuser in (_A, _B):
        _run(_as_words(sectors), *diffuser, -1)


def undiffuse(sectors: NDArray[np.uint8]) -> None:
    for diffuser in (_B, _A):
        _run(_as_words(sectors), *diffuser, 1)


def _as_words(sectors: NDArray[np.uint8]) -> NDArray[np.uint32]:
    return sectors.view("<u4").reshape(len(sectors), 4 * sectors.shape[1])


@inline_kernel
def _rotate(word: int, bits: int) -> int:
    return (word << bits | word >> (32 - bits)) & 0xFFFFFFFF


@kernel
def _run(
    sectors: NDArray[np.uint32], cycles: int, side: int, rotations: tuple[int, ...], sign: int
) -> None:
    """Decryption adds from the first word on; encryption subtracts from the last."""
    last = sectors.shape[1] - 1  # the count of words is a power of two
    for sector in range(len(sectors)):
        for step in range(cycles * (last + 1)):
            at = (step if sign > 0 else ~step) & last
            near = sectors[sector, (at + 2 * side) & last] + 0
            far = sectors[sector, (at + 5 * side) & last] + 0
            sectors[sector, at] += sign * (near ^ _rotate(far, rotations[at & 3]))
