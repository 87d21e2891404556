"""A person's edits, in terms of the blocks of a stream that has been read."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jpegmend.repair.edits import EditError, Edits, Place, Range, contradiction
from jpegmend.repair.place.sequential.stream import Stream
from jpegmend.repair.solution import EMPTY, PlacedScan, Run, Solution
from jpegmend.storage.damage import Span

_SLACK = 32  # bytes by which a trusted range may reach into a gap
_MOST_SURPLUS = 64  # MCUs that unnoticed garbage may have made up


class Pin(NamedTuple):
    """Blocks `first` up to `end` of the stream lie `shift` MCUs further on in the picture."""

    first: int
    end: int
    shift: int
    block: int  # the first of the MCU that the edit names
    number: int  # of that edit
    is_revived: bool = False  # whether the solver had left it out


class Constraints(NamedTuple):
    """All but the bytes are spans of the stream's blocks."""

    broken: tuple[Span, ...] = ()  # empty for a split
    trusted: tuple[Span, ...] = ()
    pins: tuple[Pin, ...] = ()
    dropped_bytes: tuple[Span, ...] = ()

    def trusts(self, block: int) -> bool:
        return any(first <= block < end for first, end in self.trusted)


def constraints_of(stream: Stream, edits: Edits, earlier: Solution | None = None) -> Constraints:
    """`place` edits move the runs of the `earlier` solution. Raises EditError."""
    scan, per_mcu = stream.scan, stream.header.frame.blocks_per_mcu
    splits = [one.start for one in edits.splits if scan.start <= one.start < scan.end]
    dropped, trusted = (
        [one for one in ranges if one.meets(scan.start, scan.end)]
        for ranges in (edits.dropped, edits.trusted)
    )
    for one in trusted:
        _refuse_if_broken(stream, one)
    broken = [(block := stream.block_at(byte) // per_mcu * per_mcu, block) for byte in splits]
    broken += [span for one in dropped if (span := _blocks_in(stream, one))[0] < span[1]]
    places = [one for one in edits.places if scan.start <= one.byte < scan.end]
    pins = _pins(stream, places, earlier, trusted) if places and earlier else []
    dropped_bytes = tuple((one.start, one.end) for one in dropped)
    spans = tuple(_blocks_in(stream, one) for one in trusted)
    spans += tuple((pin.first + per_mcu, pin.end - per_mcu) for pin in pins if pin.is_revived)
    spans = tuple((first, end) for first, end in spans if first < end)
    return Constraints(tuple(broken), spans, tuple(pins), dropped_bytes)


def _blocks_in(stream: Stream, bytes_: Range) -> Span:
    last = stream.block_at(bytes_.end)
    reaches_in = last < len(stream.notes) and 0 < stream.notes["start"][last] < 8 * bytes_.end
    return stream.block_at(bytes_.start), last + int(reaches_in)


def _refuse_if_broken(stream: Stream, trust: Range) -> None:
    notes, scan = stream.notes, stream.scan
    starts = [scan.start, *(int(notes["end"][one.end - 1]) // 8 for one in stream.stretches)]
    ends = [*(int(notes["start"][one.first]) // 8 for one in stream.stretches), scan.end]
    for index, (start, end) in enumerate(zip(starts, ends, strict=True)):
        is_inner = 0 < index < len(stream.stretches) and trust.start < min(start, end)
        unread = min(end, trust.end) - max(start, trust.start)
        is_cut = index == len(stream.stretches) and not scan.closed and not stream.dead
        if (is_inner and max(start, end) < trust.end) or (unread > _SLACK and not is_cut):
            byte = max(start, trust.start)
            raise EditError(trust.number, f"the picture data cannot be read on at byte {byte}")


def _pins(
    stream: Stream, places: list[Place], earlier: Solution, trusted: list[Range]
) -> list[Pin]:
    frame = stream.header.frame
    found = []
    for edit in places:
        if edit.mcu >= frame.mcu_count:
            raise EditError(edit.number, f"the scan's MCUs go from 0 to {frame.mcu_count - 1}")
        found.append((_pin(stream, edit, earlier), edit))
    found.sort(key=lambda pair: pair[0].block)
    pins = [pin for pin, _ in found[:1]]
    for (_, before), (pin, edit) in pairwise(found):
        last = pins[-1]
        if pin.first >= last.end:
            pins.append(pin)
        elif pin.shift != last.shift:  # so there is damage between the two, which was not found
            is_trusted = any(t.start <= before.byte and edit.byte < t.end for t in trusted)
            is_far_back = edit.mcu <= before.mcu or pin.shift < last.shift - _MOST_SURPLUS
            if is_trusted or is_far_back or pin.block == last.block:
                reason = "both bytes lie in one run, which cannot be in both places"
                raise contradiction(before.number, edit.number, reason)
            middle = _likeliest_damage(stream, last.block + frame.blocks_per_mcu, pin.block)
            pins[-1:] = last._replace(end=middle), pin._replace(first=middle)
    return pins


def _pin(stream: Stream, edit: Place, earlier: Solution) -> Pin:
    held = earlier.nearest_run(edit.byte)
    if held and held[1].bytes[0] <= edit.byte + _SLACK:
        return _pin_of_run(stream, edit, *held)
    # The solver has left these bytes out: all that it left out around them comes back.
    block, per_mcu = stream.block_at(edit.byte), stream.header.frame.blocks_per_mcu
    own = [one for one in stream.stretches if one.first <= block < one.end]
    if not own or stream.notes["start"][block] > 8 * (edit.byte + _SLACK):
        raise EditError(edit.number, f"no run holds byte {edit.byte}, nor can it be read")
    edges = [stream.block_at(byte) for run in earlier.runs for byte in run.bytes]
    first = max([own[0].first, *(edge for edge in edges if edge <= block)])
    end = min([own[0].end, *(edge for edge in edges if edge > block)])
    block -= block % per_mcu
    return Pin(first, end, edit.mcu - block // per_mcu, block, edit.number, is_revived=True)


def _pin_of_run(stream: Stream, edit: Place, scan: PlacedScan, run: Run) -> Pin:
    per_mcu = scan.header.frame.blocks_per_mcu
    index = scan.runs.index(run)
    places = np.arange(run.first, run.end)
    places = places[scan.sources[places] != EMPTY]  # its ends may have been read anew
    if len(places) == 0:
        raise EditError(edit.number, f"no run holds byte {edit.byte}")
    middle = int(places[len(places) // 2])
    moved = middle - int(scan.sources[middle])
    block = stream.block_at(edit.byte) if edit.byte > run.bytes[0] else run.first - moved
    block = min(max(block, run.first - moved), run.end - 1 - moved) // per_mcu * per_mcu
    # A restart marker parts a run's levels, but not its place.
    parts = [one for one in scan.runs[max(index - 1, 0) : index + 2] if _adjoin(one, run)]
    own = np.arange(parts[0].first, parts[-1].end)
    own = own[scan.sources[own] == own - moved] - moved
    return Pin(int(own[0]), int(own[-1]) + 1, edit.mcu - block // per_mcu, block, edit.number)


def _adjoin(one: Run, other: Run) -> bool:
    before, after = sorted((one, other))
    return one is other or (before.bytes[1] == after.bytes[0] and not after.floats)


def _likeliest_damage(stream: Stream, first: int, last: int) -> int:
    """The first block of the MCU from `first` to `last` that the model likes least."""
    per_mcu = stream.header.frame.blocks_per_mcu
    scores = stream.notes["llr"][first:last].reshape(-1, per_mcu).sum(axis=1)
    return first + per_mcu * int(scores.argmin()) if len(scores) and scores.min() < 0 else last
