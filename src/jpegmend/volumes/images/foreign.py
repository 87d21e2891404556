"""Containers that are not read, by their signatures, each with the way to a raw image."""

import re

from jpegmend.volumes.images.image import SECTOR, Image

_QEMU = "`qemu-img convert -O raw FILE card.img`"
_HDIUTIL = "`hdiutil convert FILE -format UDTO -o card` on a Mac"
_SEVEN_ZIP = "`7z x FILE`"
_EXPORT = "FTK Imager's export as a raw image"

# A pattern for the first sector, what the file is, and what converts it.
_BY_START = (
    (rb"QFI\xfb\0\0\0[\x02\x03]", "a qcow2 image", _QEMU),
    (rb"QFI\xfb\0\0\0\x01", "a qcow image", _QEMU),
    (rb"QED\0", "a QED image", _QEMU),
    (rb".{64}\x7f\x10\xda\xbe", "a VirtualBox VDI image", _QEMU),
    (rb"WithoutFreeSpace|WithouFreSpacExt", "a Parallels image", _QEMU),
    (rb"\x1f\x8b\x08[\0-\x1f]", "compressed with gzip", "`gzip -dc FILE > card.img`"),
    (rb"BZh[1-9]1AY&SY", "compressed with bzip2", "`bzip2 -dc FILE > card.img`"),
    (rb"\xfd7zXZ\0", "compressed with xz", "`xz -dc FILE > card.img`"),
    (rb"\x28\xb5\x2f\xfd", "compressed with zstd", "`zstd -dc FILE > card.img`"),
    (rb"\x04\x22\x4d\x18", "compressed with lz4", "`lz4 -dc FILE > card.img`"),
    (rb"\x89LZO\0\r\n", "compressed with lzop", "`lzop -dc FILE > card.img`"),
    (rb"7z\xbc\xaf\x27\x1c", "a 7-Zip archive", _SEVEN_ZIP),
    (rb"Rar!\x1a\x07", "a RAR archive", _SEVEN_ZIP),
    (rb"MSWIM\0\0\0", "a WIM archive", _SEVEN_ZIP),
    (rb"encrcdsa", "an encrypted Apple disk image (DMG)", _HDIUTIL),
    (rb"sprs\0\0\0", "an Apple sparse image", _HDIUTIL),
    (rb"\x3a\xff\x26\xed\x01\0", "an Android sparse image", "`simg2img FILE card.img`"),
    (rb"partclone-image", "a Partclone image", "`partclone.restore -W -s FILE -o card.img`"),
    (rb"\0ntfsclone-image", "an ntfsclone image", "`ntfsclone -r -o card.img FILE`"),
    (rb"EVF2\r\n\x81\0", "an Ex01 image", "`ewfexport -f raw -t card FILE`"),
    (rb"LVF\t\r\n\xff\0|LEF2\r\n\x81\0", "an L01 archive of files", "`ewfexport -f files FILE`"),
    (rb"AFF10\r\n\0", "an AFF image", "`affcat FILE > card.img`"),
    (rb"ADSEGMENTEDFILE\0", "an AD1 archive of files", "FTK Imager"),
    (rb"ADCRYPT\0", "an image encrypted by FTK Imager", _EXPORT),
)
_ZIP_TAIL = 2**16 + SECTOR  # its last record may be followed by a comment


def foreign_container(image: Image) -> tuple[str, str] | None:
    """What the image is, and what converts it."""
    start = image.read(0, SECTOR)
    for pattern, kind, converter in _BY_START:
        if re.match(pattern, start, re.DOTALL):
            return kind, converter
    if image.read(max(0, image.size - SECTOR), SECTOR).startswith(b"koly\0\0\0\4"):
        return "an Apple disk image (DMG)", f"{_HDIUTIL}, or {_QEMU}"
    # The dump of a card may begin with a ZIP file, but does not end with it.
    is_zip = start.startswith(b"PK\3\4")
    if is_zip and b"PK\5\6" in image.read(max(0, image.size - _ZIP_TAIL), _ZIP_TAIL):
        return "a ZIP archive", "`unzip FILE`"
    return None
