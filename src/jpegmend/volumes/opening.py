"""From the images of a disk to its volumes in plaintext."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from jpegmend.volumes.disk import Disk
from jpegmend.volumes.errors import VolumeError
from jpegmend.volumes.partitions import UNPARTITIONED, divide
from jpegmend.volumes.secret import Secret
from jpegmend.volumes.unlock import has_encryption_header, unlock
from jpegmend.volumes.volume import Volume


class Opened(NamedTuple):
    disk: Disk
    volumes: list[Volume]
    problems: list[str]  # why each of the other partitions stays locked


def open_disk(images: Sequence[Path], secret: Secret) -> Opened:
    """Raises VolumeError if no partition can be opened."""
    if secret.cipher and secret.key is None:
        raise VolumeError("--cipher needs --key-file")
    if not secret.cipher and (secret.sector_size or secret.data_offset is not None):
        raise VolumeError("--sector-size and --data-offset have no effect without --cipher")
    disk = Disk(images)
    volumes, problems, partitions = [], [], 0
    for volume in divide(disk):
        is_gap = volume.name.startswith(UNPARTITIONED) and not has_encryption_header(volume)
        partitions += not is_gap
        try:
            volumes.append(volume if is_gap else unlock(volume, secret))
            if volumes[-1].has_plain_parts:
                volumes.append(replace(volume, name=f"{volume.name}-unencrypted".lstrip("-")))
        except VolumeError as error:
            problems.append(f"{volume.name}: {error}" if volume.name else str(error))
    if problems and len(problems) == partitions:
        raise VolumeError("; ".join(problems))
    return Opened(disk, volumes, problems)
