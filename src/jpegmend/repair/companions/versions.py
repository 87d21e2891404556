"""Telling a damaged file's original from an edit of it that shares some of its bytes.

Damage makes a file differ from its original only where it shows. An edit makes it differ where
it reads on soundly, as the same picture.
"""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.robust import decode_robust
from jpegmend.repair.examination import MainImage, Options, examine
from jpegmend.repair.picture import CodedPicture
from jpegmend.repair.solution import PlacedScan, Run
from jpegmend.repair.thresholds.companions import VERSIONS

_WORD = 8  # bytes


def is_edit(intact: bytes, damaged: bytes, max_pixels: int) -> bool:
    with suppress(JpegError):
        photo = examine(damaged, Options(max_pixels, mends=False))
        if not isinstance(main := photo.main, MainImage) or not isinstance(main.data, CodedPicture):
            return False
        is_shared = _shared_bytes(photo.data, intact)
        if np.count_nonzero(~is_shared[main.header.scan_start :]) < VERSIONS.least:
            return False
        solution, differing = main.data.guided(photo.guides).solution, 0
        for scan in solution.scans:
            for run in scan.runs:
                lengths, is_first = _unshared(is_shared, run)
                # A run that differs from its start may be another photo's data.
                is_own = not is_first or (lengths.any() and _has_same_blocks(scan, run, intact))
                differing += int(lengths.sum() if is_own else 0)
        return differing >= VERSIONS.least
    return False


def _shared_bytes(data: bytes, other: bytes) -> NDArray[np.bool_]:
    """Whether the word that holds each byte occurs anywhere in the `other`."""
    if min(len(data), len(other)) < _WORD:
        return np.zeros(len(data), np.bool_)
    ours = np.frombuffer(data, np.uint64, len(data) // _WORD)
    theirs = np.sort(np.ndarray(len(other) - _WORD + 1, np.uint64, other, strides=(1,)))
    found = theirs[theirs.searchsorted(ours).clip(max=len(theirs) - 1)] == ours
    return np.append(found.repeat(_WORD), np.ones(len(data) % _WORD, np.bool_))


def _unshared(is_shared: NDArray[np.bool_], run: Run) -> tuple[NDArray[np.int64], bool]:
    """The lengths of the long stretches in a run, and whether one of them opens it."""
    margin = VERSIONS.beside_damage
    own = ~is_shared[run.bytes[0] + margin : max(run.bytes[1] - margin, 0)]
    starts, ends = np.flatnonzero(np.diff(own, prepend=False, append=False)).reshape(-1, 2).T
    is_long = ends - starts >= VERSIONS.shortest
    return (ends - starts)[is_long], bool((starts[is_long] < VERSIONS.least).any())


def _has_same_blocks(scan: PlacedScan, run: Run, intact: bytes) -> bool:
    """Of those with detail, and in the same places."""
    header = parse_header(intact)
    if not header.single_scan or header.frame != scan.header.frame:
        return False
    theirs = decode_robust(intact, header).coefficients.reshape(-1, 64)[run.first : run.end, 1:]
    ours = scan.coefficients[scan.sources[run.first : run.end], 1:]
    is_detailed = np.count_nonzero(ours, axis=1) > 2
    same = np.count_nonzero((ours == theirs).all(axis=1) & is_detailed)
    return bool(same > VERSIONS.same_blocks * np.count_nonzero(is_detailed))
