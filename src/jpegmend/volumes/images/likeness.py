"""Whether two images are reads of one disk."""

import numpy as np

from jpegmend.volumes.images.image import SECTOR, Image

_COMPARED_SECTORS = 512


def are_different_disks(first: Image, other: Image) -> bool:
    alike, unlike = _compare(first, other)
    return unlike > max(2, alike)


def are_the_same_disk(first: Image, other: Image) -> bool:
    """More than not being different: there are enough sectors to tell by."""
    alike, unlike = _compare(first, other)
    return alike > max(2, unlike)


def _compare(first: Image, other: Image) -> tuple[int, int]:
    """How many sectors of a sample are mostly equal, and how many are not. Fill tells nothing."""
    count = -(-min(first.size, other.size) // SECTOR)
    places = np.append(
        np.linspace(1, count, _COMPARED_SECTORS), np.geomspace(1, count, _COMPARED_SECTORS)
    )
    numbers = np.unique(places.astype(np.int64) - 1).tolist()
    ours, theirs = (
        np.array([np.frombuffer(image.read(n * SECTOR, SECTOR), np.uint8) for n in numbers])
        for image in (first, other)
    )
    compared = (np.count_nonzero(ours, axis=1) > SECTOR // 2) & theirs.any(axis=1)
    unlike = np.count_nonzero(ours != theirs, axis=1) > SECTOR // 2
    alike = {sector.tobytes() for sector in ours[compared & ~unlike]}
    return len(alike), int((compared & unlike).sum())
