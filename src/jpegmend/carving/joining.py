"""Finding, at each place where a picture stops, the cluster that continues it.

The cheap measure of `seams` nominates breaks and clusters. The picture model decides: a join's gain
is how much better it predicts the cluster than the one that stands there. Joins are tried depth
first, until the scan ends after just its count of MCUs.
"""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, partial
from itertools import accumulate, islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.carving import joints, sectors
from jpegmend.carving.joints import Break
from jpegmend.carving.picture_fit import JUDGED_BYTES
from jpegmend.carving.space import FreeSpace, SpanSet
from jpegmend.carving.tracing import MCU_WORK, CodedPhoto, Reach, Trace
from jpegmend.storage.damage import Span
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.space import Spans, cut, length_of, round_up
from jpegmend.volumes.volume import Volume

_FIRST_READ = 2**20
_LONGEST_SCAN = 2**26
_BREAK_SPREAD = 3072  # how far from where it shows a break may lie
_NEAR_CLUSTERS = 16
_CHUNK_CLUSTERS = 256
_REMEMBERED_CHUNKS = 32
_LONGEST_CHUNK = 2**23
_AROUND, _FARTHEST = 2**23, 2**28  # in bytes of free scan data
_LONGEST_ORDERLY = 2**16  # of zeros and the like that may be a plain part of the picture
_SHORT_TAIL = 2048  # a last fragment that may be too short for the map to show as scan data
_BACKWARD_WEIGHT = 4  # allocators seldom go back
_GLANCE, _LOOK = 768, 6144  # the bytes probed of every candidate, and of the best of them
_NOMINEES = 4  # of each batch
_MOST_HEADS = 8  # of runs of scan data, which are weighed whatever a probe says
_ALTERNATIVES = 4  # at each break
_MOST_JOINS = 64

# The work for one photo, in bytes read as a scan. It is bounded, so that a disk's time is linear.
_LEAST_WORK, _MOST_WORK = 2**25, 2**28
_WORK_FOR_EACH_BYTE = 256
_MODEL_WORK = 8 * JUDGED_BYTES

# In nats, by the cheap measure.
_LEAST_FIT = -4.0
_NO_FIT = -16.0  # however bad a pair is, a flip might explain it

# In nats, by the model.
_WORTH_A_TRY = 8.0  # a join that is kept only if it finishes the photo
_GOOD = 40.0
_CLEAR = 80.0  # tried without looking further first


_Pairs = list[tuple[int, int]]  # each a break's offset in the file, and a cluster of the volume


class Join(NamedTuple):
    gain: float
    offset: int  # in the file
    target: int  # in the volume


