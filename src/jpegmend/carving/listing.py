"""What a volume's file system lists, sorted by what is to become of it."""

from dataclasses import dataclass, field

from jpegmend.carving import account, archives, other_files
from jpegmend.carving.cluster_map import ClusterMap
from jpegmend.carving.formats import known
from jpegmend.carving.photo import File, Photo
from jpegmend.files import JPEG_SIGNATURE, JPEG_SUFFIXES
from jpegmend.storage.damage import Span
from jpegmend.volumes import fat
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.filesystems import Entry, list_entries
from jpegmend.volumes.findings import Finding
from jpegmend.volumes.volume import Volume


@dataclass
class Listing:
    files: list[File] = field(default_factory=list)  # that are taken as the file system has them
    photos: list[Photo] = field(default_factory=list)  # live, whose extents have yet to be checked
    deleted: list[Entry] = field(default_factory=list)
    taken: list[Span] = field(default_factory=list)  # by `files`, and by live files of other kinds
    archives: list[Span] = field(default_factory=list)  # live, and searched as free space is
    starts: list[int] = field(default_factory=list)  # of all live files
    left_behind: list[Finding] = field(default_factory=list)


def read_listing(volume: Volume) -> Listing:
    listing = Listing()
    for entry in list_entries(volume):
        if entry.inode is None and not entry.spans:
            continue
        if entry.inode is None and not entry.is_live:
            listing.deleted.append(entry)
            continue
        listing.starts += [start for start, _ in entry.spans[:1] if start < volume.size]
        try:
            _add(listing, volume, entry)
        except OSError:
            message = "the file system cannot read the file"
            finding = account.finding(volume, "unreadable", message, entry.spans, entry.path)
            listing.left_behind.append(finding._replace(is_loss=entry.is_live))
    return listing


def _add(listing: Listing, volume: Volume, entry: Entry) -> None:
    name = entry.path[-1].lower()
    content = other_files.content_of(volume, entry.spans, entry.inode, entry.size)
    head = content.read(0, known.HEAD_SIZE)
    is_jpeg = head.startswith(JPEG_SIGNATURE)
    is_other = not is_jpeg and (entry.is_live or known.is_saved(head))
    copy = other_files.take_listed(volume, entry) if is_other else None
    # macOS leaves a "._NAME" beside each file on a card.
    is_named = entry.is_live and name.endswith(JPEG_SUFFIXES) and not name.startswith("._")
    if copy:
        listing.files += copy.files
    elif is_jpeg or is_named:
        photo = Photo(entry.path, "file" if entry.is_live else "deleted", *entry[2:6])
        if entry.inode is None:
            listing.photos.append(photo)
            return
        listing.files.append(photo)
    elif entry.is_live:
        listing.left_behind += account.of_live_file(volume, entry)
        if name.endswith(archives.SUFFIXES) and entry.inode is None:
            listing.archives += entry.spans
            return
    else:
        return
    listing.taken += entry.spans


def formatted_entries(volume: Volume, mapped: ClusterMap) -> list[Entry]:
    """From the folders that a FAT volume had before it was formatted alike."""
    if (geometry := fat.read_geometry(volume)) is None:
        return []
    # The map has the sectors of its present folders too.
    listed = {(entry.spans[0][0], entry.size) for entry in list_entries(volume) if entry.spans}
    return [
        Entry(
            ("formatted", name), False, ((start, start + min(size, SECTOR)),), size, modified, None
        )
        for offset in mapped.listings
        for name, start, size, modified in fat.old_entries(volume, geometry, offset)
        if size and 0 <= start < volume.size and (start, size) not in listed
    ]
