"""A photo that was found on a volume, and has yet to be read and repaired."""

from typing import Literal, NamedTuple

from jpegmend.volumes.space import Spans

Source = Literal["file", "deleted", "carved"]


class Photo(NamedTuple):
    path: tuple[str, ...]  # folders and name as the disk has them, so not safe to use
    source: Source
    spans: Spans
    size: int | None = None  # as its directory entry states it
    modified: int | None = None  # in seconds since 1970
    inode: int | None = None  # if only its file system can read it
    joined: bool = False  # whether the picture decided where a fragment lies
    unfinished: bool = False  # whether its end was not found