class _Clusters(NamedTuple):
    """The candidates in a stretch of scan data."""

    data: bytes
    offsets: NDArray[np.int64]  # in `data`
    targets: NDArray[np.int64]  # in the volume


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
    work_left: int = 0

    def __post_init__(self) -> None:
        self._clusters = lru_cache(_REMEMBERED_CHUNKS)(self._read_clusters)

    def trace(self, spans: Spans, previous: Trace | None = None) -> Trace:
        """From `spans` on through the next free clusters, to the picture's or scan data's end."""
        length = max(length_of(spans), self.scan.start + _FIRST_READ)
        length = max(length, len(previous.data) if previous else 0)
        while True:
            path = self.space.continued(spans, round_up(length, self.unit), self.unit)
            data = self.volume.read_spans(path)
            data = data[: self._scan_data_end(data, length_of(spans))]
            path = cut(path, 0, len(data))
            trace = Trace.along(self.scan, path, data, previous.trust if previous else None)
            self.work_left -= (len(data) + MCU_WORK * trace.count) // 2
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
            reach = min(reach, self._useful_reach)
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
            if self.work_left <= 0:
                break
        return best

    @cached_property
    def _useful_reach(self) -> Reach:
        """Where there is little scan data, a wider search would only repeat the narrower."""
        totals = accumulate(end - start for start, end in self.space.scans.after(0))
        return Reach.FAR if any(total > _AROUND for total in totals) else Reach.AROUND

    def _spans(self, trace: Trace, offset: int, target: int) -> Spans:
        return (*cut(trace.spans, 0, offset), (target, target + self.unit))

    def _offsets(self, trace: Trace, shown: int, settled: int) -> list[int]:
        """The ends of clusters at which a break that shows here may lie."""
        spread = max(_BREAK_SPREAD, self.unit)
        offsets = range(round_up(shown - spread, self.unit), shown + spread // 2, self.unit)
        if shown == len(trace.data):  # anything earlier would have shown as an upset
            offsets = range(shown, shown + 1)
        return [at for at in offsets if settled < at <= len(trace.data)]

    def _break(self, trace: Trace, offset: int) -> Break | None:
        """None if the rows here meet too well for a break among so many flips."""
        place = Break(trace, offset)
        self.work_left -= 2 * place.work
        return None if trace.has_flips and place.standing >= _GOOD else place

    def _joins(self, trace: Trace, breaks: dict[int, Break], reach: Reach) -> Iterator[Join]:
        """Best first, as far as the search has come."""
        weighed: set[tuple[int, int]] = set()
        found: list[Join] = []

        def weigh(pairs: _Pairs) -> list[Join]:
            new = [
                pair for pair in dict.fromkeys(pairs) if pair[0] in breaks and pair not in weighed
            ]
            weighed.update(new)
            joins = (self._weigh(trace, breaks[offset], target) for offset, target in new)
            return [join for join in joins if join and join.gain >= _WORTH_A_TRY]

        for pairs in self._candidates(trace, list(breaks.values()), reach) if breaks else ():
            if joins := weigh(pairs):
                # One that is a cluster or two out reads almost as well as the right one.
                _, offset, target = max(joins)
                near = [(at, target + at - offset) for at in breaks]
                near += [(offset, target - self.unit), (offset, target + self.unit)]
                found = sorted([*found, *joins, *weigh(near)])
                if found[-1].gain >= _CLEAR:
                    yield found.pop()
        yield from reversed(found)

    def _candidates(self, trace: Trace, breaks: list[Break], reach: Reach) -> Iterator[_Pairs]:
        """Pairs of a break and a cluster that are worth weighing, nearest first."""
        chunks = self._chunks(trace, breaks[0].offset, reach, self.space.scans)
        for number, batch in enumerate(self._batches(chunks)):
            if number == 1:  # asking the model costs less than a long search
                self.work_left -= _MODEL_WORK * len(breaks)
                if not (breaks := [place for place in breaks if not place.goes_on]):
                    return
            yield self._nominees(trace, breaks, batch)
        if last := [place for place in breaks if place.bytes_due < 2 * _SHORT_TAIL]:
            for chunk in self._chunks(trace, last[0].offset, min(reach, Reach.AROUND), self.space):
                yield self._short_tails(trace, last, chunk)

    def _short_tails(self, trace: Trace, breaks: list[Break], chunk: Span) -> _Pairs:
        """Clusters that soon come to an end marker."""
        start = chunk[0] + (trace.spans[0][0] - chunk[0]) % self.unit
        data = self.volume.read(start, max(0, chunk[1] - start) + _SHORT_TAIL)
        closings = SECTOR * np.flatnonzero(sectors.classify(data).closes)
        offsets = (closings[:, None] - np.arange(0, _SHORT_TAIL, SECTOR)).ravel()
        offsets = np.unique(offsets[(offsets >= 0) & (offsets % self.unit == 0)])
        raw = np.frombuffer(data, np.uint8).copy()
        return [
            (place.offset, start + int(at))
            for place in breaks
            for at in offsets[place.probe(raw, offsets, _SHORT_TAIL) > 0]
        ]

    def _chunks(self, trace: Trace, offset: int, reach: Reach, among: SpanSet) -> Iterator[Span]:
        """The space around a break, nearest first."""
        here = cut(trace.spans, 0, offset)[-1][1]
        size = self._chunk_size
        if reach == Reach.NEAR:
            size = _NEAR_CLUSTERS * self.unit + 2 * _BREAK_SPREAD
        forward = (
            (at, min(at + size, end))
            for start, end in among.after(here)
            for at in range(start, end, size)
        )
        backward = (
            (max(at - size, start), at)
            for start, end in among.before(here)
            for at in range(end, start, -size)
        )

        def distance(span: Span) -> int:
            return max(span[0] - here, _BACKWARD_WEIGHT * (here - span[0]))

        covered = 0
        chunks = heapq.merge(forward, backward, key=distance)
        for start, end in islice(forward, 1) if reach == Reach.NEAR else chunks:
            if covered > (_FARTHEST if reach == Reach.FAR else _AROUND) or self.work_left <= 0:
                return
            covered += end - start
            self.work_left -= (end - start) // 16
            yield start, end

    def _batches(self, chunks: Iterator[Span]) -> Iterator[list[Span]]:
        """Short runs of scan data are probed together."""
        batch: list[Span] = []
        for chunk in chunks:
            batch.append(chunk)
            if length_of(batch) >= self._chunk_size or len(batch) == _CHUNK_CLUSTERS:
                yield batch
                batch = []
        if batch:
            yield batch

    @property
    def _chunk_size(self) -> int:
        return min(_CHUNK_CLUSTERS * self.unit, _LONGEST_CHUNK)

    def _read_clusters(self, chunk: Span, origin: int) -> _Clusters:
        # A fragment's first sector may be too plain, or too damaged, to count as scan data.
        start = max(0, chunk[0] - SECTOR)
        targets = np.arange(start + (origin - start) % self.unit, chunk[1], self.unit)
        if self.unit > _LOOK or not len(targets):
            data = self.volume.read_spans([(at, at + _LOOK) for at in targets.tolist()])
        else:
            data = self.volume.read(int(targets[0]), (len(targets) - 1) * self.unit + _LOOK)
        return _Clusters(data, min(self.unit, _LOOK) * np.arange(len(targets)), targets)

    def _nominees(self, trace: Trace, breaks: list[Break], batch: list[Span]) -> _Pairs:
        parts = [self._clusters(chunk, trace.spans[0][0] % self.unit) for chunk in batch]
        data = np.frombuffer(bytearray().join(part.data for part in parts), np.uint8)
        bases = accumulate((len(part.data) for part in parts), initial=0)
        offsets = np.concatenate(
            [base + part.offsets for base, part in zip(bases, parts, strict=False)]
        )
        targets = np.concatenate([part.targets for part in parts])
        # Where a run begins, a fragment is likeliest to.
        likeliest = [
            target
            for (start, _), part in zip(batch, parts, strict=True)
            for target in part.targets[:3].tolist()
            if start - 1 not in self.space.scans and target < start + max(self.unit, 2 * SECTOR)
        ]
        found, heads = [], []
        for place in breaks:
            own = cut(trace.spans, 0, place.offset + 1)
            free = np.flatnonzero(~np.any([(a <= targets) & (targets < b) for a, b in own], axis=0))
            self.work_left -= len(free) * _GLANCE
            if len(free) > (kept := 16 + len(free) // 8):
                glances = place.probe(data, offsets[free], _GLANCE)
                free = free[np.argsort(-glances)[:kept]]
            scores = place.probe(data, offsets[free], _LOOK)
            self.work_left -= len(free) * min(_LOOK, place.reach // 3)
            best = np.argsort(-scores)[:_NOMINEES].tolist()
            least = max(0, place.standing / 2)
            found += [
                (scores[n], place.offset, int(targets[free[n]])) for n in best if scores[n] > least
            ]
            if place.standing < _GOOD / 2:  # a flip may have stopped the probe
                heads += [(place.offset, head) for head in likeliest[:_MOST_HEADS]]
        return [pair[1:] for pair in heapq.nlargest(2 * _NOMINEES, found)] + heads

    def _weigh(self, trace: Trace, place: Break, target: int) -> Join | None:
        own = cut(trace.spans, 0, place.offset + 1)
        if not self.space.may_continue(target) or any(a <= target < b for a, b in own):
            return None
        self.work_left -= place.work
        end = place.offset + place.reach
        path = self.space.continued(self._spans(trace, place.offset, target), end, self.unit)
        following = self.volume.read_spans(cut(path, place.offset, end))
        fit = place.fit(following)
        if not self._is_worth_the_model(trace, place, target, following, fit.score):
            return None
        self.work_left -= _MODEL_WORK + place.work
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
        self.work_left -= 2 * place.work
        before = min(target, place.reach)
        data = self.volume.read(target - before, before) + following
        return lead > joints.fit_in_place(self.scan, trace.trust, data, before) - _NO_FIT
