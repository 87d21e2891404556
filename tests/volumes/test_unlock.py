import configparser
import hashlib
import json
import struct
import tarfile
import zlib
from dataclasses import replace

import numpy as np
import pytest
from volume_cases import needs_tools, padded, photo, secret

from jpegmend.experiments.benchmarks import disk_images as disks
from jpegmend.storage.ciphers import XTS, SectorCipher
from jpegmend.volumes.errors import VolumeError
from jpegmend.volumes.opening import open_disk
from jpegmend.volumes.secret import Passphrase, Secret

PLAIN = padded(photo(0), 2**18)
KEY = hashlib.shake_128(b"key").digest(64)
ARGON2 = ("--pbkdf-memory", 64, "--pbkdf-force-iterations", 4, "--pbkdf-parallel", 1)


def luks(folder, *options):
    image = folder / "card.img"
    image.write_bytes(PLAIN)
    disks.encrypt(image, options or (*disks.LUKS2, *disks.QUICK_DERIVATION))
    return image


def plaintext(image, given):
    return open_disk([image], given).volumes[0].read(0, len(PLAIN))


@needs_tools
@pytest.mark.parametrize(
    ("cipher", "bits", "sector_size", "others"),
    [
        ("aes-xts-plain64", 512, 4096, ("--pbkdf", "argon2id", *ARGON2)),
        ("aes-xts-plain64", 256, 2048, ("--pbkdf", "argon2i", *ARGON2)),
        ("aes-xts-plain", 256, 1024, ("--hash", "sha512")),
        ("aes-xts-essiv:sha256", 256, 512, ()),
        ("aes-cbc-essiv:sha256", 192, 4096, ()),
        ("aes-cbc-plain64", 256, 2048, ()),
        ("aes-cbc-plain", 128, 512, ("--type", "luks1", "--hash", "sha1")),
        ("aes-xts-plain64", 512, 512, ("--type", "luks1")),
    ],
)
def test_opens_what_cryptsetup_encrypted(tmp_path, cipher, bits, sector_size, others):
    derivation = () if "--pbkdf" in others else disks.QUICK_DERIVATION
    layout = "--cipher", cipher, "--key-size", bits, "--sector-size", sector_size
    assert plaintext(luks(tmp_path, *layout, *derivation, *others), secret()) == PLAIN


@needs_tools
def test_the_spare_header_a_backup_and_the_volume_key_each_stand_in(tmp_path):
    (tmp_path / "key").write_bytes(KEY)
    options = *disks.LUKS2, *disks.QUICK_DERIVATION, "--volume-key-file", tmp_path / "key"
    image = luks(tmp_path, *options, "--key-size", 512)
    disks.patch(image, 0, bytes(8192))
    assert plaintext(image, secret()) == PLAIN

    disks.patch(image, 40_000, b"flip")
    with pytest.raises(VolumeError, match=r"spelling.*slot is damaged.*--header.*--key-file"):
        plaintext(image, secret())
    assert plaintext(image, Secret(key=KEY)) == PLAIN
    with pytest.raises(VolumeError, match="not this LUKS volume's"):
        plaintext(image, Secret(key=KEY[::-1]))

    disks.patch(image, 40_960, bytes(512))
    with pytest.raises(VolumeError, match="key slot is damaged, with blank"):
        plaintext(image, secret())

    disks.patch(image, 0, bytes(2**20))
    assert plaintext(image, secret(header=image.with_suffix(".header"))) == PLAIN
    assert plaintext(image, Secret(key=KEY, cipher=XTS)) == PLAIN
    with pytest.raises(VolumeError, match="decrypts to random bytes"):
        plaintext(image, Secret(key=KEY[::-1], cipher=XTS))


@needs_tools
@pytest.mark.parametrize(
    ("part", "change", "cause"),
    [
        ("kdf", {"iterations": 2**32}, "PBKDF2 iterations"),
        ("kdf", {"type": "argon2id", "time": 4, "memory": 2**30, "cpus": 1}, "Argon2 memory"),
        ("kdf", {"type": "argon2id", "time": 2**30, "memory": 64, "cpus": 1}, "Argon2 iterations"),
        ("af", {"stripes": 2**31}, "stripes"),
        ("area", {"key_size": 2**31}, "bytes of key"),
        ("area", {"encryption": "serpent-xts-plain64"}, "serpent"),
    ],
)
def test_an_absurd_header_is_refused_by_name_before_any_question(tmp_path, part, change, cause):
    image = luks(tmp_path)
    metadata = json.loads(image.read_bytes()[4096:16384].rstrip(b"\0"))
    metadata["keyslots"]["0"][part] |= change
    for offset in (4096, 20480):
        disks.patch(image, offset, json.dumps(metadata).encode() + b"\0")
    with pytest.raises(VolumeError, match=cause):
        plaintext(image, Secret(ask=pytest.fail))


def veracrypt(folder, pim):
    fields = struct.pack(">4s4xI24xQQ136x", b"VERA", zlib.crc32(KEY * 4), len(PLAIN), 2**17)
    header, rng = fields + zlib.crc32(fields).to_bytes(4) + KEY * 4, np.random.default_rng(0)
    areas = []
    for salt in (rng.bytes(64), rng.bytes(64)):
        key = hashlib.pbkdf2_hmac("sha512", b"mine", salt, 15000 + 1000 * pim, 64)
        areas.append(salt + SectorCipher(XTS, key).encrypt(header) + rng.bytes(2**17 - 512))
    (folder / "vc").write_bytes(SectorCipher(XTS, KEY, 256).encrypt(PLAIN).join(areas))
    return folder / "vc"


