"""AVI and WebP: nested chunks, whose outermost states the length."""

import re

from jpegmend.carving.formats.structure import Content, Fault, Structure
from jpegmend.files import JPEG_SIGNATURE
from jpegmend.storage.damage import Span

START = re.compile(rb"RIFF....(?:AVI LIST|WEBPVP8[ LX])", re.DOTALL)

_CHUNK = re.compile(rb"[ -~]{4}....", re.DOTALL)
_HEAD, _LIST_HEAD = 8, 12
_FURTHER_PART = re.compile(rb"RIFF....AVIX", re.DOTALL)  # OpenDML, for videos over 1 GB


def describe(content: Content) -> Structure:
    head = content.read(0, _LIST_HEAD)
    name, suffix = ("WebP", ".webp") if head.endswith(b"WEBP") else ("AVI", ".avi")
    end = _stated_end(head, 0)
    if end <= _LIST_HEAD:
        return Structure(name, suffix, None, Fault(4, "it was never finished"))
    while _FURTHER_PART.match(head := content.read(_even(end), _LIST_HEAD)):
        end = _stated_end(head, _even(end))
    frames, fault = _walk(content, end)
    return Structure(name, suffix, end, fault, frames)


def _walk(content: Content, end: int) -> tuple[list[Span], Fault | None]:
    """The frames that are coded as JPEG. A list is entered, so its chunks follow it."""
    at, frames = _LIST_HEAD, list[Span]()
    while at + _LIST_HEAD <= min(end, content.size):
        head = content.read(at, _LIST_HEAD)
        stop = _stated_end(head, at)
        if not _CHUNK.match(head) or stop > _even(end):
            return frames, Fault(at, "its chunks stop following each other")
        if head.startswith(JPEG_SIGNATURE, _HEAD):
            frames.append((at + _HEAD, stop))
        at = at + _LIST_HEAD if head.startswith((b"LIST", b"RIFF")) else _even(stop)
    return frames, None


def _stated_end(head: bytes, at: int) -> int:
    return at + _HEAD + int.from_bytes(head[4:8], "little")


def _even(offset: int) -> int:
    return offset + offset % 2
