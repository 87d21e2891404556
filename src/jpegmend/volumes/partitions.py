"""Dividing a disk into its partitions and the space between them.

A table can be damaged, stale or lost, so it is believed only as far as the volumes bear it out.
"""

from typing import NamedTuple

from jpegmend.storage.damage import Span
from jpegmend.volumes.disk import SECTOR, Disk
from jpegmend.volumes.findings import Finding, note
from jpegmend.volumes.lost import OnProgress, find_covered_volumes, find_volumes
from jpegmend.volumes.signatures import ISO_DESCRIPTORS, identify
from jpegmend.volumes.sleuthkit import open_file_system
from jpegmend.volumes.space import round_up
from jpegmend.volumes.span_set import SpanSet
from jpegmend.volumes.tables import Table, read_table
from jpegmend.volumes.unlock import has_encryption_header
from jpegmend.volumes.volume import Volume

UNPARTITIONED = "unpartitioned"


class Layout(NamedTuple):
    volumes: list[Volume]  # every byte of the disk is in one of them
    covered: list[Volume]  # encrypted ones that no table names, which lie under the others
    findings: list[Finding]


def divide(disk: Disk) -> list[Volume]:
    return lay_out(disk, lambda *_: None).volumes


def is_gap(volume: Volume) -> bool:
    return volume.name.startswith(UNPARTITIONED)


def lay_out(disk: Disk, on_progress: OnProgress) -> Layout:
    table = _table_to_use(disk)
    listed = [(start, min(end, disk.size)) for start, end in table.spans if start < disk.size]
    confirmed = _confirmed(disk, listed)
    claimed = SpanSet(_used_part(disk, span) for span in confirmed)
    found, encrypted = [], set()
    for start, end in claimed.without(0, disk.size):
        for offset, system in find_volumes(disk, start, end, on_progress):
            if system is None:
                encrypted.add(offset)
            elif offset + system.size <= end or end == disk.size:  # or a later one replaced it
                found.append((offset, min(end, round_up(offset + system.size, SECTOR))))
    spans = _merged(listed, confirmed, found)
    for start, end in [*confirmed, *found]:
        if not has_encryption_header(volume := Volume(disk, start, end - start)):
            encrypted.update(find_covered_volumes(volume, on_progress))
    # A header's spare copy may be all that shows what a partition is.
    encrypted -= {span[0] for span in spans if span not in found and not _begins(disk, *span)}
    # It has no size, and can only have ended where the next volume that is as old begins.
    ends = sorted({*encrypted, *(start for start, _ in found), disk.size})
    covered = [(start, next(end for end in ends if end > start)) for start in sorted(encrypted)]
    if covered and not _begins(disk, 0, disk.size):
        spans = [span for span in spans if span != (0, disk.size)]
    findings = _table_findings(disk, table) + [
        note(
            "partition-table",
            f"a volume that no partition table names begins at byte {start:,}",
            (start, end),
        )
        for start, end in sorted([*found, *covered])
    ]
    return Layout(*_named(disk, spans, covered), findings)


def _begins(disk: Disk, start: int, end: int) -> bool:
    """Whether a file system or an encrypted volume begins there."""
    volume = Volume(disk, start, min(end, disk.size) - start)
    if volume.size <= 0:
        return False
    return bool(has_encryption_header(volume) or identify(volume) or open_file_system(volume))


def _table_to_use(disk: Disk) -> Table:
    """A disk that is one volume gets a table of one partition."""
    whole = Volume(disk, 0, disk.size)
    table = read_table(whole, lambda start: _begins(disk, start, disk.size))
    one = Table([(0, disk.size)])
    if table is None or not table.spans or table.spans[0][0] == 0:
        return one._replace(remark=table.remark if table else "")
    system, is_encrypted = identify(whole), has_encryption_header(whole)
    if table.is_backup and (system or is_encrypted):
        return one
    if system and system.name == "ISO 9660" and table.spans[0][0] <= 2 * ISO_DESCRIPTORS:
        return one  # a hybrid, whose partitions are other views of the same files
    # A boot sector's code can look like a table, and a table may be written into a boot sector.
    if is_encrypted or (system and system.boot == 0):
        return table if any(_begins(disk, *span) for span in table.spans) else one
    return table


def _confirmed(disk: Disk, listed: list[Span]) -> list[Span]:
    """The partitions at whose start a volume begins, as long as that says it is, if it can be."""
    begun = dict(span for span in listed if _begins(disk, *span))
    limits = [*list(begun)[1:], disk.size]
    return [
        (start, min(limit, max(end, start + _stated_size(disk, (start, end)))))
        for (start, end), limit in zip(begun.items(), limits, strict=False)
    ]


def _stated_size(disk: Disk, span: Span) -> int:
    volume = Volume(disk, span[0], span[1] - span[0])
    system = None if has_encryption_header(volume) else identify(volume)
    return round_up(system.size, SECTOR) if system else 0


def _used_part(disk: Disk, span: Span) -> Span:
    start, end = span
    return start, min(end, start + (_stated_size(disk, span) or end))


def _merged(listed: list[Span], confirmed: list[Span], found: list[Span]) -> list[Span]:
    """No two overlap. A partition that holds nothing known gives way to those that do."""
    known = SpanSet([*confirmed, *found])
    begun = {start for start, _ in confirmed}
    ends = dict(span for span in listed if span[0] not in known and span[0] not in begun)
    if found and listed[0][0] == 0:  # what lies before them is no volume of its own
        ends.pop(0, None)
    ends |= dict([*confirmed, *found])
    starts = sorted(ends)
    limits = [*starts[1:], *(ends[start] for start in starts[-1:])]
    return [(start, min(ends[start], limit)) for start, limit in zip(starts, limits, strict=True)]


def _named(disk: Disk, spans: list[Span], covered: list[Span]) -> tuple[list[Volume], list[Volume]]:
    names = iter(f"partition-{number}" for number in range(1, len(spans) + len(covered) + 1))
    volumes = [
        Volume(disk, start, end - start, "" if (start, end) == (0, disk.size) else next(names))
        for start, end in spans
    ]
    volumes += [
        Volume(disk, start, end - start, f"{UNPARTITIONED}-{start // SECTOR}")
        for start, end in SpanSet(spans).without(0, disk.size)
    ]
    under = [Volume(disk, start, end - start, next(names)) for start, end in covered]
    return sorted(volumes, key=lambda volume: volume.start), under


def _table_findings(disk: Disk, table: Table) -> list[Finding]:
    findings = [note("partition-table", table.remark)] if table.remark else []
    if beyond := [(max(start, disk.size), end) for start, end in table.spans if end > disk.size]:
        absent = sum(start >= disk.size for start, _ in table.spans)
        message = (
            f"the image is shorter than its partition table says: it has {disk.size:,} of "
            f"{max(end for _, end in beyond):,} bytes"
            + (f", and {absent} of the partitions lie wholly beyond its end" if absent else "")
            + ". Copy the disk again, or give all parts of the image"
        )
        findings.append(Finding("short-image", message, tuple(beyond)))
    return findings
