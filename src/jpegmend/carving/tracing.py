"""A photo's scan along one guess at its fragments: does it end as it should, and where not?"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.carving import seams
from jpegmend.carving.outline import scan_goes_on
from jpegmend.carving.reading import (
    Mcus,
    Reader,
    make_reader,
    read_mcus,
    room_for_bytes,
    room_for_mcus,
)
from jpegmend.jpeg.header import Header
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.space import Spans, round_up

MCU_WORK = 40  # following an MCU takes as long as reading so many bytes
BREAK_SPREAD = 3072  # how far from where it shows a break may lie

_ANY_ERRORS = 2**31
_QUIET_BYTES = 1024  # between two upsets that are not one
_LONGEST_AFTER_A_FLIP = 6144
_FEW_UPSETS = 4
_CLEAN_MCUS = 8  # before a true end marker
_MOST_SUSPECTS = 6  # of each kind
# Among flips, 1 seam in 500 had a share under 0.47, and each of 189 breaks had one under 0.28.
_WEAK_SHARE, _CRACK_SHARE, _FOREIGN_SHARE = 0.6, 0.35, 0.2
_MOST_WEAK_SEAMS = 64
_MISCOUNT, _MISCOUNT_PER_UPSET = 24, 4  # in MCUs: most flips add one or two
_DRIFT_PER_UPSET = 12  # in MCUs


class Reach(IntEnum):
    """How far from a break its continuation is looked for."""

    NEAR = 0
    AROUND = 1
    FAR = 2


class CodedPhoto(NamedTuple):
    header: Header
    start: int  # in the file
    reader: Reader
    mcu_count: int
    is_headless: bool = False  # if it begins anywhere in a scan, so `mcu_count` is only a bound

    @classmethod
    def of(cls, header: Header, start: int) -> "CodedPhoto":
        return cls(header, start, make_reader(header), header.frame.mcu_count)

    @property
    def columns(self) -> int:
        return self.header.frame.mcu_columns

    def dead_sector(self, data: bytes, first: int) -> int:
        """Where the first blank sector from `first` on begins, or else the data's end.

        Under tables that were fitted to a plain picture, zeros are empty blocks, and no damage.
        """
        is_plain = not any(table.symbols[:1].strip(b"\0") for table in self.header.coding_tables())
        sectors = np.frombuffer(data, np.uint64, len(data) // SECTOR * SECTOR // 8)
        sectors = sectors.reshape(-1, SECTOR // 8)[round_up(first, SECTOR) // SECTOR :]
        is_dead = (~sectors.min(axis=1) == 0) | ((sectors.max(axis=1) == 0) & (not is_plain))
        dead = np.flatnonzero(is_dead)
        return round_up(first, SECTOR) + SECTOR * int(dead[0]) if len(dead) else len(data)

    def read(self, data: bytes, mcus: Mcus, due: int, most_errors: int = _ANY_ERRORS) -> Mcus:
        """`mcus`, filled and cut to those that were read."""
        raw, work = np.frombuffer(data, np.uint8).copy(), room_for_bytes(len(data))
        count = read_mcus(raw, self.reader, due, most_errors, work, mcus)
        rows = slice(count + 1)
        bookkeeping = mcus.places[rows], mcus.phases[rows], mcus.broken[rows], mcus.closings[rows]
        return Mcus(*bookkeeping, mcus.edges[:, :count], mcus.sums)

    def is_sound(self, data: bytes) -> bool:
        """Whether the file's scan keeps every rule, and ends after just its count of MCUs."""
        if self.mcu_count > 4 * len(data):  # a block takes at least two bits
            return False
        room = room_for_mcus(self.reader, self.mcu_count, edges=False)
        return _is_sound(self.read(data[self.start :], room, self.mcu_count, 0), self.mcu_count)


class Upset(NamedTuple):
    """A stretch of MCUs that break a rule or don't go on from the row above."""

    first: int
    last: int
    lost: int  # how many of them fit nothing


