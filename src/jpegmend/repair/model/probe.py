"""Trial readings of a scan, which tell whether a header fits it."""

import re
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import kernel
from jpegmend.jpeg import markers
from jpegmend.jpeg.assemble import (
    Plan,
    default_plan,
    header_at,
    standard_steps,
    table_segments,
    usual_components,
)
from jpegmend.jpeg.bitstream import Bits, Scan, at_stop, read_scan
from jpegmend.jpeg.dead_runs import SECTOR_OF_ZEROS, dead_runs
from jpegmend.jpeg.entropy import INVALID, Coding, read_mcu
from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.frame import Frame
from jpegmend.jpeg.header import Header, parse_header
from jpegmend.jpeg.huffman import decoding_lookup
from jpegmend.jpeg.layout import find_coded_data
from jpegmend.repair.model.llrs import score_mcus
from jpegmend.repair.thresholds.model import PROBE
from jpegmend.storage.damage import remove

_WINDOWS = 6
_WINDOW_BYTES = 8192
_KEPT_MCUS = 1 << 17
_SAMPLED_MCUS = 4096
_WIDEST = 65535
_RESTART = re.compile(rb"\xff[\xd0-\xd7]")


class Survey(NamedTuple):
    """A scan as one plan reads it, whatever the size of its frame."""

    mcu_count: int
    failures: int
    interval_lengths: NDArray[np.int64]  # MCUs between each restart marker and the one before
    levels: NDArray[np.int64]  # [MCU, component], for the first MCUs: the last DC coefficient
    bit_lengths: NDArray[np.int64]
    mcus: NDArray[np.int16]  # the very first ones, [MCU, slot, zigzag position]; DC as coded

    def fills(self, frame: Frame) -> bool:
        return self.failures == 0 and self.mcu_count == frame.mcu_count

    def llr(self, plan: Plan, steps: NDArray[np.int32] | None = None, width: int = 0) -> float:
        """The picture model's, in bits, on `mcus`. Without a `width`, rows are not compared."""
        if steps is None:
            steps = standard_steps()[74, np.minimum(np.arange(len(plan.components)), 1)]
        frame = plan.frame(width or _WIDEST, _WIDEST)
        header = header_at(table_segments(frame, plan.tables, steps, 0), 0)
        mcus, count = self.mcus.copy(), len(self.mcus)
        changes = np.diff(self.levels[:count], axis=0, prepend=0)
        for c in range(len(plan.components)):  # as if no restart marker had reset the levels
            slots = frame.slots(c)
            mcus[:, slots.start, 0] += changes[:, c] - mcus[:, slots, 0].sum(axis=1)
        groups = np.arange(count) // PROBE.group_mcus
        bits = np.bincount(groups, self.bit_lengths[:count])
        llrs = bits + np.bincount(groups, score_mcus(header, mcus))
        return float(np.maximum(llrs, PROBE.garbage_llr * bits).sum())

    def llr_per_bit(self, plan: Plan, steps: NDArray[np.int32] | None = None) -> float:
        bits = int(self.bit_lengths[: len(self.mcus)].sum())
        return self.llr(plan, steps) / bits if bits else -np.inf


