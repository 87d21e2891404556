"""Where on a disk a result came from, as a manifest holds it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jpegmend.batch.origins import Origin, absolute, short_digest, stamp_of
from jpegmend.carving.photo import File
from jpegmend.volumes.secret import Secret
from jpegmend.volumes.volume import Volume


class DiskOrigins(NamedTuple):
    images: list[str]
    stamps: list[str]  # of those that are files: a device has none that would tell two cards apart
    opening: dict[str, Any]  # all of the `Secret` that is no secret
    fingerprint: str

    @classmethod
    def of(
        cls, images: Sequence[Path], mapfiles: Sequence[Path], secret: Secret, fingerprint: str
    ) -> "DiskOrigins":
        opening = {
            "mapfiles": absolute(mapfiles),
            "header": secret.header and str(secret.header.absolute()),
            **{
                name: getattr(secret, name)
                for name in ("pim", "cipher", "sector_size", "data_offset")
            },
        }
        stamps = [short_digest(stamp_of(path)) for path in images if path.is_file()]
        fingerprint = short_digest([fingerprint, stamps, [stamp_of(path) for path in mapfiles]])
        return cls(absolute(images), stamps, opening, fingerprint)

    def origin(self, volume: Volume, file: File) -> Origin:
        start = [volume.start, file.inode, file.start if file.spans else None]
        where = {"start": volume.start, "encryption": volume.encryption, "file": file._asdict()}
        return Origin(
            self.images,
            short_digest([self.fingerprint, start, file.spans]),
            places=[short_digest([stamp, start]) for stamp in self.stamps],
            disk=self.opening | where,
        )