def test_veracrypt_is_asked_about_and_opens_by_its_spare_header(tmp_path):
    image = veracrypt(tmp_path, pim=1)
    disks.patch(image, 10, b"flip")
    assert plaintext(image, Secret(pim=1, ask=lambda _: Passphrase("mine"))) == PLAIN
    assert plaintext(image, Secret(key=KEY, cipher=XTS)) == PLAIN
    with pytest.raises(VolumeError, match="check the passphrase and --pim"):
        plaintext(image, secret("mine", pim=2))


def unpacked(archive, wanted, folder):
    with tarfile.open(archive) as tar:
        members = (member for member in tar if member.name.split("/")[-1] in wanted)
        for member in members:
            member.name = member.name.split("/")[-1]
            tar.extract(member, folder, filter="data")


@pytest.fixture(scope="module")
def by_windows(shared_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("bitlocker")
    names = [*dict(BY_WINDOWS), *WITH_PLAIN_PARTS_OR_KEY]
    wanted = ["images.conf", *(f"bitlk-{name}.img" for name in names)]
    unpacked(shared_data / "volumes" / "bitlk-images.tar.xz", wanted, folder)
    facts = configparser.ConfigParser()
    facts.read(folder / "images.conf", "utf-8")
    return folder, facts


BY_WINDOWS = [
    ("aes-xts-128-4k", "RP"),
    ("aes-xts-128-unicode", "PW"),
    ("aes-xts-128-crc", "PW"),
    ("aes-cbc-elephant-128", "RP"),
    ("togo-aes-cbc-128", "PW"),
]
WITH_PLAIN_PARTS_OR_KEY = {
    "aes-xts-128-eow": "PW",
    "partially-encrypted-aes-cbc-128": None,
    "aes-xts-128-clearkey-only": None,
}


@pytest.mark.parametrize(("name", "protector"), BY_WINDOWS)
def test_bitlocker_decrypts_to_cryptsetups_digest(by_windows, name, protector):
    folder, facts = by_windows[0], by_windows[1][f"bitlk-{name}"]
    [volume] = open_disk([folder / f"bitlk-{name}.img"], secret(facts[protector])).volumes
    assert bytes.fromhex(facts["UUID"].replace("-", ""))[::-1] in volume.read(0, 512)

    # cryptsetup also decrypts blank sectors, and blanks BitLocker's own areas.
    (start, end), boot = volume.moved_start, volume.read_stored(0, 512)
    chunks = range(0, volume.size, 2**20)
    plain = bytearray().join(
        volume.cipher.at(at).decrypt(volume.read_stored(at, min(2**20, volume.size - at)))
        for at in chunks
    )
    plain[: end - start], plain[start:end] = plain[start:end], bytes(end - start)
    for offset in struct.unpack_from("<3Q", boot, 440 if "togo" in name else 176):
        plain[offset : offset + 65536] = bytes(65536)
    assert hashlib.sha256(plain).hexdigest() == facts["SHA256SUM"]


def test_bitlocker_names_a_wrong_password_and_a_mistyped_recovery_key(by_windows):
    image, given = by_windows[0] / "bitlk-aes-xts-128-4k.img", secret("wrong")
    with pytest.raises(VolumeError, match="48-digit recovery key"):
        open_disk([image], given)
    with pytest.raises(VolumeError, match=r"group 2 .* is mistyped"):
        open_disk([image], replace(given, passphrase=Passphrase("000011 000012 " + "0" * 36)))


def test_opens_what_veracrypt_wrote(shared_data, tmp_path):
    secrets = {
        "vc_1-sha512-xts-aes": secret("a" * 12),
        "vcpim_1_1234-sha256-xts-aes": secret("c" * 20, pim=1234),
    }
    unpacked(shared_data / "volumes" / "tcrypt-images.tar.xz", secrets, tmp_path)
    for name, given in secrets.items():
        assert plaintext(tmp_path / name, given)[39:43].hex() == "bebaadde"


def test_veracrypt_takes_other_spellings_and_opens_under_a_quick_format(tmp_path):
    image = veracrypt(tmp_path, pim=1)
    assert plaintext(image, secret("mine \t", pim=1)) == PLAIN
    with pytest.raises(VolumeError, match="passphrase file is no text"):
        plaintext(image, Secret(Passphrase.of(b"\xff\0\x81"), pim=1))
    disks.patch(
        image,
        0,
        struct.pack(
            "<3s8xHBHBHHBH486x2s", b"\xeb<\x90", 512, 1, 1, 2, 16, 512, 0xF8, 2, b"\x55\xaa"
        ),
    )
    assert plaintext(image, secret("mine", pim=1)) == PLAIN


@pytest.mark.parametrize(("name", "protector"), WITH_PLAIN_PARTS_OR_KEY.items())
def test_bitlocker_with_used_space_only_or_a_clear_key(by_windows, name, protector):
    image, facts = by_windows[0] / f"bitlk-{name}.img", by_windows[1][f"bitlk-{name}"]
    given = secret(f"{facts[protector]} ") if protector else Secret(ask=pytest.fail)
    [volume] = open_disk([image], given).volumes
    assert volume.read(3, 8) == b"NTFS    "
    assert bytes.fromhex(facts["UUID"])[::-1] in volume.read(0, 512)
    key = volume.cipher.__reduce__()[1][1]
    assert open_disk([image], Secret(key=key)).volumes[0].read(3, 8) == b"NTFS    "
