"""The paper's robust decoder (section 3.1): on a failure, drop the MCU and retry one bit later."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import kernel
from jpegmend.jpeg.bitstream import Bits, Scan, at_stop, is_zero_padding, read_scan
from jpegmend.jpeg.entropy import INVALID, Coding, read_mcu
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


class Walk(NamedTuple):
    """The MCUs in the order in which they were read, wherever they belong in the picture."""

    coefficients: NDArray[np.int16]  # DC as the coded difference
    starts: NDArray[np.int64]  # bit positions
    ends: NDArray[np.int64]
    first_tries: NDArray[np.int64]  # below `starts` where a failure came first
    mcus_before_stop: NDArray[np.int64]
    clean_stops: NDArray[np.bool_]  # an MCU ended right at the stop's padding

    def fits(self, scan: Scan, mcu_count: int) -> bool:
        """Whether all stops stand where the frame and the restart interval want them."""
        interval = scan.coding.restart_interval or mcu_count
        index = np.arange(len(self.mcus_before_stop))
        due = np.minimum((index + 1) * interval, mcu_count)
        return bool(
            len(self.starts) == mcu_count
            and np.array_equal(self.mcus_before_stop, due)
            and np.array_equal(scan.bits.stop_numbers[:-1], index[:-1] % 8)
            and self.clean_stops[: -(-mcu_count // interval)].all()
            and np.array_equal(self.starts, self.first_tries)
        )


def decode_robust(data: bytes, header: Header | None = None) -> RobustDecode:
    """Decode a sequential scan to its end, whatever damage it holds."""
    header = header or parse_header(data)
    scan = read_scan(data, header)
    total = header.frame.mcu_count
    walk = walk_scan(scan, total, total)
    fits = walk.fits(scan, total)
    if not fits and header.restart_interval:  # surplus MCUs are dropped at the next marker
        walk = walk_scan(scan, total, 2 * total)
    coefficients, positions, first_tries = walk.coefficients, walk.starts, walk.first_tries
    coefficients[:, :, 0] = np.clip(accumulate_levels(walk, scan.coding), -32768, 32767)
    if not fits:
        places = _places(walk, scan)
        coefficients = _spread(coefficients, places, total, 0)
        positions = _spread(positions, places, total, NOT_DECODED)
        first_tries = _spread(first_tries, places, total, NOT_DECODED)
    retried = np.flatnonzero(first_tries != positions)
    resyncs = np.stack([retried, first_tries[retried], positions[retried]], axis=1)
    return RobustDecode(header, scan, coefficients, positions, resyncs, fits)


def walk_scan(scan: Scan, mcu_count: int, capacity: int) -> Walk:
    """Read up to `capacity` MCUs from the scan of a frame that has `mcu_count`."""
    stops = len(scan.bits.stops)
    walk = Walk(
        np.empty((capacity, len(scan.coding.slot_components), 64), np.int16),
        np.empty(capacity, np.int64),
        np.empty(capacity, np.int64),
        np.empty(capacity, np.int64),
        np.empty(stops, np.int64),
        np.empty(stops, np.bool_),
    )
    count = _walk(scan.bits, scan.coding, mcu_count, walk)
    return walk._replace(
        coefficients=walk.coefficients[:count],
        starts=walk.starts[:count],
        ends=walk.ends[:count],
        first_tries=walk.first_tries[:count],
    )


def accumulate_levels(walk: Walk, coding: Coding) -> NDArray[np.int32]:
    """Each block's DC coefficient: the sum of the differences since the last restart marker."""
    levels = np.empty(walk.coefficients.shape[:2], np.int32)
    _accumulate(walk, coding.slot_components, np.empty(4, np.int64), levels)
    return levels


def _places(walk: Walk, scan: Scan) -> NDArray[np.int64] | None:
    """Where each MCU goes if restart markers are obeyed (E.1.4); None if there are none."""
    interval = scan.coding.restart_interval
    if len(scan.bits.stops) == 1:
        return None
    counts = np.diff(walk.mcus_before_stop, prepend=0)
    firsts = [0]
    for count, number in zip(counts.tolist(), scan.bits.stop_numbers[:-1].tolist(), strict=False):
        nearest = (firsts[-1] + count + interval // 2) // interval
        numbered = nearest + (number + 1 - nearest + 3) % 8 - 3
        firsts.append(numbered * interval if numbered > 0 else firsts[-1] + count)
    return np.arange(len(walk.starts)) + np.repeat(firsts - walk.mcus_before_stop + counts, counts)


def _spread(
    values: NDArray[np.integer], places: NDArray[np.int64] | None, total: int, blank: int
) -> NDArray:
    if places is None:  # a walk's arrays begin buffers of at least `total` rows: no need to copy
        spread = np.asarray(values.base)[:total]
        spread[len(values) :] = blank
    else:
        spread = np.full((total, *values.shape[1:]), blank, values.dtype)
        spread[places[places < total]] = values[places < total]
    return spread


@kernel
def _walk(bits: Bits, coding: Coding, mcu_count: int, walk: Walk) -> int:
    position = 0
    mcu = 0
    for stop in range(len(bits.stops)):
        due = mcu + coding.restart_interval if coding.restart_interval else mcu_count
        first_try = position
        clean = False
        while True:
            is_due = position == first_try and mcu in (due, mcu_count)
            if at_stop(bits, stop, position, is_due) or (
                is_due and is_zero_padding(bits, stop, position)
            ):
                clean = position == first_try
                break
            if mcu == len(walk.starts):
                break
            after = read_mcu(bits.data, position, bits.stops[stop], coding, walk.coefficients[mcu])
            if after == INVALID:
                position += 1
                continue
            walk.starts[mcu], walk.ends[mcu], walk.first_tries[mcu] = position, after, first_try
            position = first_try = after
            mcu += 1
        walk.mcus_before_stop[stop] = mcu
        walk.clean_stops[stop] = clean
        position = bits.stops[stop]
    return mcu


@kernel
def _accumulate(
    walk: Walk,
    slot_components: NDArray[np.int64],
    predictors: NDArray[np.int64],
    levels: NDArray[np.int32],
) -> None:
    first = 0
    for end in walk.mcus_before_stop:
        for component in range(len(predictors)):
            predictors[component] = 0
        for mcu in range(first, end):
            for slot in range(len(slot_components)):
                predictors[slot_components[slot]] += walk.coefficients[mcu, slot, 0]
                levels[mcu, slot] = predictors[slot_components[slot]]
        first = end