class Probe:
    """A scan's bytes. It is `whole` if it has its end marker and no dead stretch was taken out."""

    def __init__(self, body: bytes, whole: bool, kept: float = 1.0) -> None:
        self._body, self.whole, self.kept = body, whole, kept  # the share of the bytes
        self.has_restarts = _has_restart_markers(body)
        self._surveys: dict[Plan, Survey] = {}

    @classmethod
    def of(cls, data: bytes, start: int, limit: int, stated: Header | None = None) -> "Probe":
        """Where the `stated` header reads all up to the first end marker, nothing else counts."""
        closing = data.find(markers.END_OF_IMAGE, start, limit)
        plain = cls(data[start : closing if closing >= 0 else limit], closing >= 0)
        if stated and (plan := Plan.of_readable(stated)) and plain.survey(plan).fills(stated.frame):
            return plain
        coded = find_coded_data(data, start, limit)
        end = coded[1] if coded else start + len(plain._body)
        body = _without_random_stretches(data[start:end])
        kept, body = len(body) / max(end - start, 1), body.replace(markers.END_OF_IMAGE, b"\xff\0")
        if not body.strip(b"\0"):
            return cls(b"", False)
        dead = [(a, b) for a, b in dead_runs(body) if body[a] or b - a >= SECTOR_OF_ZEROS]
        if kept < 1 or dead:
            return cls(remove(body, *dead).data, False, kept)
        return (
            plain if body == plain._body else cls(body, data.startswith(markers.END_OF_IMAGE, end))
        )

    @property
    def sample_kilobytes(self) -> float:
        return self._sample.bit_count / 8192

    def sample(self, plan: Plan) -> Survey:
        """A reading of a few windows spread over the scan, in constant time."""
        return _survey(self._sample.bits, plan)

    def survey(self, plan: Plan) -> Survey:
        if plan not in self._surveys:
            self._surveys[plan] = _survey(self._unstuff(self._body).bits, plan)
        return self._surveys[plan]

    def count(self, plan: Plan) -> int | None:
        """The MCUs, unless the plan fails somewhere."""
        survey = _survey(self._unstuff(self._body).bits, plan, gives_up=True)
        return None if survey.failures else survey.mcu_count

    @cached_property
    def _sample(self) -> Scan:
        stride = max(len(self._body) // _WINDOWS, _WINDOW_BYTES)
        windows = (self._body[i * stride : i * stride + _WINDOW_BYTES] for i in range(_WINDOWS))
        if self.has_restarts and stride > _WINDOW_BYTES:
            windows = (_whole_intervals(window) for window in windows)
        return self._unstuff(b"".join(windows).replace(markers.END_OF_IMAGE, b"\xff\0"))

    def _unstuff(self, body: bytes) -> Scan:
        plan = default_plan(usual_components(1, 1))
        steps = np.ones((3, 64), np.int32)
        header = header_at(table_segments(plan.frame(), plan.tables, steps, self.has_restarts), 0)
        return read_scan(body, header)


def fills_its_frame(data: bytes) -> bool:
    """A quick first test of a file, which one with several scans always passes."""
    with suppress(JpegError):
        header = parse_header(data)
        return not Plan.of_readable(header) or count_mcus(data, header) == header.frame.mcu_count
    return False


def count_mcus(data: bytes, header: Header) -> int | None:
    """Of a single scan, up to its first end marker; None if it breaks a rule before that."""
    end = data.find(markers.END_OF_IMAGE, header.scan_start)
    return Probe(data[header.scan_start : end], True).count(Plan.of(header))


def _without_random_stretches(body: bytes) -> bytes:
    """In those, one 0xFF after another is followed by what never follows it in a scan."""
    raw = np.frombuffer(body, np.uint8)
    at = np.flatnonzero((raw[:-1] == 0xFF) & (raw[1:] != 0xFF))
    is_stray = (raw[at + 1] != 0) & (raw[at + 1] & 0xF8 != markers.RST0)
    runs = np.flatnonzero(np.diff(is_stray, prepend=False, append=False)).reshape(-1, 2)
    long = runs[runs[:, 1] - runs[:, 0] >= PROBE.random_strays]
    return remove(
        body, *zip(at[long[:, 0]].tolist(), (at[long[:, 1] - 1] + 2).tolist(), strict=True)
    ).data


def _whole_intervals(window: bytes) -> bytes:
    """So that the right plan has no failures where two windows meet."""
    ends = [found.end() for found in _RESTART.finditer(window)]
    return window[ends[0] : ends[-1]] if len(ends) > 4 else window


def _has_restart_markers(body: bytes) -> bool:
    """Damage fakes restart markers, but not their sequence."""
    raw = np.frombuffer(body, np.uint8)
    codes = raw[1:][raw[:-1] == 0xFF]
    numbers = np.append(7, codes[codes & 0xF8 == markers.RST0] & 7)
    in_sequence = np.count_nonzero(np.diff(numbers) % 8 == 1)
    return bool(in_sequence > 0 and in_sequence >= 0.6 * (len(numbers) - 1))


def _survey(bits: Bits, plan: Plan, gives_up: bool = False) -> Survey:
    """If it `gives_up`, it ends at the first failure."""
    slots = plan.frame().slot_components
    coding = Coding(decoding_lookup(plan.tables), slots, 0)
    mcus = np.empty((_SAMPLED_MCUS + 1, len(slots), 64), np.int16)
    levels = np.empty((_KEPT_MCUS, len(plan.components)), np.int64)
    bit_lengths = np.empty(_KEPT_MCUS, np.int64)
    before_stops = np.zeros(len(bits.stops), np.int64)
    failures = _read_all(bits, coding, gives_up, mcus, levels, bit_lengths, before_stops)
    count = int(before_stops[-1])
    return Survey(
        count,
        failures,
        np.diff(before_stops[:-1], prepend=0),
        levels[:count],
        bit_lengths[:count],
        mcus[: min(count, _SAMPLED_MCUS)],
    )


@kernel
def _read_all(
    bits: Bits,
    coding: Coding,
    gives_up: bool,
    mcus: NDArray[np.int16],
    levels: NDArray[np.int64],
    bit_lengths: NDArray[np.int64],
    before_stops: NDArray[np.int64],
) -> int:
    """Returns the number of failures. The last row of `mcus` is scratch."""
    position = count = failures = 0
    for stop in range(len(bits.stops)):
        skipped = 0
        first = count
        while not at_stop(bits, stop, position, False):
            mcu = mcus[min(count, len(mcus) - 1)]
            after = read_mcu(bits.data, position, bits.stops[stop], coding, mcu)
            if after == INVALID:
                is_padding = bits.stops[stop] - position < 8 and skipped == 0
                failures += skipped % PROBE.bytes_per_failure == 0 and not is_padding
                if failures and gives_up:
                    return failures
                skipped += 1
                position += 8
                continue
            if count < len(levels):
                for c in range(levels.shape[1]):
                    levels[count, c] = levels[count - 1, c] if count > first else 0
                for slot in range(len(mcu)):
                    levels[count, coding.slot_components[slot]] += mcu[slot, 0]
                bit_lengths[count] = after - position
            position, skipped = after, 0
            count += 1
        before_stops[stop] = count
        position = bits.stops[stop]
    return failures
