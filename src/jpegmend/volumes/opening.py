"""From the images of a disk to its volumes in plaintext."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from jpegmend.volumes.disk import Disk
from jpegmend.volumes.errors import VolumeError
from jpegmend.volumes.filesystems import can_list
from jpegmend.volumes.findings import Finding, note
from jpegmend.volumes.lost import OnProgress
from jpegmend.volumes.partitions import Layout, is_gap, lay_out
from jpegmend.volumes.secret import Secret
from jpegmend.volumes.signatures import UNREAD, identify
from jpegmend.volumes.unlock import decrypt, has_file_system, uncover, unlock
from jpegmend.volumes.volume import Volume


class Opened(NamedTuple):
    disk: Disk
    volumes: list[Volume]  # a decrypted one may lie under others
    findings: list[Finding]  # those that are known before the search


def open_disk(
    images: Sequence[Path],
    secret: Secret,
    mapfiles: Sequence[Path] = (),
    on_progress: OnProgress = lambda *_: None,
) -> Opened:
    """Raises VolumeError if the images cannot be read, or no partition can be opened."""
    if secret.cipher and secret.key is None:
        raise VolumeError("--cipher needs --key-file")
    if not secret.cipher and (secret.sector_size or secret.data_offset is not None):
        raise VolumeError("--sector-size and --data-offset have no effect without --cipher")
    disk = Disk(images, mapfiles)
    layout = lay_out(disk, on_progress)
    volumes, locked = _unlocked(disk, layout, secret)
    findings = [
        finding
        for image in disk.images
        for finding in image.findings
        if finding.cause != "short-image" or finding.extents[0][1] > disk.size  # another has it
    ]
    findings += layout.findings
    is_short = any(finding.cause == "short-image" for finding in findings)
    for volume in volumes:
        findings += _about_file_system(volume, is_short)
    return Opened(disk, volumes, findings + locked)


def _unlocked(disk: Disk, layout: Layout, secret: Secret) -> tuple[list[Volume], list[Finding]]:
    volumes, locked = [], []
    for volume in [*layout.volumes, *layout.covered]:
        try:
            opener = decrypt if volume in layout.covered else unlock
            volumes.append(volume if is_gap(volume) else opener(volume, secret))
        except VolumeError as error:
            locked.append(Finding("locked", volume.says(str(error)), (volume.extent,)))
    if not any(each.cipher and has_file_system(each) for each in volumes):
        volumes, locked = _with_what_lies_under(disk, layout.volumes, volumes, locked, secret)
    # Without a secret, a header that no table names may be a leftover, and is no reason to stop.
    is_stray = len(locked) == len(layout.covered) and not (secret.passphrase or secret.key)
    if locked and all(map(is_gap, volumes)) and not is_stray:
        raise VolumeError("; ".join(finding.message for finding in locked))
    return volumes, locked


def _with_what_lies_under(
    disk: Disk, stored: list[Volume], volumes: list[Volume], findings: list[Finding], secret: Secret
) -> tuple[list[Volume], list[Finding]]:
    """A secret that has opened no file system may belong to a layout that is gone."""
    decrypted = [each for each in volumes if each.cipher]
    plain = [each for each in volumes if not each.cipher and has_file_system(each)]
    if not (plain or secret.cipher or (secret.header and decrypted)):
        return volumes, findings
    try:
        under = uncover(disk, [each for each in stored if not is_gap(each)], secret)
    except VolumeError as error:
        is_said = findings or (decrypted and not plain)
        return volumes, findings if is_said else [Finding("locked", str(error))]
    if secret.key and not (secret.cipher or secret.header or decrypted or findings):
        message = "no header takes the key: for an encrypted card that was formatted, add --cipher"
        return volumes, [note("locked", message)]
    if under is None or under.start in {each.start for each in decrypted}:
        return volumes, findings
    message = f"a {under.encryption} volume lies under the present layout: both are searched"
    kept = [each for each in volumes if not (each.cipher and under.overlaps(each.extent))]
    still_locked = [each for each in findings if not any(map(under.overlaps, each.extents))]
    found = note("file-system", message, under.extent)
    return [replace(under, name="decrypted"), *kept], [found, *still_locked]


def _about_file_system(volume: Volume, is_known_short: bool) -> list[Finding]:
    if is_gap(volume) or (system := identify(volume)) is None:
        return []
    findings, carved = [], "so its photos are carved, without their names"
    if system.name in UNREAD:
        message = f"the file system is {system.name}, which jpegmend does not read, {carved}"
        advice = ". Where a computer can mount it, `jpegmend restore` takes its live files"
        findings.append(note("file-system", volume.says(message + advice), volume.extent))
    elif not can_list(volume):
        message = f"the {system.name} file system is too damaged to list, {carved}"
        findings.append(note("file-system", volume.says(message), volume.extent))
    elif system.boot:
        message = f"the {system.name} boot sector is damaged, so its backup is used"
        findings.append(note("file-system", volume.says(message)))
    if system.size > volume.size and not is_known_short:
        start, end = volume.extent
        holder = "image" if end >= volume.disk.size else "partition"
        message = (
            f"the {holder} is shorter than its {system.name} file system says: it has "
            f"{volume.size:,} of {system.size:,} bytes"
            + (". Copy the disk again, or give all parts of the image" if holder == "image" else "")
        )
        findings.append(Finding("short-image", volume.says(message), ((end, start + system.size),)))
    return findings
