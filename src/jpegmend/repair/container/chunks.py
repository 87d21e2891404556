"""Every byte of the photo is there, but some stand twice, in a wrong order or among others.

Each function only proposes. A proposal is kept if the file that it gives is intact.
"""

import re
from collections.abc import Callable, Iterator

import numpy as np

from jpegmend.jpeg.assemble import Plan
from jpegmend.jpeg.dead_runs import dead_runs
from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.layout import Layout, find_coded_data
from jpegmend.jpeg.markers import END_OF_IMAGE, START_OF_IMAGE
from jpegmend.repair import limits
from jpegmend.repair.container.anchors import equal_length, find_anchors
from jpegmend.repair.container.height import with_height_of_scan
from jpegmend.repair.container.joins import SECTOR, other_orders
from jpegmend.repair.container.trailer import missing_end_marker
from jpegmend.repair.faults import Fault, counted
from jpegmend.repair.model.probe import fills_its_frame
from jpegmend.repair.model.reader import CIPHER_BLOCK
from jpegmend.repair.thresholds.container import CHUNKS
from jpegmend.storage.damage import Span, remove

Proposal = tuple[bytes, Fault]

_MOST_REPEATS = 4
_MOST_INSERTED_FILES = 4
_PADDING = re.compile(rb"\x00*|\xff*")


def rearrangements(
    data: bytes,
    layout: Layout,
    missing_mcus: int,
    is_explained: bool,
    damaged: Callable[[], list[Span]],
) -> Iterator[Proposal]:
    """Of a damaged file, the cheapest first.

    `missing_mcus` is what its main picture lacks, and `damaged` finds the places in its scan.
    The damage `is_explained` if all between its cuts and dead runs keeps the rules.
    """
    proposals = _proposals(data, layout, missing_mcus > CHUNKS.lost_at_joins, is_explained, damaged)
    return (proposal for proposal in proposals if fills_its_frame(proposal[0]))


def _proposals(
    data: bytes,
    layout: Layout,
    is_short: bool,
    is_explained: bool,
    damaged: Callable[[], list[Span]],
) -> Iterator[Proposal]:
    if not is_explained:
        yield from with_height_of_scan(data, layout)
    yield from _without_inserted_file(data, layout)
    yield from _with_first_chunk_first(data, layout.start)
    try:
        header = parse_header(data)
    except JpegError:
        header = None
    is_interrupted = header and any(p.start > header.scan_start for p in layout.embedded)
    if is_short and (is_explained or not (is_interrupted or _has_inner_end(data, layout))):
        return
    yield from _without_repeats(data)
    if not header or not Plan.of_readable(header) or limits.is_too_short(header.frame, len(data)):
        return
    if not is_short and (at := missing_end_marker(data, header)):
        fault = Fault(
            "end-marker-missing",
            "the end marker before the trailer is missing",
            "put back",
            spans=[(at, at)],
        )
        yield data[:at] + END_OF_IMAGE + data[at:], fault
    end, places = data.rfind(END_OF_IMAGE) + 2, [] if is_short else damaged()
    dead = [dead_runs(data, start, stop) for start, stop in places]
    if dead and all(dead):  # they explain the damage, so no other order is sought
        yield from _without_dead_sectors(data, [run for runs in dead for run in runs])
    elif end > header.scan_start + 2 * SECTOR and (is_short or _lie_at_joins(places)):
        yield from (_in_order(data, order) for order in other_orders(data, header, end))


