"""Several copies' way to one file, which is then repaired like any other."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from jpegmend.jpeg.errors import JpegError
from jpegmend.repair.container.copies import Merged, merge_copies, refuse_different_photos
from jpegmend.repair.container.encodings import decode_text
from jpegmend.repair.faults import Fault, counted
from jpegmend.repair.judgement import add_faults
from jpegmend.repair.photo import check_photo
from jpegmend.report import CopyShare, Report
from jpegmend.storage.ciphers import NO_CIPHER, SectorCipher


def merge_photo(
    copies: Sequence[bytes], names: Sequence[str], disk: SectorCipher, max_pixels: int
) -> Merged:
    """Raises JpegError for copies of different photos."""

    @lru_cache(len(copies) + 1)
    def damage(data: bytes) -> float:
        try:
            report = check_photo(data, max_pixels)
        except JpegError:
            return np.inf
        spans = report.get("damaged_bytes", [])
        return (report["status"] != "intact") + sum(end - start for start, end in spans)

    copies = [_decoded(copy) for copy in copies]
    refuse_different_photos(copies, names, damage)
    if len(set(copies)) == 1 or not (voted := _stored_majority(copies, disk)):
        return merge_copies(copies, damage)
    merged = merge_copies([*copies, voted], damage)
    *sources, by_vote = merged.sources
    return merged._replace(sources=[sorted(sources[0] + by_vote), *sources[1:]])


def with_copies(report: Report, merged: Merged, names: Sequence[str]) -> Report:
    """`report` is about the merged file."""
    report["copies"] = [
        CopyShare(name=name, bytes=[[start, end] for start, end in spans])
        for name, spans in zip(names, merged.sources, strict=True)
    ]
    sizes = [sum(end - start for start, end in spans) for spans in merged.sources]
    if not merged.differences and sizes[0] == len(merged.data):
        return report
    shares = (
        f"{counted(n, 'byte')} from {name}" for name, n in zip(names, sizes, strict=True) if n
    )
    clauses = [f"the copies differ in {counted(merged.differences, 'place')}"] * bool(
        merged.differences
    )
    clauses.append(f"took {', '.join(shares)}")
    is_in_doubt = report.get("confidence") == "doubtful"
    if close := merged.close_calls:
        places = counted(len(close), "place")
        clauses.append(f"in {places}, the first at byte {close[0][0]}, another copy may be right")
        report["confidence"] = "doubtful"
    add_faults(report, [Fault("copies-differ", "; ".join(clauses))])
    if report["status"] == "intact":
        report["method"], report["status"] = "merge", "corrected"
        clauses += [f"then {report['message']}"] * is_in_doubt
    else:
        report["method"] = f"merge+{report['method']}"
        clauses.append(report["message"])
    if close and report["status"] == "corrected":
        report["status"] = "repaired"
    report["message"] = "; ".join(clauses)
    return report


def _decoded(copy: bytes) -> bytes:
    try:
        return (decode_text(copy) or (copy,))[0]
    except JpegError:
        return b""


def _stored_majority(copies: Sequence[bytes], disk: SectorCipher) -> bytes | None:
    """A vote on each stored bit also mends a cell that is garbled in every copy."""
    length = max(map(len, copies), key=[len(copy) for copy in copies].count)
    alike = [copy for copy in copies if len(copy) == length]
    if disk.name == NO_CIPHER or len(alike) < 3:
        return None
    votes = np.zeros(8 * length, np.uint8)
    for copy in alike[:255]:
        votes += np.unpackbits(np.frombuffer(disk.encrypt(copy), np.uint8))
    return disk.decrypt(np.packbits(votes > len(alike[:255]) // 2).tobytes())
