"""The clusters that may continue a photo at a break: unclaimed scan data, nearest first."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import accumulate, islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.carving import sectors
from jpegmend.carving.joints import MODEL_WORK, Break
from jpegmend.carving.space import FreeSpace
from jpegmend.carving.tracing import BREAK_SPREAD, Reach, Trace
from jpegmend.storage.damage import Span
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.space import cut, length_of
from jpegmend.volumes.span_set import SpanSet
from jpegmend.volumes.volume import Volume

_NEAR_CLUSTERS = 16
_CHUNK_CLUSTERS = 256
_LONGEST_CHUNK = 2**23
_REMEMBERED_CHUNKS = 32
_AROUND, _FARTHEST = 2**23, 2**28  # in bytes of free scan data
_SHORT_PIECE = 2048  # a fragment that may be too short for the map to show as scan data
_BACKWARD_WEIGHT = 4  # allocators seldom go back
_GLANCE, _LOOK = 768, 6144  # the bytes probed of every candidate, and of the best of them
_NOMINEES = 4  # of each batch
_MOST_HEADS = 8  # of runs of scan data, which are nominated whatever a probe says
_NO_SEAM = 20.0  # in nats: a boundary whose rows meet no better is likely a break

Pairs = list[tuple[int, int]]  # each a break's offset in the file, and a cluster of the volume


@dataclass
class Budget:
    """The work that is left for one photo, in bytes read as a scan."""

    left: int


class _Clusters(NamedTuple):
    """The candidates in a stretch of scan data."""

    data: bytes
    offsets: NDArray[np.int64]  # in `data`
    targets: NDArray[np.int64]  # in the volume


@dataclass
class Candidates:
    """For one photo."""

    volume: Volume
    space: FreeSpace
    unit: int
    work: Budget

    def __post_init__(self) -> None:
        self._clusters = lru_cache(_REMEMBERED_CHUNKS)(self._read_clusters)

    @cached_property
    def useful_reach(self) -> Reach:
        """Where there is little scan data, a wider search would only repeat the narrower."""
        totals = accumulate(end - start for start, end in self.space.scans)
        return Reach.FAR if any(total > _AROUND for total in totals) else Reach.AROUND

    def at(self, trace: Trace, breaks: list[Break], reach: Reach) -> Iterator[Pairs]:
        """Pairs of a break and a cluster that are worth weighing, nearest first."""
        chunks = self._chunks(trace, breaks[0].offset, reach, self.space.scans)
        for number, batch in enumerate(self._batches(chunks)):
            if number == 1:  # asking the model costs less than a long search
                self.work.left -= MODEL_WORK * len(breaks)
                if not (breaks := [place for place in breaks if not place.goes_on]):
                    return
            yield self._nominees(trace, breaks, batch)
        is_fine = self.unit < _SHORT_PIECE  # or only a last fragment can be short
        short = [
            place
            for place in breaks
            if place.bytes_due < 2 * _SHORT_PIECE or (is_fine and place.standing < _NO_SEAM)
        ]
        if short:
            for chunk in self._chunks(trace, short[0].offset, min(reach, Reach.AROUND), self.space):
                yield self._short_pieces(trace, short, chunk)

    def _short_pieces(self, trace: Trace, breaks: list[Break], chunk: Span) -> Pairs:
        """Clusters that soon come to an end marker, or to scan data that the map passed over."""
        start = chunk[0] + (trace.spans[0][0] - chunk[0]) % self.unit
        data = self.volume.read(start, max(0, chunk[1] - start) + _SHORT_PIECE)
        judged = sectors.classify(data)
        is_unmapped = np.isin(judged.kinds, (sectors.RANDOM, sectors.SCAN))
        for first, end in self.space.scans.among([(start, start + len(data))]):
            is_unmapped[(first - start) // SECTOR : (end - start) // SECTOR] = False
        signs = SECTOR * np.flatnonzero(judged.closes | (judged.keeps_rule & is_unmapped))
        raw = np.frombuffer(data, np.uint8).copy()
        offsets = np.append(
            signs[:, None] - np.arange(0, _SHORT_PIECE, SECTOR),
            SECTOR * np.flatnonzero(_begin_clean_pairs(raw) & is_unmapped),
        )
        offsets = np.unique(offsets[(offsets >= 0) & (offsets % self.unit == 0)])
        if not len(offsets):
            return []
        return [
            (place.offset, start + int(at))
            for place in breaks
            for at in offsets[place.probe(raw, offsets, _SHORT_PIECE) > 0]
        ]

    def _chunks(self, trace: Trace, offset: int, reach: Reach, among: SpanSet) -> Iterator[Span]:
        """The space around a break, nearest first."""
        here = cut(trace.spans, 0, offset)[-1][1]
        size = self._chunk_size
        if reach == Reach.NEAR:
            size = _NEAR_CLUSTERS * self.unit + 2 * BREAK_SPREAD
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
            if covered > (_FARTHEST if reach == Reach.FAR else _AROUND) or self.work.left <= 0:
                return
            covered += end - start
            self.work.left -= (end - start) // 16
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

    def _nominees(self, trace: Trace, breaks: list[Break], batch: list[Span]) -> Pairs:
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
            self.work.left -= len(free) * _GLANCE
            if len(free) > (kept := 8 + len(free) // 16):
                glances = place.probe(data, offsets[free], _GLANCE)
                free = free[np.argsort(-glances)[:kept]]
            scores = place.probe(data, offsets[free], _LOOK)
            self.work.left -= len(free) * min(_LOOK, place.reach // 3)
            best = np.argsort(-scores)[:_NOMINEES].tolist()
            least = max(0, place.standing / 2)
            found += [
                (scores[n], place.offset, int(targets[free[n]])) for n in best if scores[n] > least
            ]
            if place.standing < _NO_SEAM:  # a flip may have stopped the probe
                others = (at for at in likeliest if not any(a <= at < b for a, b in own))
                heads += [(place.offset, head) for head in islice(others, _MOST_HEADS)]
        return [pair[1:] for pair in heapq.nlargest(2 * _NOMINEES, found)] + heads


def _begin_clean_pairs(raw: NDArray[np.uint8]) -> NDArray[np.bool_]:
    """Per sector: whether it and the next hold no 0xFF, as one pair in 55 of noise does.

    Some scans go on for kilobytes without one, and so without any sign of being a scan.
    """
    is_clean = np.ones(-(-len(raw) // SECTOR) + 1, np.bool_)
    is_clean[np.flatnonzero(raw == 0xFF) // SECTOR] = is_clean[-1] = False
    return is_clean[:-1] & is_clean[1:]
