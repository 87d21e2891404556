import codecs
import hashlib
from pathlib import Path

import pytest

from jpegmend.batch.errors import UsageError
from jpegmend.batch.keys import parse_key

KEYS = [hashlib.shake_128(b"key").digest(size) for size in (16, 32, 64)]
SPELLINGS = {
    "plain": lambda key: key.hex(),
    "upper case, CRLF": lambda key: key.hex().upper() + "\r\n\r\n",
    "spaces": lambda key: f"  {key.hex(' ')}\n",
    "no-break spaces": lambda key: key.hex(" ", 4).replace(" ", "\xa0"),
    "wrapped": lambda key: key.hex("\n", 8),
    "colons": lambda key: key.hex(":"),
    "dashes": lambda key: key.hex("-"),
    "prefix and quotes": lambda key: f'"0x{key.hex()}"',
    "array": lambda key: ", ".join(f"0x{byte:02X}" for byte in key),
    "luksDump": lambda key: f"Cipher name: aes\nMK bits: 256\nMK dump:\t{key.hex(' ')}\n",
    "luksDump from a web page": lambda key: f"MK dump: {key.hex(' ')}".replace(" ", "\xa0"),
}
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_hex_as_people_save_it(spelling):
    for key in KEYS:
        for encoding in ENCODINGS:
            assert parse_key(SPELLINGS[spelling](key).encode(encoding)) == key, encoding


@pytest.mark.parametrize(
    "key",
    [
        *KEYS,
        bytes(16),
        bytes(range(32)),
        b"0123456789abcdef",
        b"\n" + KEYS[0][2:] + b" ",
        codecs.BOM_UTF16_LE + KEYS[1][2:],
    ],
)
def test_raw_bytes_are_taken_as_they_are(key):
    assert parse_key(key) == key


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "nothing"),
        (b"\r\n", "nothing"),
        (b"correct horse battery staple\n", "29 bytes that are not hex"),
        # These two are 32 bytes long, and must not pass for raw keys.
        (KEYS[0].hex()[:31].encode() + b"\n", "31 hex digits"),
        (KEYS[0].hex()[:31].encode() + b"O", "other characters"),
    ],
)
def test_anything_else_is_refused_without_being_shown(content, cause):
    with pytest.raises(UsageError, match=cause) as raised:
        parse_key(content)
    assert KEYS[0].hex()[:8] not in str(raised.value)
    assert "horse" not in str(raised.value)


@pytest.mark.parametrize(
    ("cipher", "sector_size", "status"),
    [
        ("aes-xts-plain64:large", 2048, "corrected"),
        ("aes-cbc-eboiv", 1024, "corrected"),
        ("aes-cbc-elephant", 512, "repaired"),
    ],
)
def test_restore_takes_a_disks_cipher_and_sectors(jpegmend, intact, cipher, sector_size, status):
    Path("a.jpg").write_bytes(intact)
    Path("key").write_bytes(bytes(range(32)))
    disk = f"--key-file key --cipher {cipher} --sector-size {sector_size} --first-sector 8"
    assert ": damaged" in jpegmend(f"corrupt a.jpg -o b.jpg --ber 2e-5 {disk}").out
    assert f": {status}" in jpegmend(f"restore b.jpg -o c.jpg {disk}").out
    assert (Path("c.jpg").read_bytes() == intact) == (status == "corrected")
