"""What XMP announces after the picture: the gain map of Ultra HDR, and a motion photo's video.

The packet is edited as text, so that all else in it stays as it was written.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

from jpegmend.jpeg import markers
from jpegmend.jpeg.markers import Segment

MAX_PAYLOAD = 65_533

_SIGNATURE = b"http://ns.adobe.com/xap/1.0/\0"
_DIRECTORY = re.compile(rb"<(\w{1,32}):Directory\b[^<>]*>.*?</\1:Directory>", re.DOTALL)
_ITEM = re.compile(rb"<rdf:li\b(?:[^<>]*/>|(?:(?!<rdf:li\b).)*?</rdf:li>)", re.DOTALL)
_PADDING = re.compile(rb"""Item:Padding(?:=["']|>)(\d{1,9})""")


class Attachment(NamedTuple):
    name: str
    semantic: bytes  # of its item in the container's directory
    properties: bytes  # a pattern for the names of those that speak of it
    announcement: re.Pattern[bytes]


GAIN_MAP = Attachment(
    "the HDR gain map",
    b"GainMap",
    rb"hdrgm:\w+",
    re.compile(rb"""hdrgm:Version|Semantic(?:=["']|>)GainMap"""),
)
VIDEO = Attachment(
    "the motion photo's video",
    b"MotionPhoto",
    rb"G?Camera:(?:MotionPhoto|MicroVideo)\w*",
    re.compile(rb"""(?:MotionPhoto|MicroVideo)(?:=["']|>)1|Semantic(?:=["']|>)MotionPhoto"""),
)


def is_xmp(segment: Segment) -> bool:
    return segment.marker == markers.APP1 and segment.payload.startswith(_SIGNATURE)


def announces(segments: Iterable[Segment], attachment: Attachment) -> bool:
    return any(is_xmp(s) and attachment.announcement.search(s.payload) for s in segments)


def paddings(segments: Iterable[Segment]) -> list[int]:
    """The numbers of bytes that are said to lie between the container's items."""
    return [int(n) for s in segments if is_xmp(s) for n in _PADDING.findall(s.payload)]


def without(segment: Segment, attachment: Attachment) -> Segment:
    """A directory that would only list the picture itself goes too."""
    if not is_xmp(segment):
        return segment

    def shortened(directory: re.Match[bytes]) -> bytes:
        whole = directory[0]
        left = _ITEM.sub(lambda item: b"" if attachment.semantic in item[0] else item[0], whole)
        return left if left == whole or len(_ITEM.findall(left)) > 1 else b""

    payload, names = _DIRECTORY.sub(shortened, segment.payload, 1), attachment.properties
    payload = re.sub(rb"""\s(?:%s)=(?:"[^"]*"|'[^']*')""" % names, b"", payload)
    return segment._replace(payload=re.sub(rb"<(%s)>[^<]*</\1>" % names, b"", payload))
