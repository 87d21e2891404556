"""Telling a file's kind by its first bytes."""

import re

import numpy as np
from numpy.typing import NDArray

from jpegmend.carving.formats import boxes, png, raf, riff, tiff
from jpegmend.carving.formats.structure import Content, Structure

HEAD_SIZE = 32  # bytes that tell any kind

# Of the formats that are saved. A live file of such a name is saved whatever it begins with.
RAW_SUFFIXES = (
    ".cr2", ".cr3", ".nef", ".nrw", ".arw", ".sr2", ".dng", ".orf", ".rw2", ".rwl", ".pef", ".raf",
    ".srw", ".3fr", ".erf", ".dcr", ".mef", ".mos", ".iiq",
)  # fmt: skip
SUFFIXES = (
    ".heic", ".heif", ".hif", ".avif", ".png", ".webp", ".tif", ".tiff",
    ".mp4", ".m4v", ".mov", ".3gp", ".3g2", ".avi", *RAW_SUFFIXES,
)  # fmt: skip

_SAVED = boxes, png, raf, riff, tiff
# Kinds that are only counted. The first four bytes of each are fixed, for `may_begin_file`.
_UNSAVED = {
    b"%PDF-": "PDF",
    b"PK\x03\x04": "ZIP or Office",
    b"\xd0\xcf\x11\xe0\xa1\xb1": "Office",
    b"7z\xbc\xaf\x27\x1c": "7-Zip",
    b"Rar!\x1a\x07": "RAR",
    b"GIF87a": "GIF",
    b"GIF89a": "GIF",
    b"8BPS\0\1": "Photoshop",
    b"\x1a\x45\xdf\xa3\x9f": "Matroska",
    b"\x1a\x45\xdf\xa3\xa3": "Matroska",
    b"\x30\x26\xb2\x75\x8e\x66": "Windows Media",
    b"OggS\0\2": "Ogg",
    b"fLaC\0": "FLAC",
    b"ID3\3\0": "MP3",
    b"ID3\4\0": "MP3",
    b"II\x1a\0\0\0HEAP": "Canon CRW",
    b"\0MRM\0": "Minolta MRW",
    b"FOVb\0": "Sigma X3F",
    b"SQLite format 3": "SQLite",
}
_OTHER_CONTAINERS = {
    re.compile(rb"RIFF....WAVE", re.DOTALL): "WAV",
    re.compile(rb"\0\0\0.ftypM4[ABP] ", re.DOTALL): "M4A",
}
_SAVED_WORDS = b"\x89PNGRIFFFUJIII*\0MM\0*II+\0MM\0+IIU\0IIROIIRSMMOR"
_FIRST_WORDS = _SAVED_WORDS + b"".join(start[:4] for start in _UNSAVED)
_SECOND_WORDS = b"ftypmoovwidepnot"
_BEGINS_WORD = np.zeros((2, 2**16), bool)  # [first or second word, its first two bytes]
_BEGINS_WORD[0, np.frombuffer(_FIRST_WORDS, "<u2")[::2]] = True
_BEGINS_WORD[1, np.frombuffer(_SECOND_WORDS, "<u2")[::2]] = True


def may_begin_file(heads: NDArray[np.uint8]) -> NDArray[np.bool_]:
    """By rows of eight bytes: a quick look, which passes all that the functions below know."""
    halves = heads.view("<u2")
    return np.asarray(_BEGINS_WORD[0].take(halves[:, 0]) | _BEGINS_WORD[1].take(halves[:, 2]))


def is_saved(head: bytes) -> bool:
    return any(module.START.match(head) for module in _SAVED) and unsaved_kind(head) is None


def unsaved_kind(head: bytes) -> str | None:
    names = [name for start, name in _UNSAVED.items() if head.startswith(start)]
    names += [name for start, name in _OTHER_CONTAINERS.items() if start.match(head)]
    return names[0] if names else None


def describe(content: Content) -> Structure | None:
    """None unless a picture or video of a saved format begins here. Never raises on damage."""
    head = content.read(0, HEAD_SIZE)
    return next((each.describe(content) for each in _SAVED if each.START.match(head)), None)
