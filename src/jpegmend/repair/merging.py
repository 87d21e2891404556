"""Several copies' way to one file, which is then repaired like any other."""

from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple, NoReturn

import numpy as np

from jpegmend.jpeg.errors import JpegError, MalformedError
from jpegmend.jpeg.markers import START_OF_IMAGE
from jpegmend.repair.companions.files import may_be_picture, read_copy
from jpegmend.repair.companions.search import shows_same_picture
from jpegmend.repair.companions.versions import is_edit
from jpegmend.repair.container.copies import Damage, Merged, find_strangers, merge_copies
from jpegmend.repair.container.encodings import decode_text
from jpegmend.repair.container.one_metadata import with_one_metadata
from jpegmend.repair.examination import Examination, Options, examine
from jpegmend.repair.faults import Fault, counted
from jpegmend.repair.judgement import add_faults
from jpegmend.repair.photo import check_photo
from jpegmend.report import CopyShare, Report
from jpegmend.storage.ciphers import NO_CIPHER, SectorCipher

_OF_METADATA = {"header-damaged", "metadata-damaged", "thumbnail-damaged"}


class Merger(NamedTuple):
    merged: Merged
    companions: list[tuple[str, bytes]]  # the copies that are other encodings or edits


def merge_photo(
    copies: Sequence[bytes], names: Sequence[str], disk: SectorCipher, max_pixels: int
) -> Merger:
    """Raises JpegError for copies of different photos."""

    @lru_cache(2 * len(copies) + 1)
    def check(data: bytes) -> Report | None:
        with suppress(JpegError):
            return check_photo(data, max_pixels)
        return None

    def damage(data: bytes) -> float:
        if (report := check(data)) is None:
            return np.inf
        spans = report.get("damaged_bytes", [])
        return (report["status"] != "intact") + sum(end - start for start, end in spans)

    def has_sound_metadata(data: bytes) -> bool:
        if (report := check(data)) is None:
            return False
        return not any(fault["code"] in _OF_METADATA for fault in report.get("faults", ()))

    copies = [_decoded(copy) for copy in copies]
    apart = _set_apart(copies, names, damage, max_pixels)
    voters = [n for n in range(len(copies)) if n not in apart]
    alike, donor = with_one_metadata([copies[n] for n in voters], has_sound_metadata)
    order = sorted(range(len(voters)), key=lambda n: n != donor)  # the first is credited
    merged = _merged([alike[n] for n in order], disk, damage)
    spans = {voters[n]: own for n, own in zip(order, merged.sources, strict=True)}
    merged = merged._replace(sources=[spans.get(n, []) for n in range(len(copies))])
    if len({copies[n] for n in voters}) > len(set(alike)):
        merged = merged._replace(differences=merged.differences + 1)
    photo = examine(merged.data, Options(max_pixels)) if apart else None
    if strangers := [n for n in apart if not (photo and _shows(copies[n], photo))]:
        _refuse(names, strangers, voters)
    return Merger(merged, [(names[n], copies[n]) for n in apart])


def _set_apart(
    copies: Sequence[bytes], names: Sequence[str], damage: Damage, max_pixels: int
) -> list[int]:
    """Those that have no vote, but may guide the repair of the others."""
    formats = [n for n, copy in enumerate(copies) if _is_other_format(copy)]
    own = [n for n in range(len(copies)) if n not in formats]
    if not own:
        return []
    strangers = [own[n] for n in find_strangers([copies[n] for n in own], damage)]
    voters = [n for n in own if n not in strangers]
    if strangers and (
        any(damage(copies[n]) for n in strangers) or not any(damage(copies[n]) for n in voters)
    ):
        _refuse(names, strangers, voters)
    damaged, intact = ([n for n in voters if bool(damage(copies[n])) == is_] for is_ in (1, 0))
    edits = [n for n in intact if any(is_edit(copies[n], copies[d], max_pixels) for d in damaged)]
    return sorted([*formats, *strangers, *edits])


def _merged(copies: Sequence[bytes], disk: SectorCipher, damage: Damage) -> Merged:
    if len(set(copies)) == 1 or not (voted := _stored_majority(copies, disk)):
        return merge_copies(copies, damage)
    merged = merge_copies([*copies, voted], damage)
    *sources, by_vote = merged.sources
    return merged._replace(sources=[sorted(sources[0] + by_vote), *sources[1:]])


def _is_other_format(copy: bytes) -> bool:
    if copy.startswith(START_OF_IMAGE) or not may_be_picture(copy[:32]):
        return False
    with suppress(JpegError):
        return read_copy(copy, 8).pixels.size > 0
    return False


def _shows(copy: bytes, photo: Examination) -> bool:
    with suppress(JpegError):
        return shows_same_picture(photo, read_copy(copy))
    return False


def _refuse(names: Sequence[str], *groups: list[int]) -> NoReturn:
    strangers, others = (", ".join(names[n] for n in group) for group in groups)
    raise MalformedError(
        f"these are no copies of one photo: {strangers} shares no picture data with {others}"
    )


def with_copies(report: Report, merged: Merged, names: Sequence[str]) -> Report:
    """`report` is about the merged file."""
    report["copies"] = [
        CopyShare(name=name, bytes=[[start, end] for start, end in spans])
        for name, spans in zip(names, merged.sources, strict=True)
    ]
    sizes = [sum(end - start for start, end in spans) for spans in merged.sources]
    if not merged.differences and max(sizes) == len(merged.data):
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
    """A vote on each stored bit also mends a cipher block that is garbled in every copy."""
    length = max(map(len, copies), key=[len(copy) for copy in copies].count)
    alike = [copy for copy in copies if len(copy) == length]
    if disk.name == NO_CIPHER or len(alike) < 3:
        return None
    votes = np.zeros(8 * length, np.uint8)
    for copy in alike[:255]:
        votes += np.unpackbits(np.frombuffer(disk.encrypt(copy), np.uint8))
    return disk.decrypt(np.packbits(votes > len(alike[:255]) // 2).tobytes())
