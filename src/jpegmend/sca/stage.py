"""Self-compensation and alignment, the paper's first stage (section 3.2). See docs/sca.md."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import vector_kernel
from jpegmend.jpeg.pixels import to_unclamped_rgb
from jpegmend.jpeg.robust import RobustDecode
from jpegmend.sca.alignment import align_rows
from jpegmend.sca.mcus import Mcus, summarise
from jpegmend.sca.normalisation import Tones, centred, normalised_tones, plain_tones
from jpegmend.sca.segments import detect_segments


def self_compensate(
    decoded: RobustDecode, *, detect: bool = True, normalise: bool = True, align: bool = True
) -> NDArray[np.uint8]:
    """The picture as (height, width, 3). Without `detect`, all of it is one segment."""
    frame = decoded.header.frame
    planes = to_unclamped_rgb(decoded.header, decoded.coefficients)
    mcus = summarise(planes, frame.mcu_width, frame.mcu_height)
    tones = plain_tones(mcus)
    if normalise:
        tones = normalised_tones(mcus, _segment_starts(mcus) if detect else set())
    sources = np.arange(frame.mcu_count).reshape(-1, mcus.columns)
    if align:
        sources = align_rows(centred(mcus.tops, tones), centred(mcus.bottoms, tones), mcus.columns)
    picture = np.empty((frame.height, frame.width, 3), np.uint8)
    _render(planes, sources, tones, picture.reshape(frame.height, -1))
    return picture


def _segment_starts(mcus: Mcus) -> set[int]:
    """Two rounds: large jumps hide small ones until they have been taken out."""
    starts = detect_segments(mcus.tops, mcus.bottoms, mcus.columns)
    tones = normalised_tones(mcus, starts)
    tops, bottoms = centred(mcus.tops, tones), centred(mcus.bottoms, tones)
    return starts | detect_segments(tops, bottoms, mcus.columns)


@vector_kernel
def _render(
    planes: NDArray[np.float32],
    sources: NDArray[np.int64],
    tones: Tones,
    picture: NDArray[np.uint8],
) -> None:
    rows, columns = sources.shape
    mcu_height, mcu_width = planes.shape[1] // rows, planes.shape[2] // columns
    for y in range(picture.shape[0]):
        for column in range(columns):
            source = sources[y // mcu_height, column]
            out = picture[y, 3 * mcu_width * column : 3 * mcu_width * (column + 1)]
            for c in range(3):
                line = planes[c, source // columns * mcu_height + y % mcu_height]
                line = line[source % columns * mcu_width :]
                offset, low, high = tones.offsets[source, c], tones.lows[c], tones.highs[c]
                for x in range(len(out) // 3):
                    level = min(max(line[x] - offset, low), high) - low
                    out[3 * x + c] = np.int32(level * tones.gains[c] + np.float32(0.5))
