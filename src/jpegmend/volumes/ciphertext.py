"""Telling ciphertext from data, and so a right key and layout from wrong ones."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jpegmend.volumes.disk import SECTOR, as_sectors
from jpegmend.volumes.volume import Volume

FEWEST_VALUES = 190  # a random sector has 222 ± 4.4 different bytes

_RANDOM_AT_MOST = 2.0  # random bytes give 1.0 ± 0.09
_COUNTED_AT_ONCE = 64  # sectors, whose counts then fit a processor's cache
_SAMPLE = 2**16
_TRIAL = 2**14
_PLACES = 32
_TELLING_PLACES = 4


def looks_random(data: bytes) -> bool:
    return _order(data) < _RANDOM_AT_MOST


def could_be_random(data: bytes) -> NDArray[np.bool_]:
    """For each sector. Photos and videos pass too; text, tables and fill do not."""
    return np.count_nonzero(byte_counts(as_sectors(data)), axis=1) >= FEWEST_VALUES


def byte_counts(sectors: NDArray[np.uint8]) -> NDArray[np.float32]:
    """How often each of the 256 values stands in each sector."""
    counts = np.empty((len(sectors), 256), np.float32)
    for first in range(0, len(sectors), _COUNTED_AT_ONCE):
        some = sectors[first : first + _COUNTED_AT_ONCE]
        numbers = (some + 256 * np.arange(len(some))[:, None]).ravel()
        found = np.bincount(numbers, minlength=256 * len(some))
        counts[first : first + len(some)] = found.reshape(-1, 256)
    return counts


def holds_ciphertext(volume: Volume) -> bool:
    """Whether any of its samples is random, as behind a header that is lost."""
    return any(map(looks_random, _samples(volume)))


def looks_encrypted(volume: Volume) -> bool:
    """Whether it begins with random bytes, or has them wherever it is not blank."""
    if looks_random(volume.read(0, _SAMPLE)):
        return True
    written = [sample for sample in _samples(volume) if len(set(sample[:SECTOR])) > 1]
    return bool(written) and all(map(looks_random, written))


def best_view(views: Sequence[Volume]) -> Volume | None:
    """Of several ways to decrypt one disk, that which gives most order; None if none gives any.

    All are judged at the same places of the disk, since in CBC a wrong layout spoils only the
    first block of each sector. A format may have overwritten the start, so the places are many.
    Of equal views, the one that leaves out more is taken.
    """
    if not views:
        return None
    disk, first = views[0].disk, min(view.start for view in views)
    last = max(view.start + view.size for view in views)
    places = {view.start for view in views} | {first + at for at in _places(last - first)}
    merits, telling = np.zeros(len(views)), 0
    for place in sorted(places):
        # In CBC equal blocks decrypt to equal ones, so fill must stay out.
        kept = could_be_random(disk.read(place, _TRIAL))
        gains = [_order_under(view, place, kept) if kept.any() else 0 for view in views]
        merits += gains
        telling += any(gains)
        if telling == _TELLING_PLACES:
            break
    best = max(range(len(views)), key=lambda index: (merits[index], views[index].start))
    return views[best] if merits[best] else None


def _order_under(view: Volume, place: int, kept: NDArray[np.bool_]) -> float:
    """Beyond that of random bytes, in the sectors that are `kept` at that place of the disk."""
    count = min(len(kept), (view.extent[1] - place) // SECTOR)
    if place < view.start or count <= 0:
        return 0
    plain = as_sectors(view.read(place - view.start, count * SECTOR))[kept[:count]]
    return max(0, _order(plain.tobytes()) - _RANDOM_AT_MOST)


def _places(size: int) -> list[int]:
    """Spread evenly, and more closely near the start, where a card is filled first."""
    count = max(1, size // _SAMPLE)
    numbers = np.append(np.linspace(1, count, _PLACES), np.geomspace(1, count, _PLACES))
    return (_SAMPLE * (np.unique(numbers.astype(np.int64)) - 1)).tolist()


def _samples(volume: Volume) -> list[bytes]:
    return [volume.read(place, _SAMPLE) for place in _places(volume.size)]


def _order(data: bytes) -> float:
    """The chi-square of the bytes' counts, for each degree of freedom."""
    counts = np.bincount(np.frombuffer(data, np.uint8), minlength=256)
    return float(counts.var() / counts.mean()) if data else 0.0
