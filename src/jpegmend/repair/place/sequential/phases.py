"""Components that share their Huffman tables read on in each other's slots after damage.

No rule is broken by that. But each slot's blocks have their own amount of detail, and their own
likeness to the block before them, which the file's sound beginning shows.
"""

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.header import Header
from jpegmend.repair.thresholds.sequential import PHASES

_MOST_MCUS = 256


def possible_turns(header: Header) -> list[int]:
    """The numbers of slots by which a reading can be off and still keep the syntax; and 0."""
    tables = header.coding_tables()
    pairs = [tables[2 * c : 2 * c + 2] for c in header.frame.slot_components]
    return [turn for turn in range(len(pairs)) if pairs[turn:] + pairs[:turn] == pairs]


def find_turn(
    coefficients: NDArray[np.int16], sound: range, doubted: range, per_mcu: int, turns: list[int]
) -> int | None:
    """By how many slots the `doubted` blocks belong further on; None if that doesn't show yet."""
    usual, own = (
        _profiles(coefficients, sound[-_MOST_MCUS * per_mcu :], per_mcu),
        _profiles(coefficients, doubted[: _MOST_MCUS * per_mcu], per_mcu),
    )
    if min(len(usual), len(own)) < PHASES.fewest_mcus:
        return None
    # A profile's strength varies with the scene, so only its direction counts.
    pattern = usual.mean(axis=0)
    fits = np.stack([(np.roll(own, turn, axis=1) * pattern).sum(axis=(1, 2)) for turn in turns])
    second, best = np.argsort(fits.sum(axis=1))[-2:]
    leads = fits[best] - fits[second if best == 0 else 0]
    is_clear = leads.sum() ** 2 > PHASES.clear * np.square(leads).sum() > 0
    # Colours that merely differ from the usual ones fit no turn well.
    is_plain = best == 0 or fits[best].sum() > 2 * fits[0].sum()
    return turns[best] if is_clear and is_plain else None


def _profiles(coefficients: NDArray[np.int16], blocks: range, per_mcu: int) -> NDArray[np.floating]:
    """[MCU, slot, detail or unlikeness], against the MCU's means."""
    first, end = (blocks.start // per_mcu + 1) * per_mcu, blocks.stop // per_mcu * per_mcu
    values = coefficients[first - 1 : max(end, first), 1:].astype(np.float32)
    detail, changes = np.abs(values).sum(axis=1), np.abs(np.diff(values, axis=0)).sum(axis=1)
    unlikeness = 2 * changes / (detail[1:] + detail[:-1] + 2)
    profiles = np.stack([np.log1p(detail[1:]) / 4, unlikeness], axis=1).reshape(-1, per_mcu, 2)
    return profiles - profiles.mean(axis=1, keepdims=True)