@dataclass
class Trace:
    scan: CodedPhoto
    spans: Spans
    data: bytes
    mcus: Mcus
    trust: NDArray[np.float32]
    unit: int  # the size of a cluster

    @classmethod
    def along(
        cls,
        scan: CodedPhoto,
        spans: Spans,
        data: bytes,
        trust: NDArray[np.float32] | None = None,
        unit: int = SECTOR,
    ) -> "Trace":
        capacity = min(scan.mcu_count + scan.mcu_count // 8 + 256, 4 * len(data))
        mcus = scan.read(data[scan.start :], room_for_mcus(scan.reader, capacity), scan.mcu_count)
        if trust is None:
            trust = seams.estimate_trust(mcus.edges, scan.columns)
        return cls(scan, spans, data, mcus, trust, unit)

    @property
    def count(self) -> int:
        return self.mcus.edges.shape[1]

    @property
    def is_sound(self) -> bool:
        return _is_sound(self.mcus, self.scan.mcu_count)

    def offset_of(self, mcu: int) -> int:
        return self.scan.start + int(self.mcus.places[min(mcu, self.count)]) // 8

    def mcu_at(self, offset: int) -> int:
        """The last one that begins before this byte of the file."""
        places = self.mcus.places
        return max(0, int(places.searchsorted(8 * (offset - self.scan.start))) - 1)

    @cached_property
    def _track(self) -> seams.Track:
        tops, bottoms = self.mcus.edges
        return seams.follow_rows(tops, bottoms, self.mcus.broken, self.scan.columns, self.trust)

    @property
    def states(self) -> NDArray[np.int64]:
        return self._track.states

    def drift_before(self, mcu: int) -> int:
        """By how many MCUs flips may have put the count out."""
        earlier = self.offset_of(mcu) - BREAK_SPREAD
        return _DRIFT_PER_UPSET * sum(self.offset_of(each.first) < earlier for each in self.upsets)

    @cached_property
    def closing(self) -> int | None:
        """The MCU before which the picture ends, if about the right number come before it."""
        closings = np.flatnonzero(self.mcus.closings)
        if not len(closings):
            return None
        if self.scan.is_headless:
            return self._first_clean_closing
        nearest = int(closings[np.abs(closings - self.scan.mcu_count).argmin()])
        upsets = sum(upset.first < nearest for upset in self._upsets_before(nearest))
        allowed = min(_MISCOUNT + _MISCOUNT_PER_UPSET * upsets, self.scan.mcu_count // 16)
        return nearest if abs(nearest - self.scan.mcu_count) <= allowed else None

    @cached_property
    def _first_clean_closing(self) -> int | None:
        """Damage fakes end markers, but behind broken MCUs, or lost ones with more to come."""
        for at in np.flatnonzero(self.mcus.closings[1:]).tolist():
            last = slice(max(0, at + 1 - _CLEAN_MCUS), at + 1)
            end = self.scan.start + int(self.mcus.closings[at + 1])
            is_lost = (self.states[last] == seams.LOST).any()
            if not (self.mcus.broken[last].any() or (is_lost and scan_goes_on(self.data, end))):
                return at + 1
        return None

    @property
    def end(self) -> int | None:
        """In the file, after the end-of-image marker."""
        if self.closing is None:
            return None
        return self.scan.start + int(self.mcus.closings[self.closing])

    @cached_property
    def upsets(self) -> list[Upset]:
        """Where the data runs out is one, too."""
        if self.closing is not None:
            return self._upsets_before(self.closing)
        return [*self._upsets_before(self.count), Upset(self.count, self.count, self.scan.columns)]

    @property
    def is_unbroken(self) -> bool:
        """Whether it ends as it should, with nothing worse than flips on the way."""
        if self.closing is None or self.is_sound:
            return self.closing is not None
        return not self.cracks and not any(map(self.is_long, self.upsets))

    @cached_property
    def has_flips(self) -> bool:
        """Whether it stumbles here and there, with the picture going on behind."""
        short = [each for each in self.upsets if not self.is_long(each)]
        return len(short) > 1 or any(self.mcus.broken[a : b + 1].any() for a, b, _ in short)

    @property
    def is_beyond_doubt(self) -> bool:
        """Among few upsets one may be a join that is nearly right. Many are flips."""
        return self.is_sound or (self.is_unbroken and len(self.upsets) >= _FEW_UPSETS)

    @property
    def merit(self) -> tuple[int, float]:
        """Of two traces of one photo, the greater is the better."""
        if self.closing is None:
            long = next(upset for upset in self.upsets if self.is_long(upset))
            return 0, min(long.first, self.scan.mcu_count, *map(self.mcu_at, self._foreign_seams))
        miscount = abs(self.closing - self.scan.mcu_count) / _DRIFT_PER_UPSET
        miscount *= not self.scan.is_headless
        return 1 + self.is_unbroken + self.is_sound, -len(
            self.upsets
        ) - miscount - _FEW_UPSETS * len(self.cracks)

    def suspects(self, settled: int) -> Iterator[tuple[int, Reach]]:
        """Where a break may show after `settled`, likeliest first, and how far to search."""
        upsets = [each for each in self.upsets if self._shown(each) > settled]
        long = [self._shown(each) for each in upsets if self.is_long(each)][:_MOST_SUSPECTS]
        short = [each for each in upsets if not self.is_long(each)]
        limit = long[0] if long and self.closing is None else len(self.data)
        short = [each for each in short if self._shown(each) < limit]
        short.sort(key=lambda each: (each.lost, each.last - each.first), reverse=True)
        weak = self.weak_seams(_WEAK_SHARE) if self.closing is None or self.cracks else []
        weak = [offset for offset in weak if settled < offset < limit][:_MOST_SUSPECTS]
        # In the file's order: behind a break, a later one would lead on through another photo.
        first = [(at, Reach.FAR) for at in self.cracks if settled < at < limit][:_MOST_SUSPECTS]
        if 0 < len(short) < _FEW_UPSETS:
            first += [(shown, Reach.AROUND) for shown in [*map(self._shown, short), *weak]]
        yield from sorted(first)
        yield from ((shown, Reach.FAR) for shown in long[:1])
        if long[:1] == [len(self.data)]:
            yield len(self.data) - 1, Reach.FAR
        elif long:  # in a picture with faint seams, an upset may begin well before its cause
            yield from ((shown, Reach.FAR) for shown in self._first_error(long[0]))
        yield from ((shown, Reach.FAR) for shown in weak)
        for each in short[:_MOST_SUSPECTS]:
            yield self._shown(each), Reach.NEAR if self.is_unbroken else Reach.FAR
        yield from ((shown, Reach.FAR) for shown in long[1:])

    def _shown(self, upset: Upset) -> int:
        return len(self.data) if upset.first == self.count else self.offset_of(upset.first)

    def _first_error(self, offset: int) -> list[int]:
        first = self.mcu_at(offset)
        errors = np.flatnonzero(self.mcus.broken[first : first + 2 * self.scan.columns])
        return [self.offset_of(first + int(error)) for error in errors[:1]]

    @cached_property
    def _shares(self) -> dict[int, float]:
        """For each end of a cluster, how well the rows meet there, over how well those around do.

        Another photo of the same camera may fit well enough to cause no long upset.
        """
        columns, last = self.scan.columns, self.closing or self.count
        offsets = np.arange(self.unit, len(self.data), self.unit)
        firsts = self.mcus.places.searchsorted(8 * (offsets - self.scan.start))
        is_inside = (firsts >= columns) & (firsts + columns <= last)
        offsets, firsts = offsets[is_inside], firsts[is_inside]
        changes = np.diff(self.states, prepend=seams.ALIGNED) != 0
        totals = np.append(0, np.cumsum(self._track.gains - changes * seams.CHANGE_COST / 2))
        rows = totals[columns:] - totals[: max(0, len(totals) - columns)]
        has_above, has_below = firsts >= 2 * columns, firsts + 2 * columns <= last
        around = has_above * rows[firsts - columns] + has_below * rows[firsts + columns * has_below]
        usual = np.abs(around) / np.maximum(1, 1 * has_above + has_below)
        shares = (rows[firsts] + seams.CHANGE_COST) / (usual + seams.CHANGE_COST)
        return dict(zip(offsets.tolist(), shares.tolist(), strict=True))

    def weak_seams(self, share: float) -> list[int]:
        """Ends of clusters at which the rows meet worse than this, one for a row, weakest first."""
        weak: list[int] = []
        for offset in sorted(
            (at for at, own in self._shares.items() if own < share), key=self._shares.__getitem__
        ):
            mcu = self.mcu_at(offset)
            if all(abs(mcu - self.mcu_at(other)) > self.scan.columns / 2 for other in weak):
                weak.append(offset)
            if len(weak) == _MOST_WEAK_SEAMS:
                break
        return weak

    @cached_property
    def cracks(self) -> list[int]:
        """Seams so weak that a flip seldom explains them, in the file's order."""
        return [] if self.is_sound else sorted(self.weak_seams(_CRACK_SHARE))

    @property
    def _foreign_seams(self) -> list[int]:
        return [offset for offset in self.cracks if self._shares[offset] < _FOREIGN_SHARE]

    @cached_property
    def followed(self) -> int:
        """In the file, the end of what is this picture's. It stops at a dead page too."""
        closed = self._first_clean_closing
        last = closed or self.count
        ends = [self.scan.dead_sector(self.data, self.scan.start), *self._foreign_seams]
        for upset in self.upsets:
            errors = self.mcus.broken[upset.first : upset.last + 1].sum()
            is_foreign = errors >= _FEW_UPSETS or upset.lost >= 0.9 * self.scan.columns
            if upset.first < last and self.is_long(upset) and is_foreign:
                ends.append((self.offset_of(upset.first) + SECTOR // 4) // SECTOR * SECTOR)
        if closed:
            return min(*ends, self.scan.start + int(self.mcus.closings[last]))
        return min(*ends, len(self.data[: self.offset_of(last) + SECTOR].rstrip(b"\0")))

    @property
    def is_closed(self) -> bool:
        """Whether `followed` ends with an end marker, whatever the count of MCUs."""
        closed = self._first_clean_closing
        return bool(closed and self.followed == self.scan.start + self.mcus.closings[closed])

    @cached_property
    def followed_mcus(self) -> int:
        return (self._first_clean_closing or 0) if self.is_closed else self.mcu_at(self.followed)

    @property
    def reads_well(self) -> bool:
        """Whether what was followed breaks no more rules than flips do."""
        errors = self.mcus.broken[: self.followed_mcus].sum()
        return bool(errors <= _FEW_UPSETS + (self.followed - self.scan.start) / _QUIET_BYTES / 2)

    @property
    def begins_well(self) -> bool:
        """Whether the picture can be followed from its first row into the second."""
        return self.followed_mcus > 1.5 * self.scan.columns and self.reads_well

    def levels(self, mcus: slice) -> NDArray[np.float64]:
        """[component, MCU]: the level along the top edge, from an unknown base."""
        terms = self.scan.reader.terms[0]
        components = self.scan.reader.coding.slot_components
        firsts = (terms[(components == each) & (terms >= 0)] for each in np.unique(components))
        return np.cumsum(
            [self.mcus.edges[0, mcus][:, each].sum(axis=1) for each in firsts], 1, float
        )

    @property
    def seam_score(self) -> float:
        """How well its rows meet, in nats for each MCU. About 0 if the width is not the scan's."""
        # Shifted rows count only for a part: flips shift some, and another width all.
        is_aligned = self.states == seams.ALIGNED
        return float(self._track.gains.mean() * is_aligned.mean()) if self.count else 0.0

    def lost_bytes(self, upset: Upset) -> int:
        return self.offset_of(upset.first + upset.lost) - self.offset_of(upset.first)

    def is_long(self, upset: Upset) -> bool:
        """Too long for a flip. Another photo's data fits nothing for a row, and then itself."""
        is_half_a_row = upset.lost >= self.scan.columns / 2
        return is_half_a_row or self.lost_bytes(upset) >= _LONGEST_AFTER_A_FLIP

    def _upsets_before(self, end: int) -> list[Upset]:
        states = self.states[:end]
        lost = states == seams.LOST
        # One row after a shift began it ends, and nothing has happened there.
        shifted = (np.diff(states, prepend=seams.ALIGNED) != 0) & (states != seams.ALIGNED)
        odd = np.flatnonzero(
            lost | shifted | self.mcus.broken[:end] | (self.mcus.closings[:end] > 0)
        )
        gaps = np.diff(self.mcus.places[odd]) > 8 * _QUIET_BYTES
        groups = np.split(odd, np.flatnonzero(gaps) + 1) if len(odd) else []
        return [Upset(int(each[0]), int(each[-1]), int(lost[each].sum())) for each in groups]


def _is_sound(mcus: Mcus, mcu_count: int) -> bool:
    closings = np.flatnonzero(mcus.closings).tolist()
    return closings == [mcu_count] and not mcus.broken.any()
