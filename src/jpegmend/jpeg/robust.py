"""The paper's robust decoder (section 3.1): on a failure, drop the MCU and retry one bit later."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import inline_kernel, kernel
from jpegmend.jpeg.bitstream import END, Bits, Scan, at_stop, read_scan
from jpegmend.jpeg.entropy import INVALID, Coding, peek, read_mcu
from jpegmend.jpeg.header import Header, parse_header

NOT_DECODED = -1


@dataclass(frozen=True)
class RobustDecode:
    """Bit positions count from the scan's start without stuffing; see `Scan.file_offsets`."""

    header: Header
    scan: Scan
    coefficients: NDArray[np.int16]  # [MCU, slot, zigzag position], quantised, DC absolute
    mcu_bit_positions: NDArray[np.int64]  # NOT_DECODED where the data ran out
    resyncs: NDArray[np.int64]  # rows of (MCU, position of the failure, position of the retry)
    fits_frame: bool  # every restart marker and the end came after the right number of MCUs

    @property
    def sound(self) -> bool:
        """Whether the scan breaks no rule. Some damage breaks none."""
        return self.fits_frame and len(self.resyncs) == 0 and len(self.scan.strays) == 0


class _Output(NamedTuple):
    coefficients: NDArray[np.int16]
    positions: NDArray[np.int64]
    failures: NDArray[np.int64]  # per MCU, where the first attempt at it began if that failed
    predictors: NDArray[np.int64]


def decode_robust(data: bytes, header: Header | None = None) -> RobustDecode:
    """Decode a sequential scan to its end, whatever damage it holds."""
    header = header or parse_header(data)
    scan = read_scan(data, header)
    frame = header.frame
    output = _Output(
        np.zeros((frame.mcu_count, frame.blocks_per_mcu, 64), np.int16),
        np.full(frame.mcu_count, NOT_DECODED),
        np.full(frame.mcu_count, NOT_DECODED),
        np.zeros(len(frame.components), np.int64),
    )
    fits_frame = _decode(scan.bits, scan.coding, output)
    output.coefficients[output.positions == NOT_DECODED] = 0
    retried = np.flatnonzero((output.failures != NOT_DECODED) & (output.positions != NOT_DECODED))
    resyncs = np.stack([retried, output.failures[retried], output.positions[retried]], axis=1)
    return RobustDecode(header, scan, output.coefficients, output.positions, resyncs, fits_frame)


@kernel
def _decode(bits: Bits, coding: Coding, output: _Output) -> bool:
    total = len(output.positions)
    interval = coding.restart_interval
    fits = True
    position = 0
    mcu = 0
    for stop in range(len(bits.stops)):
        due = min(mcu + interval, total) if interval else total
        for component in range(len(output.predictors)):
            output.predictors[component] = 0
        while mcu < total and not at_stop(bits, stop, position, mcu == due):
            after = read_mcu(
                bits.data, position, bits.stops[stop], coding, output.coefficients[mcu]
            )
            if after == INVALID:
                if output.failures[mcu] == NOT_DECODED:
                    output.failures[mcu] = position
                position += 1
                fits = False
            else:
                _add_predictors(output.coefficients[mcu], coding, output.predictors)
                output.positions[mcu] = position
                position = after
                mcu += 1
        fits = fits and mcu == due and _only_padding_left(bits, stop, position)
        position = bits.stops[stop]
        if bits.stop_numbers[stop] != END and due < total:
            numbered = _numbered_mcu(bits.stop_numbers[stop], mcu, interval, total)
            fits = fits and numbered == mcu
            mcu = numbered
    return fits and mcu == total


@inline_kernel
def _add_predictors(mcu: NDArray[np.int16], coding: Coding, predictors: NDArray[np.int64]) -> None:
    for slot in range(len(coding.slot_components)):
        component = coding.slot_components[slot]
        predictors[component] = min(max(predictors[component] + mcu[slot, 0], -32768), 32767)
        mcu[slot, 0] = predictors[component]


@inline_kernel
def _numbered_mcu(number: int, mcu: int, interval: int, total: int) -> int:
    """The MCU nearest to `mcu` that follows a restart marker with this number (E.1.4)."""
    nearest = (mcu + interval // 2) // interval
    index = nearest + (number + 1 - nearest + 3) % 8 - 3
    return min(index * interval, total) if index > 0 else mcu


@inline_kernel
def _only_padding_left(bits: Bits, stop: int, position: int) -> bool:
    """Some cameras pad a scan with zero bytes before its end marker, which harms nothing."""
    position = (position + 7) & ~7
    while position < bits.padding_starts[stop]:
        if bits.stop_numbers[stop] != END or peek(bits.data, position) >> 24 != 0:
            return False
        position += 8
    return True
