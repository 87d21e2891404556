"""What the owner gives to open a volume. Nothing else is ever tried."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from jpegmend.volumes.disk import Disk
from jpegmend.volumes.errors import VolumeError
from jpegmend.volumes.volume import Volume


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

    def as_bytes(self) -> list[bytes]:
        typed = None if self.text is None else self.text.encode(errors="surrogateescape")
        return [each for each in dict.fromkeys([typed, self.verbatim]) if each is not None]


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

    def typed_passphrase_for(self, encryption: str) -> str:
        if (text := self.passphrase_for(encryption).text) is None:
            raise VolumeError("the passphrase file is no text in UTF-8 or UTF-16: save it as UTF-8")
        return text
