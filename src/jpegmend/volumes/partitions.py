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
from jpegmend.volumes.volume import NOWHERE, Volume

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
    found, headers = _search(disk, confirmed, on_progress)
    known = SpanSet([*confirmed, *found])
    unknown = [span for span in listed if span[0] not in known]
    # LUKS2's spare header may be all that shows what a partition is.
    headers -= {start for start, _ in unknown}
    # A partition in whose midst a volume begins is a table's mistake.
    starts = {*headers, *(start for start, _ in found)}
    unknown = [(start, end) for start, end in unknown if not any(start < at < end for at in starts)]
    # A header states no size. Its volume ended, at the latest, where the next lost one begins.
    covered = [
        (at, min([disk.size, *(end for end in starts if end > at)])) for at in sorted(headers)
    ]
    findings = _table_findings(disk, table)
    for span in sorted([*found, *covered]):
        message = f"a volume that no partition table names begins at byte {span[0]:,}"
        findings.append(note("partition-table", message, span))
    return Layout(*_named(disk, _apart([*unknown, *confirmed, *found]), covered), findings)


def _search(
    disk: Disk, confirmed: list[Span], on_progress: OnProgress
) -> tuple[list[Span], set[int]]:
    """The file systems that no table names, and where such encrypted volumes begin."""
    found, headers = [], set()
    claimed = SpanSet(_used_part(disk, span) for span in confirmed)
    for start, end in claimed.without(0, disk.size):
        for offset, system in find_volumes(disk, start, end, on_progress):
            if system is None:
                headers.add(offset)
            elif offset + system.size <= end or end == disk.size:  # or a later one replaced it
                found.append((offset, min(end, round_up(offset + system.size, SECTOR))))
    for start, end in [*confirmed, *found]:
        if not has_encryption_header(volume := Volume(disk, start, end - start)):
            headers.update(find_covered_volumes(volume, on_progress))
    return found, headers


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


def _apart(spans: list[Span]) -> list[Span]:
    """Each ends, at the latest, where the next begins."""
    ordered = sorted(dict(spans).items())
    limits = [*(start for start, _ in ordered[1:]), NOWHERE]
    return [(start, min(end, limit)) for (start, end), limit in zip(ordered, limits, strict=False)]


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
