"""What the owner gives to open a volume. Nothing but that, in its spellings, is ever tried."""

import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from jpegmend.volumes.disk import Disk
from jpegmend.volumes.errors import VolumeError
from jpegmend.volumes.volume import Volume

_WINDOWS_TEXT = "cp1252"
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_DOCUMENTS = {
    b"{\\rtf": "an RTF document",
    b"PK\3\4": "a word processor's document or a ZIP archive",
    b"\xd0\xcf\x11\xe0": "a Word document",
    b"%PDF-": "a PDF document",
}


class Passphrase(NamedTuple):
    """A line of text or, for LUKS, which also takes any file as a passphrase, that file."""

    text: str | None
    verbatim: bytes | None = None

    def __repr__(self) -> str:
        return "Passphrase(...)"

    @classmethod
    def of(cls, given: str | bytes) -> "Passphrase":
        if isinstance(given, str):
            return cls(given)
        with suppress(UnicodeDecodeError):
            return cls(given.decode(), given)
        return cls(None, given)

    def spellings(self) -> list[str]:
        """The text as it is, and as it may have been before an editor saved it.

        Editors leave spaces at a line's ends, turn others into no-break spaces, and write "é" as
        one character or as two.
        """
        text = self.text
        if text is None and self.verbatim and not _CONTROL.search(self.verbatim):
            with suppress(UnicodeDecodeError):
                text = self.verbatim.decode(_WINDOWS_TEXT).strip("\r\n\x1a")
        if text is None:
            return []
        trimmed = text, text.rstrip(), text.strip(), text.strip().replace("\xa0", " ")
        normal = (unicodedata.normalize(form, each) for each in trimmed for form in ("NFC", "NFD"))
        return list(dict.fromkeys([*trimmed, *normal]))

    def as_bytes(self) -> list[bytes]:
        """For LUKS, which knows no encoding: a volume may have been made in the older one."""
        spellings = self.spellings()
        encoded = [text.encode(errors="surrogateescape") for text in spellings]
        encoded[1:1] = [] if self.verbatim is None else [self.verbatim]
        for text in spellings:
            with suppress(UnicodeEncodeError):
                encoded.append(text.encode(_WINDOWS_TEXT))
        return list(dict.fromkeys(encoded))

    def check(self, needs_text: bool = False) -> None:
        """Once it has opened nothing: raises VolumeError if its file is the likely cause."""
        spellings, content = self.spellings(), self.verbatim or b""
        if spellings and not spellings[0].strip():
            what = "passphrase" if self.verbatim is None else "passphrase file"
            raise VolumeError(f"the {what} is empty")
        for start, kind in _DOCUMENTS.items():
            if content.startswith(start):
                raise VolumeError(
                    f"the passphrase file is {kind}, not plain text: save it as plain text "
                    "(in TextEdit: Format, Make Plain Text)"
                )
        if needs_text and not spellings:
            raise VolumeError("the passphrase file is no text: save it as UTF-8")


@dataclass
class Secret:
    passphrase: Passphrase | None = None
    key: bytes | None = field(default=None, repr=False)
    header: Path | None = None  # a backup, to be read in place of the volume's own
    pim: int = 0  # VeraCrypt's iterations multiplier
    # For a volume without a header.
    cipher: str | None = None
    sector_size: int | None = None
    data_offset: int | None = None
    # Given a question, gets the passphrase from the owner.
    ask: Callable[[str], Passphrase | None] | None = None

    def header_of(self, volume: Volume) -> Volume:
        if self.header is None:
            return volume
        backup = Disk([self.header])
        return Volume(backup, 0, backup.size)

    def passphrase_for(self, encryption: str) -> Passphrase:
        if self.passphrase is None and self.ask:
            self.passphrase = self.ask(f"Passphrase of the {encryption} volume")
        if self.passphrase is None:
            raise VolumeError(
                f"the volume is encrypted with {encryption}: give --passphrase-file or --key-file"
            )
        return self.passphrase
