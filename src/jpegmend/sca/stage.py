"""Self-compensation and alignment, the paper's first stage (section 3.2). See docs/sca.md."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel, vector_kernel
from jpegmend.jpeg.pixels import to_unclamped_rgb
from jpegmend.jpeg.robust import RobustDecode
from jpegmend.sca import FIRST_REVISION, REVISION
from jpegmend.sca.alignment import align_rows
from jpegmend.sca.mcus import Edges, Mcus, summarise
from jpegmend.sca.normalisation import Tones, centred, normalised_tones, plain_tones
from jpegmend.sca.segments import detect_segments, starts_beside

_Tone = tuple[np.float32, np.float32, np.float32]


def self_compensate(
    decoded: RobustDecode,
    *,
    detect: bool = True,
    normalise: bool = True,
    align: bool = True,
    revision: int = REVISION,
) -> NDArray[np.uint8]:
    """The picture as (height, width, 3). Without `detect`, all of it is one segment."""
    frame = decoded.header.frame
    planes = to_unclamped_rgb(decoded.header, decoded.coefficients)
    mcus = summarise(planes, frame.mcu_width, frame.mcu_height)
    tones = plain_tones(mcus)
    if normalise:
        tones = normalised_tones(mcus, _segment_starts(mcus, revision) if detect else set())
    sources = np.arange(frame.mcu_count).reshape(-1, mcus.columns)
    if align:
        tops, bottoms = centred(mcus.edges.tops, tones), centred(mcus.edges.bottoms, tones)
        sources = align_rows(tops, bottoms, mcus.columns)
    picture = np.empty((frame.height, frame.width, 3), np.uint8)
    stretches = _stretches(sources, tones)
    _render(planes, sources, stretches, tones, picture.reshape(frame.height, -1))
    return picture


def _segment_starts(mcus: Mcus, revision: int) -> set[int]:
    """Two rounds: large jumps hide small ones until they have been taken out."""

    def detected(edges: Edges) -> set[int]:
        starts = detect_segments(edges.tops, edges.bottoms, mcus.columns)
        if revision == FIRST_REVISION:
            return starts
        return starts | starts_beside(starts, edges.lefts, edges.rights, mcus.columns)

    starts = detected(mcus.edges)
    tones = normalised_tones(mcus, starts)
    return starts | detected(Edges._make(centred(lines, tones) for lines in mcus.edges))


def _stretches(sources: NDArray[np.int64], tones: Tones) -> NDArray[np.int64]:
    """The bounds of the runs of places that can be drawn as one, which is several times faster."""
    flat, columns = sources.ravel(), sources.shape[1]
    starts = (np.diff(flat, prepend=-2) != 1) | (flat % columns == 0)
    starts[::columns] = True
    starts[np.flatnonzero(np.diff(tones.offsets.take(flat, axis=0), axis=0)) // 3 + 1] = True
    return np.append(np.flatnonzero(starts), len(flat))


@vector_kernel
def _render(
    planes: NDArray[np.float32],
    sources: NDArray[np.int64],
    stretches: NDArray[np.int64],
    tones: Tones,
    picture: NDArray[np.uint8],
) -> None:
    rows, columns = sources.shape
    mcu_height, mcu_width = planes.shape[1] // rows, planes.shape[2] // columns
    for index in range(len(stretches) - 1):
        row, column = divmod(stretches[index], columns)
        end = column + stretches[index + 1] - stretches[index]
        source = sources[row, column]
        top, left = source // columns * mcu_height, source % columns * mcu_width
        red, green, blue = _tone(tones, source, 0), _tone(tones, source, 1), _tone(tones, source, 2)
        for y in range(min(mcu_height, len(picture) - row * mcu_height)):
            out = picture[row * mcu_height + y, 3 * mcu_width * column : 3 * mcu_width * end]
            lines = planes[0, top + y, left:], planes[1, top + y, left:], planes[2, top + y, left:]
            for x in range(len(out) // 3):
                out[3 * x] = _toned(lines[0][x], red)
                out[3 * x + 1] = _toned(lines[1][x], green)
                out[3 * x + 2] = _toned(lines[2][x], blue)


@inline_kernel
def _tone(tones: Tones, mcu: int, channel: int) -> _Tone:
    low = tones.lows[channel]
    return tones.offsets[mcu, channel] + low, tones.highs[channel] - low, tones.gains[channel]


@inline_kernel
def _toned(value: np.float32, tone: _Tone) -> np.int32:
    black, span, gain = tone
    return np.int32(min(max(value - black, np.float32(0)), span) * gain + np.float32(0.5))
