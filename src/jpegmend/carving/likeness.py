"""Whether a piece of a scan shows the same picture as another, with rows missing between them."""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from jpegmend.carving.tracing import Trace
from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.pictures import read_picture
from jpegmend.jpeg.previews import find_previews

COMPARED_ROWS = 3

_SLOPES_IN_A_ROW = 20  # a thumbnail shows no finer ones reliably
_FEWEST_GUIDED_ROWS, _MOST_GUIDED_ROWS = 4, 48

_Series = NDArray[np.float64]


def across_gap(before: Trace, piece: Trace) -> float:
    """The correlation of the rows on both sides, at the best shift of one against the other."""
    columns, count = piece.scan.columns, before.followed_mcus
    rows = min(COMPARED_ROWS, count // columns, piece.followed_mcus // columns)
    if rows == 0:
        return 0.0
    above, below = _profiles(before, count - rows * columns, rows), _profiles(piece, 0, rows)
    spectra = np.fft.rfft(above) * np.fft.rfft(below).conj()
    return float(np.fft.irfft(spectra, columns).mean(axis=0).max())


def _profiles(trace: Trace, first: int, rows: int) -> _Series:
    """[feature, column]: the bits of an MCU, and each component's level. Each has a length of 1."""
    chosen = slice(first, first + rows * trace.scan.columns)
    bits = np.log(np.diff(trace.mcus.places)[chosen] + 1.0)
    features = np.vstack([bits, trace.levels(chosen)]).reshape(-1, rows, trace.scan.columns)
    profiles = np.median(features - np.median(features, axis=2, keepdims=True), axis=1)
    profiles -= profiles.mean(axis=1, keepdims=True)
    return profiles / (np.linalg.norm(profiles, axis=1, keepdims=True) + 1e-6)


def thumbnail_of(head: Trace) -> _Series | None:
    """The slopes of its grey levels, with one value for each MCU of the photo."""
    frame = head.scan.header.frame
    for preview in find_previews(head.data[: head.scan.start])[:1]:
        with suppress(JpegError):
            pixels = read_picture(preview.jpeg) if preview.jpeg else preview.pixels
            picture = Image.fromarray(np.asarray(pixels)).convert("F")
            # Black bars fill a thumbnail of another shape.
            scale = min(picture.width / frame.width, picture.height / frame.height)
            left = max(0, picture.width - scale * frame.width) / 2
            top = max(0, picture.height - scale * frame.height) / 2
            box = left, top, picture.width - left, picture.height - top
            grid = picture.resize((frame.mcu_columns, frame.mcu_rows), box=box)
            return _slopes(np.asarray(grid, np.float64).ravel(), frame.mcu_columns)
    return None


def to_thumbnail(thumbnail: _Series, piece: Trace, earliest: int) -> float | None:
    """The correlation at the best place from MCU `earliest` on. None for too short a piece."""
    columns = piece.scan.columns
    count = min(piece.followed_mcus, _MOST_GUIDED_ROWS * columns)
    own, rest = _slopes(piece.levels(slice(count))[0], columns), thumbnail[max(0, earliest) :]
    if count < _FEWEST_GUIDED_ROWS * columns or len(rest) < len(own):
        return None
    spectrum = np.fft.rfft(rest) * np.fft.rfft(own, len(rest)).conj()
    products = np.fft.irfft(spectrum, len(rest))[: len(rest) - len(own) + 1]
    energies = np.append(0, np.cumsum(rest**2))
    norms = np.sqrt((energies[len(own) :] - energies[: -len(own)]).clip(0) * (own @ own))
    return float((products / (norms + 1e-6)).max())


def _slopes(levels: _Series, columns: int) -> _Series:
    """Along the raster. The root keeps DC steps and a few strong edges from deciding."""
    lag = max(1, columns // _SLOPES_IN_A_ROW)
    slopes = levels[lag:] - levels[:-lag]
    return np.sign(slopes) * np.sqrt(np.abs(slopes))
