"""Secrets in files, as people save them. No message shows one, nor a name that may be one."""

import ctypes
import re
import string
import sys
from contextlib import suppress
from pathlib import Path

from jpegmend.batch.errors import UsageError
from jpegmend.volumes.secret import Passphrase

_KEY_SIZES = (16, 24, 32, 48, 64)
_LARGEST_FILE = 16384
_LARGEST_PASSPHRASE_FILE = 2**23  # as for cryptsetup
# A byte-order mark decodes to U+FEFF, which is dropped with the other decoration.
_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_CRYPTSETUP_LABEL = re.compile(r"MK\s+dump:")
_DECORATION = re.compile(r"0x|\\x|[\s:,;'\"\-\x1a\u200b\ufeff‘’“”]", re.IGNORECASE)
# Random bytes are never this close to hex, so such a file is mistyped hex and not a raw key.
_MOSTLY = 0.9


def has_keyboard() -> bool:
    """Whether somebody can be asked. On Windows, NUL too passes for a terminal."""
    if sys.stdin is None or not sys.stdin.isatty():
        return False
    if sys.platform == "win32":
        import msvcrt

        handle = ctypes.c_void_p(msvcrt.get_osfhandle(sys.stdin.fileno()))
        return bool(ctypes.windll.kernel32.GetConsoleMode(handle, ctypes.byref(ctypes.c_ulong())))
    return True


def read_key(path: Path) -> bytes:
    return parse_key(_read_secret(path, "key", _LARGEST_FILE))


def read_passphrase(path: Path) -> Passphrase:
    return parse_passphrase(_read_secret(path, "passphrase", _LARGEST_PASSPHRASE_FILE))


def _read_secret(path: Path, kind: str, largest: int) -> bytes:
    try:
        with path.open("rb") as stream:
            content = stream.read(largest + 1)
    except OSError as error:
        raise UsageError(
            f"cannot read the {kind} file: {error.strerror}. --{kind}-file takes a file, "
            f"not the {kind}"
        ) from None
    if len(content) > largest:
        raise UsageError(f"the {kind} file is too large to hold just a {kind}")
    return content


def parse_passphrase(content: bytes) -> Passphrase:
    """The text without a byte-order mark and line breaks around it. `spellings` has the rest."""
    for encoding in _ENCODINGS:
        is_marked = content.startswith("\ufeff".encode(encoding))
        if is_marked or encoding == "utf-8" or b"\0" in content:
            with suppress(UnicodeDecodeError):
                text = content.decode(encoding).removeprefix("\ufeff").rstrip("\x1a").strip("\r\n")
                # Without a mark, the wrong order of bytes makes no Latin letter or digit.
                if is_marked or encoding == "utf-8" or min(text, default="~") < "\x80":
                    return Passphrase(text, content)
    return Passphrase(None, content)


def parse_key(content: bytes) -> bytes:
    """Hex wins where both readings fit: 32 hex digits are a key of 16 bytes."""
    digits = _as_mostly_hex(content)
    is_hex = digits is not None and all(digit in string.hexdigits for digit in digits)
    if digits and is_hex and len(digits) in [2 * size for size in _KEY_SIZES]:
        return bytes.fromhex(digits)
    if len(content) in _KEY_SIZES and (digits is None or len(content) == min(_KEY_SIZES)):
        return content
    if digits is None:
        found = f"{len(content)} bytes that are not hex" if content.strip() else "nothing"
    else:
        found = f"{len(digits)} hex digits" if is_hex else "hex with other characters in it"
    raise UsageError(
        f"the key file holds {found}: a volume key is 16, 24, 32, 48 or 64 raw bytes, or twice "
        "as many hex digits (a passphrase is not the key)"
    )


def _as_mostly_hex(content: bytes) -> str | None:
    """The file's text without spacing and prefixes, in the encoding that makes hex of it."""
    for encoding in _ENCODINGS:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        digits = _DECORATION.sub("", _CRYPTSETUP_LABEL.split(text)[-1])
        if digits and sum(digit in string.hexdigits for digit in digits) >= _MOSTLY * len(digits):
            return digits
    return None
