"""From the paths that the user gave to the reads of a disk, each opened as what it is."""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path

from jpegmend.files import reachable
from jpegmend.volumes.errors import VolumeError
from jpegmend.volumes.findings import note
from jpegmend.volumes.images import ewf_index, virtual
from jpegmend.volumes.images.ewf import EwfImage
from jpegmend.volumes.images.foreign import foreign_container
from jpegmend.volumes.images.image import SECTOR, Image
from jpegmend.volumes.images.likeness import are_different_disks, are_the_same_disk
from jpegmend.volumes.images.mapfile import apply_mapfile, is_mapfile
from jpegmend.volumes.images.raw import RawImage
from jpegmend.volumes.images.split import SplitImage, series_of

_SNIFFED = 4096
_LARGEST_LOG = 2**20
_CONTROL = re.compile(rb"[\x00-\x08\xff]")


def open_reads(paths: Sequence[Path], mapfiles: Sequence[Path] = ()) -> list[Image]:
    """A part or segment of an earlier image is not another read, and neither is a mapfile."""
    images: list[Image] = []
    maps: list[tuple[Path, Image | None]] = [(path, None) for path in mapfiles]
    refusals: dict[Path, VolumeError] = {}
    for path in map(reachable, paths):
        if any(len(image.files) > 1 and path in image.files for image in images):
            continue
        raw = RawImage(path)
        if not raw.device and is_mapfile(raw.read(0, _SNIFFED)):
            maps.append((path, images[-1] if images else None))
            continue
        try:
            images.append(_as_what_it_is(raw))
        except VolumeError as error:
            refusals[path] = error
    # An extent or a parent may have been given before the image that it belongs to.
    members = {path for image in images for path in image.files[1:]}
    images = [image for image in images if image.path not in members] or images
    for path, refusal in refusals.items():
        if path not in members:
            raise refusal
    if not images and maps and paths:
        raise VolumeError(
            f"{paths[0]} is a mapfile of ddrescue: give the image that it describes, and this "
            "file with --mapfile"
        )
    if not images:
        raise VolumeError("no image was given")
    images = _without_logs(images)
    _apply_maps(maps, images)
    for other in images[1:]:
        if are_different_disks(images[0], other):  # a vote between them would spoil both
            raise VolumeError(f"{images[0].path} and {other.path} are not reads of the same disk")
    return images


def _as_what_it_is(raw: RawImage) -> Image:
    """By its signature, whatever its name. A device is always the disk itself."""
    if raw.device:
        return raw
    try:
        image = _container(raw) or _joined(raw) or raw
    except OSError as error:
        raise VolumeError(f"cannot read {error.filename or raw.path}: {error.strerror}") from None
    if not image.size:
        raise VolumeError(f"{raw.path} holds an empty disk")
    if isinstance(image, RawImage | SplitImage) and (foreign := foreign_container(image)):
        kind, converter = foreign
        raise VolumeError(
            f"{raw.path} is {kind}, which jpegmend does not read: unpack it with {converter}"
        )
    return image


def _container(raw: RawImage) -> Image | None:
    start = raw.read(0, SECTOR)
    if start.startswith(ewf_index.SIGNATURE):
        return EwfImage(raw.path)
    if start.startswith(virtual.VHDX_SIGNATURE):
        return virtual.VhdxImage(raw.path)
    if start.startswith(virtual.VMDK_SIGNATURES):
        return virtual.VmdkImage(raw.path)
    if start.startswith(virtual.VHD_SIGNATURE):
        return virtual.VhdImage(raw.path)
    return None  # a fixed VHD is the disk as it is, and a footer


def _joined(raw: RawImage) -> Image | None:
    """Several reads of one disk may be numbered just as parts are."""
    if not (series := series_of(raw.path)):
        return None
    image = SplitImage(series)
    other = next((part for part in image.files if part != raw.path and part.stat().st_size), None)
    return None if other is None or are_the_same_disk(raw, RawImage(other)) else image


def _without_logs(images: list[Image]) -> list[Image]:
    """`card.*` also names the logs and checksums that imaging tools leave, which must not vote."""
    logs = [each for each in images if each.size < _LARGEST_LOG and _is_text(each)]
    if not (disks := [each for each in images if each not in logs]):
        return images
    for log in logs:
        disks[0].findings.append(note("image", f"{log.path} is text, and is left out"))
    return disks


def _is_text(image: Image) -> bool:
    start = image.read(0, _SNIFFED)[: image.size]
    return start.startswith(codecs.BOM_UTF16_LE) or not _CONTROL.search(start)


def _apply_maps(maps: list[tuple[Path, Image | None]], images: list[Image]) -> None:
    """A map belongs to the image of its name, else to the one before it, else to the next."""
    if len(maps) > len(images):
        raise VolumeError("there are more mapfiles than images")
    free, unmatched = list(images), []
    for path, before in maps:
        namesakes = [each for each in free if path.stem in (each.path.stem, each.path.name)]
        if len(namesakes) == 1:
            apply_mapfile(path, free.pop(free.index(namesakes[0])))
        else:
            unmatched.append((path, before))
    for path, before in unmatched:
        image = free.pop(free.index(before) if before in free else 0)
        apply_mapfile(path, image)
        if len(images) > 1:
            image.findings.append(note("image", f"{path} is taken as the map of {image.path}"))
