"""What was not read of a disk, as far as that shows only once it has been searched."""

from collections.abc import Collection, Iterator

from jpegmend.volumes import bitlocker, luks_header
from jpegmend.volumes.ciphertext import holds_ciphertext, looks_encrypted, looks_random
from jpegmend.volumes.disk import SECTOR, Disk
from jpegmend.volumes.filesystems import Entry, listing_of
from jpegmend.volumes.findings import Finding
from jpegmend.volumes.images import ewf_index, virtual
from jpegmend.volumes.opening import Opened
from jpegmend.volumes.partitions import is_gap
from jpegmend.volumes.signatures import UNREAD, identify
from jpegmend.volumes.space import cut, length_of
from jpegmend.volumes.unlock import has_file_system
from jpegmend.volumes.volume import NOWHERE, Volume

_SMALLEST_CONTAINER = 2**18
_SMALLEST_LOST_VOLUME = 2**24  # partitioning tools leave less than this between partitions
_SAMPLE = 2**16
_VERACRYPT_SUFFIXES = (".hc", ".tc")
_DISK_IMAGES = (virtual.VHD_SIGNATURE, virtual.VHDX_SIGNATURE, b"KDMV", ewf_index.SIGNATURE)


def closing_findings(opened: Opened, fruitful: Collection[Volume]) -> list[Finding]:
    """`fruitful` are the volumes in which anything was found."""
    findings = []
    for volume in opened.volumes:
        findings += [*_beyond_the_end(volume), *_container_files(volume)]
        if volume not in fruitful and not _is_explained(volume, opened):
            findings += _encrypted_look(volume)
    return findings + _unreadable(opened.disk)


def _unreadable(disk: Disk) -> list[Finding]:
    if not (spans := disk.unreadable(0, disk.size)):
        return []
    sectors = -(-length_of(spans) // SECTOR)
    message = (
        f"{sectors:,} {'sector' if sectors == 1 else 'sectors'} could not be read, from byte "
        f"{spans[0][0]:,} on, and count as zeros: another read of the disk may fill them"
    )
    return [Finding("unreadable", message, tuple(spans))]


def _beyond_the_end(volume: Volume) -> Iterator[Finding]:
    system = identify(volume)
    if system is None or system.size <= volume.size:
        return
    for path, is_live, is_folder, present in listing_of(volume).incomplete:
        if path[0].startswith("$") and not path[1:]:  # its own records
            continue
        name = "/".join(path)
        kind = ("" if is_live else "deleted ") + ("folder" if is_folder else "file")
        message = f"the {kind} {name} lies {'partly ' if present else ''}beyond the image's end"
        yield Finding("beyond-end", volume.says(message), name=name)


def _container_files(volume: Volume) -> Iterator[Finding]:
    for entry in listing_of(volume).entries:
        if length_of(entry.spans) < _SMALLEST_CONTAINER or entry.inode is not None:
            continue
        if found := _container_kind(volume, entry):
            (kind, is_sure), name = found, "/".join(entry.path)
            message = (
                f"the {'' if entry.is_live else 'deleted '}file {name} "
                f"{'is' if is_sure else 'looks like'} {kind}, and was not opened: copy it off the "
                "disk, and run `jpegmend recover` on the copy"
            )
            spans = (span for span in entry.spans if span[0] < NOWHERE)
            extents = tuple((volume.start + start, volume.start + end) for start, end in spans)
            yield Finding("container-file", volume.says(message), extents, name, is_sure)


def _container_kind(volume: Volume, entry: Entry) -> tuple[str, bool] | None:
    """What the file is, and whether that is sure. VeraCrypt's have no signature."""
    start = volume.read(entry.spans[0][0], SECTOR)
    if luks_header.is_luks(start):
        return "a container encrypted with LUKS", True
    if bitlocker.is_bitlocker(start):
        return "a container encrypted with BitLocker", True
    if start.startswith(b"encrcdsa"):
        return "an encrypted Apple disk image", True
    if start.startswith(_DISK_IMAGES) or entry.path[-1].lower().endswith(".vhd"):
        return "the image of another disk", entry.is_live and start.startswith(_DISK_IMAGES)
    if entry.size % SECTOR or not entry.is_live or not looks_random(start):
        return None
    is_named = entry.path[-1].lower().endswith(_VERACRYPT_SUFFIXES)
    if looks_random(volume.read_spans(cut(entry.spans, 0, _SAMPLE))):
        return "an encrypted container, such as VeraCrypt's", is_named
    return None


def _is_explained(volume: Volume, opened: Opened) -> bool:
    """Whether its random bytes may be those of an encrypted volume that is known."""
    known = [other.extent for other in opened.volumes if other.cipher and other is not volume]
    known += [span for each in opened.findings if each.cause == "locked" for span in each.extents]
    return any(map(volume.overlaps, known))


def _encrypted_look(volume: Volume) -> Iterator[Finding]:
    if is_gap(volume) and volume.size < _SMALLEST_LOST_VOLUME:
        return
    if (system := identify(volume)) and system.name in UNREAD and holds_ciphertext(volume):
        message = (
            f"the {system.name} file system gave no file, and holds random bytes. If its files are "
            "encrypted, as by FileVault or Android, only that system can open them"
        )
        yield Finding("looks-encrypted", volume.says(message), (volume.extent,))
    if has_file_system(volume) or not looks_encrypted(volume):
        return
    if volume.cipher:
        message = "the volume decrypts to random bytes: the key or header may be another volume's"
    else:
        what = "this space" if is_gap(volume) else "the partition" if volume.name else "the disk"
        message = (
            f"{what} looks encrypted, and was not opened: give --passphrase-file for VeraCrypt, "
            "--header for a lost header, or --key-file with --cipher"
        )
    is_loss = not is_gap(volume)
    yield Finding("looks-encrypted", volume.says(message), (volume.extent,), is_loss=is_loss)
