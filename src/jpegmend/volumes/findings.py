"""What the owner of a disk is told about it. docs/disks.md and docs/recover.md list the causes."""

from typing import Literal, NamedTuple

from jpegmend.storage.damage import Span

Cause = Literal[
    "image",
    "unreadable",
    "short-image",
    "beyond-end",
    "partition-table",
    "file-system",
    "locked",
    "looks-encrypted",
    "container-file",
    "other-kind",
    "overwritten",
    "scan-data",
    "header-only",
    "video-frames",
    "random-data",
    "other-data",
    "blank",
    "duplicate",
    "only-jpeg",
]


class Finding(NamedTuple):
    cause: Cause
    message: str  # one line, which may hold names from the disk
    extents: tuple[Span, ...] = ()  # in the image
    name: str | None = None  # of a file on the disk
    is_loss: bool = True  # whether a part of the disk was not read


def note(cause: Cause, message: str, *extents: Span) -> Finding:
    """A finding for which, by itself, nothing stays unread."""
    return Finding(cause, message, extents, is_loss=False)
