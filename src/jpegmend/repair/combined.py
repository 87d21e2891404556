"""Exact recovery and guided repair together: what the first leaves, the second estimates."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from jpegmend.jpeg.errors import JpegError, LimitError, MalformedError
from jpegmend.repair.salvage.faults import counted
from jpegmend.repair.salvage.photo import RepairedPhoto
from jpegmend.report import estimated_share
from jpegmend.storage.ciphers import NO_CIPHER, SectorCipher

if TYPE_CHECKING:
    from jpegmend.repair.exact.recover import Recovery

Guided = Callable[[bytes], RepairedPhoto]


def exact_then_guided(
    data: bytes, cipher: SectorCipher, guided: Guided, max_pixels: int
) -> RepairedPhoto:
    return _finish(_recover(data, cipher, max_pixels), guided, cipher.name != NO_CIPHER)


def guided_unless_plain_flips(data: bytes, guided: Guided, max_pixels: int) -> RepairedPhoto:
    """Without a key. A file is only searched for flips once it is known to be damaged."""
    outcome: RepairedPhoto | JpegError
    try:
        outcome = guided(data)
    except JpegError as error:  # one flip can make a header impossible, unsupported or huge
        outcome = error
    if isinstance(outcome, JpegError) or outcome.report["status"] != "intact":
        recovery = _recover(data, SectorCipher(NO_CIPHER), max_pixels)
        if recovery.flips:
            finished = _finish(recovery, guided, ciphered=False)
            # A flipped bit can also paper over damage of another kind.
            if (
                recovery.settled
                or isinstance(outcome, JpegError)
                or estimated_share(finished.report) < estimated_share(outcome.report)
            ):
                return finished
    if isinstance(outcome, JpegError):
        raise outcome
    return outcome


def _recover(data: bytes, cipher: SectorCipher, max_pixels: int) -> "Recovery":
    from jpegmend.repair.exact.recover import recover  # intact files don't wait for its model

    return recover(data, cipher, max_pixels=max_pixels)


def _finish(recovery: "Recovery", guided: Guided, ciphered: bool) -> RepairedPhoto:
    """Guided repair is also a second opinion on a file that seems settled."""
    try:
        jpeg, report = guided(recovery.data)
    except JpegError as error:
        if recovery.wrong_key and not isinstance(error, LimitError):
            raise MalformedError(f"{recovery.note} ({error})") from None
        raise
    is_sound = report["status"] == "intact"
    if is_sound and not recovery.flips:
        return RepairedPhoto(jpeg, report)
    clauses = [] if is_sound else [report["message"]]
    if recovery.note:
        clauses.insert(0, recovery.note)
    if count := len(recovery.flips):
        clauses.insert(0, f"undid {counted(count, 'flipped bit')}")
        report["flips"] = recovery.flips
        report["method"] = "exact" if is_sound else "exact+guided"
    if is_sound:
        report["status"] = "corrected" if recovery.settled else "repaired"
        if not ciphered:
            clauses.append("without a cipher, flips too faint to see may remain")
    report["message"] = "; ".join(clauses)
    return RepairedPhoto(jpeg, report)
