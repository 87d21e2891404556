"""How much more likely a block's AC symbols are in this picture than in random bits.

The model is learnt from the file itself. Random bits give a code of n bits the chance 2^-n,
which is also the model's prior: without evidence every score is 0.
"""

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel, kernel
from jpegmend.jpeg.entropy import SIXTEEN_ZEROS

_BAND_STARTS = (1, 2, 3, 6, 10, 15, 21, 28, 36, 45, 55)
_BANDS = np.maximum(np.searchsorted(_BAND_STARTS, np.arange(65), "right") - 1, 0)
_SIZES = np.array([value.bit_length() for value in range(1024)])
_MAGNITUDE_CLASSES = 4  # of the previous coefficient
_NEIGHBOUR_CLASSES = 4  # of how far the neighbouring block's coefficients reach beyond this one
_CONTEXTS = _MAGNITUDE_CLASSES * _NEIGHBOUR_CLASSES
_TRAINING_BLOCKS = 40_000
_PRIOR_WEIGHT = 12.0


def learn_symbol_scores(
    coefficients: NDArray[np.int16],
    trusted: NDArray[np.int64],
    slot_components: NDArray[np.int64],
    code_lengths: NDArray[np.int64],
) -> NDArray[np.float32]:
    """Scores in nats, [component, band × context, symbol], from the `trusted` MCUs.

    `code_lengths` is [component, AC symbol].
    """
    sample = trusted[:: 1 + len(trusted) * len(slot_components) // _TRAINING_BLOCKS]
    components = len(code_lengths)
    counts = np.zeros((components, len(_BAND_STARTS) * _CONTEXTS, 256), np.float32)
    _count(coefficients, np.ascontiguousarray(sample), slot_components, counts)
    # Leaving one out keeps garbage that slipped into the sample from vouching for itself.
    banded = counts.reshape(components, -1, _CONTEXTS, 256)
    random = np.exp2(-code_lengths.astype(np.float32))[:, None, None]
    by_band = _smoothed(banded.sum(axis=2, keepdims=True), random)
    scores = np.log(_smoothed(banded, by_band) / random)
    return scores.reshape(components, -1, 256)


def _smoothed(counts: NDArray[np.float32], prior: NDArray[np.float32]) -> NDArray[np.float32]:
    totals = np.maximum(counts.sum(axis=-1, keepdims=True) - 1, 0)
    return (np.maximum(counts - 1, 0) + _PRIOR_WEIGHT * prior) / (totals + _PRIOR_WEIGHT)


@inline_kernel
def last_coefficient(block: NDArray[np.int16]) -> int:
    last = 0
    for k in range(len(block)):
        last = max(last, k if block[k] != 0 else 0)
    return last


@inline_kernel
def _context(k: int, previous_size: int, neighbour_last: int) -> int:
    reach = int(neighbour_last >= k) + int(neighbour_last > k + 3) + int(neighbour_last > k + 12)
    magnitude = min(previous_size - 1, 2) if previous_size < 5 else 3
    return (_BANDS[k] * _MAGNITUDE_CLASSES + magnitude) * _NEIGHBOUR_CLASSES + reach


@kernel
def symbol_score(
    block: NDArray[np.int16], neighbour_last: int, table: NDArray[np.float32], tally: float
) -> float:
    """Sum `table` over the block's symbols, and add `tally` to each entry that was used."""
    total = 0.0
    last = last_coefficient(block)
    size = 1
    k = 1
    while k < 64:
        context = _context(k, size, neighbour_last)
        if k > last:
            symbol, k = 0, 64
        else:
            run = 0
            while run < 16 and block[k + run] == 0:
                run += 1
            if run == 16:
                symbol, size, k = SIXTEEN_ZEROS, 1, k + 16
            else:
                size = _SIZES[abs(block[k + run])]
                symbol, k = run << 4 | size, k + run + 1
        total += table[context, symbol]
        if tally:
            table[context, symbol] += tally
    return total


@kernel
def _count(
    coefficients: NDArray[np.int16],
    mcus: NDArray[np.int64],
    slot_components: NDArray[np.int64],
    counts: NDArray[np.float32],
) -> None:
    for mcu in mcus:
        for slot in range(len(slot_components)):
            neighbour = previous_last(coefficients, mcu, slot, slot_components)
            table = counts[slot_components[slot]]
            symbol_score(coefficients[mcu, slot], neighbour, table, 1.0)


@inline_kernel
def previous_last(
    coefficients: NDArray[np.int16], mcu: int, slot: int, slot_components: NDArray[np.int64]
) -> int:
    """The last coefficient of the same component's previous block."""
    if slot > 0 and slot_components[slot - 1] == slot_components[slot]:
        return last_coefficient(coefficients[mcu, slot - 1])
    while slot + 1 < len(slot_components) and slot_components[slot + 1] == slot_components[slot]:
        slot += 1
    return last_coefficient(coefficients[max(mcu - 1, 0), slot])
