"""A file that was saved as Unicode text, or is still in base64. Both are undone exactly."""

import base64
import codecs
import re
from functools import cache

from jpegmend.jpeg.errors import MalformedError
from jpegmend.jpeg.markers import START_OF_IMAGE

_IMAGE_START = START_OF_IMAGE + b"\xff"
_MOST_LAYERS = 3
_HEAD = 4096  # bytes, which may hold the headers of a mail's part
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp437", "cp850")
_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_BASE64_START = re.compile(rb"""(?:\A[\s"']*|base64,\s*|\n\r?\n)([/_]9j[/_])""")
_BASE64_BODY = re.compile(rb"(?:[\w+/\-\r\n\t ]+|\\[nr/])*+")
_URL_SAFE = bytes.maketrans(b"-_", b"+/")
_REPLACED = "\N{REPLACEMENT CHARACTER}".encode() * 3


def decode_text(data: bytes) -> tuple[bytes, str] | None:
    """The JPEG that `data` spells and how it does, if it does."""
    if data.startswith(START_OF_IMAGE):
        return None
    if data.removeprefix(codecs.BOM_UTF8).startswith(_REPLACED) and b"\xff" not in data:
        raise MalformedError(
            "the file was saved as UTF-8 text that has one and the same character for every "
            "byte above 127: half of its bytes are lost for good"
        )
    if data.startswith(_UTF16_MARKS):
        form, text = "UTF-16", data.decode("utf-16", "ignore").encode()
    else:
        form, text = "UTF-8", data.removeprefix(codecs.BOM_UTF8)
    if found := _BASE64_START.search(text, 0, _HEAD):
        return _from_base64(text, found.start(1)), "the file is in base64"
    for page in _CODE_PAGES:
        head = text[:_HEAD]
        for layers in range(1, _MOST_LAYERS + 1):
            if (head := _from_utf8(head, page)).startswith(_IMAGE_START):
                for _ in range(layers):
                    text = _from_utf8(text, page)
                return text, f"the file was saved as {form} text"
    return None


def _from_base64(text: bytes, start: int) -> bytes:
    body = _BASE64_BODY.match(text, start)
    assert body is not None
    letters = re.split(rb"\n--[^\n]*--|\n\r?\n", body.group(), maxsplit=1)[0]  # a mail goes on
    letters = re.sub(rb"\\[nr]|[\s\\]", b"", letters).translate(_URL_SAFE)
    return base64.b64decode(letters[: len(letters) - (len(letters) % 4 == 1)] + b"==")


def _from_utf8(text: bytes, page: str) -> bytes:
    return text.decode("utf-8", "ignore").translate(_bytes_of(page)).encode("latin-1", "replace")


@cache
def _bytes_of(page: str) -> dict[int, int]:
    """A byte that the page leaves undefined keeps its number, as every byte does in Latin-1."""
    return {
        ord(bytes([byte]).decode(page, "ignore") or chr(byte)): byte for byte in range(128, 256)
    }
