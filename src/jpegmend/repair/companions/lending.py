"""What a copy lends a picture whose header is lost: size, steps, orientation and date."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image

from jpegmend.jpeg.assemble import standard_steps
from jpegmend.jpeg.dct import COSINES
from jpegmend.jpeg.frame import ZIGZAG, Frame
from jpegmend.repair.companions.files import Copy
from jpegmend.repair.companions.fitting import Overlay
from jpegmend.repair.companions.tones import centred
from jpegmend.repair.conceal.framing import Framing, turned
from jpegmend.repair.header.dimensions import Size
from jpegmend.repair.thresholds.companions import LENDING

# For each of Exif's orientations, the turn that shows the stored picture upright.
_TURNS = {1: 0, 2: 4, 3: 2, 4: 6, 5: 5, 6: 3, 7: 7, 8: 1}


def whole_size(frame: Frame, framing: Framing, shape: tuple[int, int]) -> Size | None:
    """That of the turned copy's `shape` at the picture's scale, if it has as many columns."""
    _, top, left, bottom, right = framing
    down, across = frame.height / (bottom - top), frame.width / (right - left)
    slack = LENDING.slack + LENDING.slack_per_pixel * across
    size = _round_size(shape[1] * across, slack), _round_size(shape[0] * down, slack)
    return size if Frame(*size, frame.components).mcu_columns == frame.mcu_columns else None


def extended_size(frame: Frame, framing: Framing) -> Size:
    """With the whole rows that a cropped copy shows above the picture's top."""
    rows = math.floor(
        framing.top / (framing.bottom - framing.top) * frame.height / frame.mcu_height
    )
    return frame.width, frame.height + max(rows, 0) * frame.mcu_height


def _round_size(length: float, slack: float) -> int:
    """Cameras' sizes are multiples of a power of two."""
    nearest = (unit * round(length / unit) for unit in (16, 8, 4, 2))
    return max(next((one for one in nearest if abs(one - length) <= slack), round(length)), 1)


def measured_dc_steps(overlay: Overlay) -> NDArray[np.floating]:
    """Per component, the one that gives the picture the copy's contrast; 0 where that is faint."""
    theirs, ours, groups = overlay.samples
    steps, weights = overlay.look.header.quantisation[:, 0], np.ones(len(groups))
    if len(groups) < LENDING.few_regions:
        return np.zeros(len(steps))
    found = []
    for step, pair in zip(steps, np.stack([ours, theirs], axis=2).swapaxes(0, 1), strict=True):
        for _ in range(4):
            own, seen = centred(pair, groups, weights).T
            gain = (weights * own) @ seen / ((weights * own) @ own + 1e-9)
            misfits = np.square(seen - gain * own)
            weights = 1 / (1 + misfits / (12 * np.median(misfits) + 0.3))
        is_clear = seen.std() > LENDING.clear_contrast * np.sqrt(np.median(misfits) + 0.05)
        found.append(max(step * gain, 0) * is_clear)
    return np.array(found)


def measured_steps(
    overlay: Overlay, dc_steps: NDArray[np.floating], donors: Iterable[NDArray[np.int32]]
) -> NDArray[np.int32]:
    """[component, step]: the lowest by regression, and the others as they usually follow."""
    luma = _luma_steps(overlay)
    luma[0], told = dc_steps[0], dc_steps[1:][dc_steps[1:] > 0]
    tables = _usual_tables(luma, donors)
    if len(told):
        tables[1] *= told.mean() / tables[1, 0]
    tables[0] = np.where(luma > 0, luma, tables[0])
    return np.rint(tables).clip(1, 255).astype(np.int32)[np.minimum(range(len(dc_steps)), 1)]


def _luma_steps(overlay: Overlay) -> NDArray[np.floating]:
    """0 for those that the copy is too coarse for. Its quantisation spares only large values."""
    guide, look = overlay.untoned(), overlay.look
    ours, theirs, present = overlay.blocks(guide, look.levels.known & overlay.inside, 0)
    if len(ours) == 0:
        return np.zeros(64)
    shares = _kept_shares((guide.framing.right - guide.framing.left) / look.header.frame.width)
    is_large = np.abs(ours) >= np.percentile(np.abs(ours), LENDING.large_values, axis=0)
    values = (ours * (present & is_large)).astype(np.float64)
    squares = np.square(values).sum(axis=0)
    is_told = (shares > LENDING.least_kept) & (squares > LENDING.few_squares)
    steps = (values * theirs).sum(axis=0) / (squares * shares.clip(0.1) + 1e-9)
    return np.where(is_told & (steps > 0.5), steps, 0)


def _usual_tables(
    luma: NDArray[np.floating], donors: Iterable[NDArray[np.int32]]
) -> NDArray[np.floating]:
    """[luma or chroma, step]: known tables that fit, else a scaled power of the standard ones."""
    told, base = luma > 0, standard_steps()[49] / standard_steps()[49, 0, 0]
    known = np.array([*(donor[[0, -1]] for donor in donors), *standard_steps()[::-1]], float)
    misfits = np.abs(np.log(known[:, 0, told] / luma[told])).mean(axis=1)
    if misfits.min() < LENDING.known_misfit and told.sum() >= LENDING.few_steps:
        return known[misfits.argmin()]
    powers = np.linspace(0, 1, 6) if told.sum() >= LENDING.few_steps else [LENDING.usual_power]
    shapes = np.array([base**power for power in powers])
    ratios = np.log(luma[told] / shapes[:, 0, told])
    best = ratios.std(axis=1).argmin()
    return shapes[best] * np.exp(ratios[best].mean())


def _kept_shares(scale: float) -> NDArray[np.floating]:
    """By zigzag position, what a usual reduction and our enlargement leave of a coefficient."""
    lines = np.random.default_rng(0).standard_normal((64, 1024), np.float32).cumsum(axis=1)
    small = Image.fromarray(lines).resize(
        (max(round(1024 * min(scale, 1)), 1), 64), Image.Resampling.LANCZOS
    )
    again = np.asarray(small.resize((1024, 64), Image.Resampling.BICUBIC))
    before, after = (one.reshape(-1, 8) @ COSINES.T for one in (lines, again))
    shares = (before * after).sum(axis=0) / np.square(before).sum(axis=0)
    return np.outer(shares, shares).ravel()[ZIGZAG]


def lent_orientation(copy: Copy, turn: int) -> int:
    """That which shows the picture with the same side up as the copy. Cameras don't mirror."""
    corners = np.arange(4).reshape(2, 2)
    top = {*turned(corners, _TURNS[copy.orientation])[0]}
    ours = turned(corners, turn)
    return next(one for one in (1, 3, 6, 8) if {*turned(ours, _TURNS[one])[0]} == top)


def lent_exif(copy: Copy, orientation: int) -> bytes:
    """A segment's payload, with the copy's dates under the tags that it has them."""
    tags = Image.Exif()
    tags[ExifTags.Base.Orientation] = orientation
    if copy.taken or copy.changed:
        tags[ExifTags.Base.DateTime] = copy.taken.second if copy.taken else copy.changed
    if copy.taken:
        inner = tags.get_ifd(ExifTags.IFD.Exif)
        inner[ExifTags.Base.DateTimeOriginal] = copy.taken.second
        if copy.taken.fraction:
            inner[ExifTags.Base.SubsecTimeOriginal] = copy.taken.fraction
    return tags.tobytes()