def _without_dead_sectors(data: bytes, runs: list[Span]) -> Iterator[Proposal]:
    edges = [0]
    for start, end in runs:  # a run's ends may lie a few bytes off its sectors'
        first, last = -(-(start - CIPHER_BLOCK) // SECTOR), (end + CIPHER_BLOCK) // SECTOR
        edges += [first * SECTOR, last * SECTOR] if first < last else []
    if len(edges) > 1:
        yield _in_order(data, list(zip(edges[::2], [*edges[1::2], len(data)], strict=True)))


def _lie_at_joins(spans: list[Span]) -> bool:
    """Flips fall anywhere, and wrong joins at the start of a sector."""
    hits = sum(
        (start - CHUNKS.join_slack) // SECTOR < (end + CIPHER_BLOCK) // SECTOR
        for start, end in spans
    )
    return hits >= len(spans) * (0.5 if len(spans) <= CHUNKS.few_places else 0.7)


def _has_inner_end(data: bytes, layout: Layout) -> bool:
    """Whether picture data goes on after a long stretch of something else."""
    main = layout.main
    if main is None or not (own := find_coded_data(data, main.data_start, main.limit)):
        return False
    before = find_coded_data(data, main.data_start, own[0])
    return bool(before or find_coded_data(data, own[1], main.limit))


def _without_inserted_file(data: bytes, layout: Layout) -> Iterator[Proposal]:
    images = [image for image in (layout.main, *layout.embedded) if image and image.start]
    inner = [
        image
        for image in images
        if data.startswith(START_OF_IMAGE, image.start)
        and find_coded_data(data, image.end, image.limit)
    ]
    for image in inner[:_MOST_INSERTED_FILES]:
        padding = _PADDING.match(data, image.end)
        padded = padding.end() if padding else image.end
        whole_sectors = image.start + (padded - image.start) // SECTOR * SECTOR
        for end in dict.fromkeys([max(whole_sectors, image.end), image.end, padded]):
            cause = f"another file of {counted(end - image.start, 'byte')} lies inside the photo"
            span = image.start, end
            yield remove(data, span).data, Fault("file-inside", cause, "taken out", spans=[span])


def _with_first_chunk_first(data: bytes, start: int) -> Iterator[Proposal]:
    """The header lies at `start`, behind picture data with which it may have changed places."""
    if start % SECTOR or not find_coded_data(data, 0, start):
        return
    for size in (start // parts for parts in range(1, 17) if start % (parts * SECTOR) == 0):
        pieces = [(start, start + size), (size, start), (0, size), (start + size, len(data))]
        if start + size < len(data):
            yield _in_order(data, [(a, b) for a, b in pieces if a < b])


def _without_repeats(data: bytes) -> Iterator[Proposal]:
    words, offsets = find_anchors(data)
    again = np.flatnonzero(words[1:] == words[:-1])
    distances = offsets[again + 1] - offsets[again]
    values, counts = np.unique(distances[distances >= CHUNKS.shortest_repeat], return_counts=True)
    raw = np.frombuffer(data, np.uint8)
    doubled: list[Span] = []
    for distance in values[np.argsort(-counts)[:_MOST_REPEATS]].tolist():
        places = np.sort(offsets[again[distances == distance]])
        while len(places) > 2 and len(doubled) < 4 * _MOST_REPEATS:
            at = int(places[len(places) // 2])
            start = at - equal_length(raw[:at][::-1], raw[: at + distance][::-1])
            end = at + equal_length(raw[at:], raw[at + distance :])
            if end - start < distance:
                if end - start >= CHUNKS.shortest_repeat:
                    yield from _without_either(data, (start, end), distance)
                break
            doubled.append((start, start + (end - start) // distance * distance))
            places = places[(places < start) | (places >= end)]
    spans: list[Span] = []
    for span in sorted(doubled):
        spans += [span] * (not spans or spans[-1][1] <= span[0])
    # The picture itself may repeat, too.
    for chosen in dict.fromkeys([tuple(spans), *((span,) for span in doubled[:_MOST_REPEATS])]):
        if chosen:
            yield _without(data, *chosen)


def _without_either(data: bytes, first: Span, distance: int) -> Iterator[Proposal]:
    """Bytes beside a chunk may be equal by chance."""
    in_sectors = -(-first[0] // SECTOR) * SECTOR, first[1] // SECTOR * SECTOR
    for start, end in dict.fromkeys([in_sectors, first] if distance % SECTOR == 0 else [first]):
        if start < end:
            yield _without(data, (start + distance, end + distance))
            yield _without(data, (start, end))


def _without(data: bytes, *spans: Span) -> Proposal:
    cause = f"{counted(sum(end - start for start, end in spans), 'byte')} stand twice"
    return remove(data, *spans).data, Fault("chunk-twice", cause, "taken out", spans=spans)


def _in_order(data: bytes, order: list[Span]) -> Proposal:
    joined = b"".join(data[start:end] for start, end in order)
    edges = [0, *(edge for span in sorted(order) for edge in span), len(data)]
    skipped = [(a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if a < b]
    if order == sorted(order):
        cause = f"{counted(len(data) - len(joined), 'byte')} of other data lie inside the photo"
        return joined, Fault("data-inside", cause, "taken out", spans=skipped)
    moved = [span for span, due in zip(order, sorted(order), strict=True) if span != due]
    return joined, Fault(
        "chunks-swapped", "chunks stand in the wrong order", "put in place", spans=moved + skipped
    )
