"""Finding, at each place where a picture stops, the cluster that continues it.

The cheap measure of `seams` nominates breaks and clusters. The picture model decides: a join's gain
is how much better it predicts the cluster than the one that stands there, and among flips the cheap
measure's lead is added. Joins are tried depth first, until the scan ends after its count of MCUs.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from typing import NamedTuple

from jpegmend.carving import joints, sectors
from jpegmend.carving.candidates import Budget, Candidates, Pairs
from jpegmend.carving.joints import MODEL_WORK, Break
from jpegmend.carving.space import FreeSpace
from jpegmend.carving.tracing import BREAK_SPREAD, MCU_WORK, CodedPhoto, Reach, Trace
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.space import Spans, cut, length_of, round_up
from jpegmend.volumes.volume import Volume

_FIRST_READ = 2**20
_LONGEST_SCAN = 2**26
_LONGEST_ORDERLY = 2**16  # of zeros and the like that may be a plain part of the picture
_UNSURE_EDGE = 2 * SECTOR  # of a run of scan data
_CONTEXT = 8 * SECTOR
_ALTERNATIVES = 4  # at each break
_MOST_JOINS = 64

# The work for one photo, in bytes read as a scan. It is bounded, so that a disk's time is linear.
_LEAST_WORK, _MOST_WORK = 2**25, 2**28
_WORK_FOR_EACH_BYTE = 256

# In nats, by the cheap measure.
_LEAST_FIT = -4.0
_NO_FIT = -16.0  # however bad a pair is, a flip might explain it

# In nats, by the model.
_WORTH_A_TRY = 8.0  # a join that is kept only if it finishes the photo
_GOOD = 40.0
_CLEAR = 80.0  # tried without looking further first


class Join(NamedTuple):
    gain: float
    offset: int  # in the file
    target: int  # in the volume


def _up_to_noise(before: bytes, following: bytes) -> bytes:
    """A fragment may be shorter than a row, and the noise behind it says nothing against it."""
    kinds = sectors.classify(before + following).kinds[len(before) // SECTOR :]
    noise = sectors.runs_of(kinds[1:] == sectors.RANDOM, start=SECTOR)
    return following[: noise[0][0]] if noise else following


def allowed_work(trace: Trace) -> int:
    size = trace.offset_of(trace.count) * trace.scan.mcu_count // (trace.count + 1)
    return min(max(_WORK_FOR_EACH_BYTE * size, _LEAST_WORK), _MOST_WORK)


@dataclass
class Joiner:
    """For one photo."""

    volume: Volume
    space: FreeSpace
    scan: CodedPhoto
    unit: int  # fragments are multiples of this
    allowed: int = 0  # of work

    def __post_init__(self) -> None:
        self._work = Budget(self.allowed)
        self._candidates = Candidates(self.volume, self.space, self.unit, self._work)

    def trace(self, spans: Spans, previous: Trace | None = None) -> Trace:
        """From `spans` on through the next free clusters, to the picture's or scan data's end."""
        length = max(length_of(spans), self.scan.start + _FIRST_READ)
        length = max(length, len(previous.data) if previous else 0)
        while True:
            path = self.space.continued(spans, round_up(length, self.unit), self.unit)
            data = self.volume.read_spans(path)
            data = data[: self._scan_data_end(data, length_of(spans))]
            path = cut(path, 0, len(data))
            trust = previous.trust if previous else None
            trace = Trace.along(self.scan, path, data, trust, self.unit)
            self._work.left -= (len(data) + MCU_WORK * trace.count) // 2
            has_more = length <= len(data) < _LONGEST_SCAN and not trace.is_sound
            used_up = len(data) - trace.offset_of(trace.count) < _FIRST_READ // 4
            if not (has_more and used_up and trace.count < self.scan.mcu_count + 256):
                return trace
            length = int(length * min(8, max(1.25, 1.2 * self.scan.mcu_count / (trace.count + 1))))

    def _scan_data_end(self, data: bytes, given: int) -> int:
        """The end of the cluster in which scan data stops, at or after the bytes that are given."""
        first = max(given, self.scan.start + SECTOR) // SECTOR
        kinds, stop = sectors.classify(data).kinds, self.scan.dead_sector(data, first * SECTOR)
        for start, end in sectors.runs_of(kinds[first:] != sectors.SCAN, start=first * SECTOR):
            is_random = (kinds[start // SECTOR : end // SECTOR] == sectors.RANDOM).mean() > 0.5
            if is_random or end - start >= _LONGEST_ORDERLY:
                stop = min(stop, start)
                break
        return round_up(max(stop, given), self.unit)

    def join(self, trace: Trace, settled: int = 0, depth: int = 0) -> Trace:
        """The best trace that agrees with this one up to `settled`."""
        is_done = trace.is_unbroken if self.scan.is_headless else trace.is_sound
        if is_done or depth == _MOST_JOINS:
            return trace
        best, reached = trace, max(settled, self.scan.start)
        breaks, searched, tried = cache(partial(self._break, trace)), dict[int, Reach](), set()
        surest = Join(0.0, len(trace.data) + 1, 0)  # what stands behind it is not the photo's
        for shown, reach in trace.suspects(reached):
            reach = min(reach, self._candidates.useful_reach)
            offsets = self._offsets(trace, shown, reached)
            offsets = [at for at in offsets if searched.get(at, -1) < reach and at < surest.offset]
            searched |= dict.fromkeys(offsets, reach)
            places = {at: place for at in offsets if (place := breaks(at))}
            untried = (join for join in self._joins(trace, places, reach) if join not in tried)
            for join in islice(untried, _ALTERNATIVES):
                if surest.offset in places and join.gain < surest.gain / 2:
                    break
                tried.add(join)
                joined = self.trace(self._spans(trace, join.offset, join.target), trace)
                if join.gain >= _GOOD:
                    joined = self.join(joined, join.offset, depth + 1)
                if (join.gain >= _GOOD or joined.is_unbroken) and joined.merit > best.merit:
                    best = joined
                if best is not trace and best.is_beyond_doubt:
                    return best
                if join.gain >= _CLEAR and (surest.offset not in places or join > surest):
                    surest = join
            if self._work.left <= 0:
                break
        return best

    def _spans(self, trace: Trace, offset: int, target: int) -> Spans:
        return (*cut(trace.spans, 0, offset), (target, target + self.unit))

    def _offsets(self, trace: Trace, shown: int, settled: int) -> list[int]:
        """The ends of clusters at which a break that shows here may lie."""
        spread = max(BREAK_SPREAD, self.unit)
        offsets = range(round_up(shown - spread, self.unit), shown + spread // 2, self.unit)
        if shown == len(trace.data):  # but for a sector or two, noise would have shown as an upset
            offsets = range(shown - _UNSURE_EDGE // self.unit * self.unit, shown + 1, self.unit)
        return [at for at in offsets if settled < at <= len(trace.data)]

    def _break(self, trace: Trace, offset: int) -> Break | None:
        """None if the rows here meet too well for a break among so many flips."""
        place = Break(trace, offset)
        self._work.left -= 2 * place.work
        is_sound = trace.has_flips and place.standing >= _GOOD and offset not in trace.cracks
        return None if is_sound else place

    def _joins(self, trace: Trace, breaks: dict[int, Break], reach: Reach) -> Iterator[Join]:
        """Best first, as far as the search has come."""
        weighed: set[tuple[int, int]] = set()
        found: list[Join] = []

        def weigh(pairs: Pairs) -> list[Join]:
            new = [
                pair for pair in dict.fromkeys(pairs) if pair[0] in breaks and pair not in weighed
            ]
            weighed.update(new)
            joins = (self._weigh(trace, breaks[offset], target) for offset, target in new)
            return [join for join in joins if join and join.gain >= _WORTH_A_TRY]

        for pairs in self._candidates.at(trace, list(breaks.values()), reach) if breaks else ():
            if joins := weigh(pairs):
                # One that is a cluster or two out reads almost as well as the right one.
                _, offset, target = max(joins)
                near = [(at, target + at - offset) for at in breaks]
                near += [(offset, target - self.unit), (offset, target + self.unit)]
                found = sorted([*found, *joins, *weigh(near)])
                if found[-1].gain >= _CLEAR:
                    yield found.pop()
        yield from reversed(found)

    def _weigh(self, trace: Trace, place: Break, target: int) -> Join | None:
        own = cut(trace.spans, 0, place.offset + 1)
        if not self.space.may_continue(target) or any(a <= target < b for a, b in own):
            return None
        self._work.left -= place.work
        end = place.offset + place.reach
        path = self.space.continued(self._spans(trace, place.offset, target), end, self.unit)
        following = self.volume.read_spans(cut(path, place.offset, end))
        following = _up_to_noise(trace.data[: place.offset][-_CONTEXT:], following)
        fit = place.fit(following)
        if not self._is_worth_the_model(trace, place, target, following, fit.score):
            return None
        self._work.left -= MODEL_WORK + place.work
        if place.goes_on:
            return None
        gain = place.model_gain(following)
        if trace.has_flips:  # the model stops at a flip, where the cheap measure reads on
            gain += max(0.0, fit.score - max(0.0, place.standing))
        # A last fragment may be too short for the model. The count of MCUs then decides.
        return Join(max(gain, _WORTH_A_TRY) if fit.closes else gain, place.offset, target)

    def _is_worth_the_model(
        self, trace: Trace, place: Break, target: int, following: bytes, fit: float
    ) -> bool:
        """Whether the new pair of neighbours looks better than the two that it parts."""
        lead = fit - max(place.standing, _NO_FIT) - _NO_FIT
        if fit < _LEAST_FIT or lead <= 0:
            return False
        # After a short gap, the target's neighbours are those of the standing fit.
        skipped = cut(trace.spans, place.offset, place.offset + place.reach // 3)
        if any(start < target <= end for start, end in skipped):
            return lead + _NO_FIT > 0
        if target - SECTOR not in self.space.scans:
            return True
        self._work.left -= 2 * place.work
        before = min(target, place.reach)
        data = self.volume.read(target - before, before) + following
        return lead > joints.fit_in_place(self.scan, trace.trust, data, before) - _NO_FIT
