"""A file that was found on a volume, and has yet to be read."""

from typing import Literal, NamedTuple

from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.space import Spans

Source = Literal["file", "deleted", "carved"]

UNCOUNTED = 2**20  # the upsets of a scan that could not be traced to its end


class Photo(NamedTuple):
    """A JPEG, which will be repaired."""

    path: tuple[str, ...]  # folders and name as the disk has them, so not safe to use
    source: Source
    spans: Spans
    size: int | None = None  # as its directory entry states it
    modified: int | None = None  # in seconds since 1970
    inode: int | None = None  # if only its file system can read it
    joined: bool = False  # whether the picture decided where a fragment lies
    unfinished: bool = False  # whether its end was not found
    gaps: Spans = ()  # of the file: dead pages and foreign data that were stepped over
    upsets: int = 0  # places where its scan stumbles. Of two rival photos, fewer wins
    # An orphan has lost its beginning, and a sliver so much more that it is not saved.
    form: Literal["photo", "orphan", "sliver", "preview"] = "photo"
    is_name_doubtful: bool = False

    @classmethod
    def at(cls, start: int) -> "Photo":
        """One of which nothing is known but where it begins."""
        return cls((), "carved", ((start, start - start % SECTOR + SECTOR),))

    @property
    def start(self) -> int:
        return self.spans[0][0]


class OtherFile(NamedTuple):
    """A picture or video of another format, which will be copied as it is."""

    path: tuple[str, ...]
    source: Source
    spans: Spans
    size: int
    modified: int | None
    inode: int | None
    format: str
    suffix: str
    fault: str = ""  # how its structure shows that it is broken
    is_name_doubtful: bool = False

    @property
    def start(self) -> int:
        return self.spans[0][0]


File = Photo | OtherFile
