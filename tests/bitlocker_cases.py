"""BitLocker volumes with a clear key that encrypt only used space. No tool here writes them."""

import struct
import uuid
import zlib

import numpy as np
from Crypto.Cipher import AES

from jpegmend.storage.ciphers import XTS_LARGE, SectorCipher

KEY = bytes(range(32))
CHUNK = 2**16
MOVED = 8192
USED_SPACE_ONLY = uuid.UUID("92a84d3b-dd80-4d0e-9e4e-b1e3284eaed8").bytes_le


def entry(kind, value_type, value):
    return struct.pack("<4H", 8 + len(value), kind, value_type, 1) + value


def sealed(kind, key, under):
    cipher = AES.new(under, AES.MODE_CCM, nonce=bytes(12), mac_len=16)
    data, tag = cipher.encrypt_and_digest(entry(0, 1, bytes(4) + key))
    return entry(kind, 5, bytes(12) + tag + data)


def metadata(size, moved_to):
    clear, master = b"c" * 32, b"m" * 32
    protector = bytes(28) + entry(0, 1, bytes(4) + clear) + sealed(0, master, clear)
    entries = entry(2, 8, protector) + sealed(3, KEY, master)
    fields = b"-FVE-FS-", 32, 2, size, MOVED // 512, moved_to, 48 + len(entries), 0x8004
    block = (struct.pack("<8sHH4xQ4xI24xQI32xH10x", *fields) + entries).ljust(512, b"\0")
    return block + struct.pack("<4xI", zlib.crc32(block))


def checked(data, field):
    data = bytearray(data)
    data[field : field + 4] = struct.pack("<I", zlib.crc32(data))
    return bytes(data).ljust(512, b"\0")


def bitmaps(offset, converted, chunk):
    """One map, whose older record says the opposite."""
    size = len(converted) * chunk
    information = struct.pack(
        "<8s2H3I8x2I16xQ", b"FVE-EOW", 56, 64, 512, 512, chunk, 1, 0, offset + 512
    )
    bitmap = struct.pack("<10sH8x2Q8x4I", b"FVE-EOWBM", 60, 0, size, 512, 1024, 512, 0)
    records = (
        struct.pack("<10sH2IQ8x", b"FVE-EOWBR", 36, 512, len(bits), sequence)
        + np.packbits(bits, bitorder="little").tobytes().ljust(476, b"\0")
        for sequence, bits in ((8, converted), (7, ~converted))
    )
    return (
        checked(information, 36) + checked(bitmap, 56) + b"".join(checked(r, 32) for r in records)
    )


def bitlocker(plain, converted, chunk, has_bitmaps=False, to_go=False):
    """`converted` says of each chunk whether it is encrypted. The last 16 KiB must be free."""
    moved_to, at = len(plain) - MOVED, len(plain) - 2 * MOVED
    plain = plain[:moved_to] + plain[:MOVED]
    versions = (
        np.frombuffer(each, np.uint8).reshape(-1, chunk)
        for each in (SectorCipher(XTS_LARGE, KEY).encrypt(plain), plain)
    )
    data = bytearray(np.where(converted[:, None], *versions).tobytes())
    own = metadata(len(plain), moved_to).ljust(1024, b"\0")
    own += bitmaps(at + 1024, converted, chunk) if has_bitmaps else b""
    data[at : at + len(own)] = own
    recognition = USED_SPACE_ONLY + struct.pack("<5Q", at, at, at, at + 1024, 0)
    start = b"\xebX\x90" + (b"MSWIN4.1" if to_go else b"-FVE-FS-") + b"\0\2"
    boot = (start.ljust(424 if to_go else 160, b"\0") + recognition).ljust(510, b"\0") + b"\x55\xaa"
    data[:MOVED] = (boot + bytes(2560) + boot * to_go).ljust(MOVED, b"\0")
    return bytes(data)
