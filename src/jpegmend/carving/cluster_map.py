"""One pass over a volume's free space, which says what each stretch holds and where files begin."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from jpegmend.carving import sectors
from jpegmend.carving.formats import known
from jpegmend.carving.outline import PICTURE_START
from jpegmend.files import JPEG_SIGNATURE
from jpegmend.storage.damage import Span
from jpegmend.volumes.disk import SECTOR, as_sectors
from jpegmend.volumes.fat import lists_photos
from jpegmend.volumes.space import round_up
from jpegmend.volumes.span_set import SpanSet
from jpegmend.volumes.volume import Volume

BLOCK = 2**15  # what is no scan data is mapped in these, which keeps a large disk's map small

_CHUNK = 2**22  # fits a processor's cache
_MARGIN = 8 * SECTOR  # read around a chunk, so that a run is not judged by its last sector alone


@dataclass
class ClusterMap:
    """All lists ascend. It can be stored, and taken up again at `reached`."""

    reached: int = 0
    scans: list[Span] = field(default_factory=list)  # scan data, to the sector
    random: list[Span] = field(default_factory=list)  # noise, or compressed or encrypted data
    other: list[Span] = field(default_factory=list)  # neither of those, nor blank
    pictures: list[int] = field(default_factory=list)  # where a JPEG begins, at any byte
    files: list[int] = field(default_factory=list)  # sectors that begin another known format
    listings: list[int] = field(default_factory=list)  # sectors of FAT folders

    def complete(self, volume: Volume, space: SpanSet, on_progress: Callable[[int], None]) -> None:
        for start, end in space.after(self.reached):
            offset = max(self.reached, start - start % SECTOR)
            while offset < end:
                stop = min(round_up(offset + 1, _CHUNK), round_up(end, SECTOR))
                self._add(volume, offset, stop)
                self.reached = offset = stop
                on_progress(self.reached)
        self.reached = max(self.reached, round_up(volume.size, SECTOR))
        on_progress(self.reached)

    def _add(self, volume: Volume, start: int, end: int) -> None:
        before = min(start, _MARGIN)
        data = volume.read(start - before, before + end - start + _MARGIN)
        own = slice(before // SECTOR, (before + end - start) // SECTOR)
        rows = as_sectors(data)[own]
        if not (rows[0, 0] or rows.view(np.uint64)[:, 0].any()):  # as most of a sparse image
            return
        judged = sectors.classify(data)
        kinds, opens, heads = judged.kinds[own], judged.opens[own], judged.heads[own]
        _extend(self.scans, sectors.runs_of(kinds == sectors.SCAN, SECTOR, start))
        self._add_blocks(kinds, start)
        for at in (SECTOR * np.flatnonzero(opens)).tolist():
            window = data[before + at : before + at + SECTOR + len(JPEG_SIGNATURE)]
            found = {each.start() for each in PICTURE_START.finditer(window)}
            found |= {0} if window.startswith(JPEG_SIGNATURE) else set()  # a flip may follow
            self.pictures += [start + at + offset for offset in sorted(found)]
        for number in np.flatnonzero(known.may_begin_file(heads)).tolist():
            head = rows[number, : known.HEAD_SIZE].tobytes()
            if known.is_saved(head) or known.unsaved_kind(head):
                self.files.append(start + SECTOR * number)
        # A folder's sectors hold many zeros.
        orderly = np.flatnonzero(kinds == sectors.OTHER)
        if len(orderly := orderly[(rows[orderly, :64] == 0).sum(axis=1) > 3]):
            self.listings += (start + SECTOR * orderly[lists_photos(rows[orderly])]).tolist()

    def _add_blocks(self, kinds: NDArray[np.uint8], start: int) -> None:
        """Each whole block goes by the majority of its sectors."""
        per_block, skipped = BLOCK // SECTOR, -start % BLOCK // SECTOR
        count = max(0, len(kinds) - skipped) // per_block
        blocks = kinds[skipped : skipped + count * per_block].reshape(count, per_block)
        random, other = (_count(blocks == kind) for kind in (sectors.RANDOM, sectors.OTHER))
        is_data, first = 2 * (random + other) >= per_block, start + SECTOR * skipped
        _extend(self.random, sectors.runs_of(is_data & (random >= other), BLOCK, first))
        _extend(self.other, sectors.runs_of(is_data & (random < other), BLOCK, first))


def _count(rows: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Eight at a time, which is several times as fast as a plain sum."""
    return np.asarray(np.bitwise_count(rows.view(np.uint64)).sum(axis=1))


def _extend(spans: list[Span], later: list[Span]) -> None:
    if spans and later and spans[-1][1] == later[0][0]:
        later[0] = spans.pop()[0], later[0][1]
    spans += later
