"""Small JPEG files for exact recovery's tests, and flips at chosen places."""

import io
from functools import cache

from PIL import Image
from skimage import data as photographs

import jpegmend
from jpegmend.jpeg.header import parse_header
from jpegmend.repair.exact.recover import recover
from jpegmend.storage.ciphers import DEFAULT_CIPHER, NO_CIPHER, XTS, SectorCipher

KEY = bytes(range(32))
CBC = SectorCipher(DEFAULT_CIPHER, KEY)
XTS_CIPHER = SectorCipher(XTS, KEY)
PLAIN = SectorCipher(NO_CIPHER)


def save(picture, **options):
    stream = io.BytesIO()
    picture.save(stream, "JPEG", **options)
    return stream.getvalue()


@cache
def picture():
    return Image.fromarray(photographs.coffee()).crop((100, 40, 500, 338))


@cache
def photo(mode="RGB", **options):
    """Followed by a trailer, so that the end marker lies in a whole cipher block."""
    return save(picture().convert(mode), **options) + bytes(16)


@cache
def camera_photo():
    exif = Image.Exif()
    exif[0x010E] = "A cup of coffee on a saucer, seen from above on a wooden table"
    thumbnail = save(picture().resize((128, 96)))
    return photo(exif=exif.tobytes() + thumbnail, restart_marker_blocks=7)


def segment(data, marker, index=0):
    return [one for one in parse_header(data).segments if one.marker == marker][index]


def flip(data, cipher, bits):
    """Bits count 8 × byte + bit in the stored file."""
    stored = bytearray(cipher.encrypt(data))
    for bit in bits:
        stored[bit // 8] ^= 1 << bit % 8
    return cipher.decrypt(bytes(stored))


def recovered(data, cipher):
    return recover(data, cipher, 10**8, lambda: jpegmend.check(data)["status"] == "damaged")


def found_bits(recovery):
    return [8 * flip["byte"] + flip["bit"] for flip in recovery.flips]


def assert_undone(data, cipher, bits):
    recovery = recovered(flip(data, cipher, bits), cipher)
    assert found_bits(recovery) == sorted(bits)
    assert recovery.data == data
    assert not recovery.wrong_key
    return recovery
