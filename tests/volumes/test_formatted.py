"""Encrypted cards that were formatted by mistake."""

import pytest
from image_cases import MIB, album, fat, listed, losses, messages, needs_tools, opened, sh
from volume_cases import secret

from jpegmend.experiments.benchmarks import disk_images as disks
from jpegmend.experiments.benchmarks.disk_images import patch
from jpegmend.storage.ciphers import XTS, SectorCipher
from jpegmend.volumes.secret import Secret

pytestmark = needs_tools

KEY = bytes(range(32))
CBC = "aes-cbc-essiv:sha256"


def formatted(folder, options, old_start, new_start):
    """The format wipes the header, and one photo is taken afterwards."""
    (folder / "key").write_bytes(KEY)
    key = "--volume-key-file", folder / "key", "--key-size", 256
    disks.encrypt(image := fat(folder), (*options, *disks.QUICK_DERIVATION, *key))
    image.write_bytes(bytes(old_start + MIB) + image.read_bytes()[MIB:])
    if new_start:
        sh(folder, "sfdisk -q card.img", f"{new_start // 512},\n")
    new = fat(folder, album(5, 1), 3, name="new.img").read_bytes()
    patch(image, new_start, new[: MIB // 4])
    return image


@pytest.mark.parametrize(
    ("options", "cipher", "old_start", "new_start"),
    [(disks.LUKS2, XTS, 0, 0), (disks.LUKS1_CBC, CBC, MIB, 0), (disks.LUKS1_CBC, CBC, 0, MIB)],
)
def test_a_header_backup_or_the_key_opens_it(tmp_path, options, cipher, old_start, new_start):
    image = formatted(tmp_path, options, old_start, new_start)
    assert listed(opened(image)) == album(5, 1)
    for given in (secret(header=tmp_path / "card.header"), Secret(key=KEY, cipher=cipher)):
        disk = opened(image, given=given)
        assert (listed(disk), losses(disk)) == (album() | album(5, 1), [])
        assert "lies under" in messages(disk)


def test_they_also_open_it_when_table_and_header_are_just_gone(tmp_path):
    image = formatted(tmp_path, disks.LUKS1_CBC, 63 * 512, 0)
    patch(image, 0, bytes(MIB))
    for given in (secret(header=tmp_path / "card.header"), Secret(key=KEY, cipher=CBC)):
        disk = opened(image, given=given)
        assert (listed(disk), losses(disk)) == (album(), [])


def test_the_key_opens_it_when_the_format_has_overwritten_the_first_data(tmp_path):
    image = fat(tmp_path, {"FILLER": bytes(MIB // 2)} | album())
    plain = image.read_bytes()
    image.write_bytes(SectorCipher(XTS, KEY).encrypt(plain))
    patch(image, 0, fat(tmp_path, album(5, 1), name="new.img").read_bytes()[: MIB // 4])
    under = opened(image, given=Secret(key=KEY, cipher=XTS)).volumes[0]
    assert under.read(MIB // 4 - under.start, MIB) == plain[MIB // 4 :][:MIB]


def test_a_secret_that_opens_nothing_is_not_ignored(tmp_path):
    image = formatted(tmp_path, disks.LUKS2, 0, 0)
    header = tmp_path / "card.header"
    for given, cause in (
        (Secret(key=KEY[::-1], cipher=XTS, sector_size=512), "nothing on the disk decrypts"),
        (secret("wrong", header=header), "opens no LUKS key slot"),
    ):
        disk = opened(image, given=given)
        assert (listed(disk), losses(disk)) == (album(5, 1), ["locked"])
        assert cause in messages(disk)
    assert "add --cipher" in messages(opened(image, given=Secret(key=KEY)))
    assert "another disk" in messages(opened(fat(tmp_path), given=secret(header=header)))
