"""Mutated images of disks, through every parser of `recover`. A case is made from its number."""

import atexit
import io
import shutil
import struct
import tempfile
import zipfile
import zlib
from functools import cache
from pathlib import Path

import format_cases
import numpy as np
from volume_cases import card, padded, photo, secret

from jpegmend.carving.inventory import Inventory, chunks_of
from jpegmend.carving.photo import Photo
from jpegmend.carving.search import search_volume
from jpegmend.experiments.benchmarks import disk_images as disks
from jpegmend.jpeg.errors import JpegError
from jpegmend.restoring import read_photo
from jpegmend.volumes.errors import VolumeError
from jpegmend.volumes.opening import open_disk

KINDS = (*disks.MAKERS, "formatted", "MBR", "raw", "used", "LUKS2", "LUKS1", "BitLocker")
EDGES = (b"\0", b"\1", b"\x7f", b"\x80", b"\xff", b"\xff" * 4, bytes(8), b"-1", b"9" * 9, b"../")


@cache
def scratch():
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder, True)
    return folder


def bitlocker():
    """The structure alone. No protector takes a password, so none is stretched."""

    def entry(kind, value_type, value):
        return struct.pack("<4H", 8 + len(value), kind, value_type, 1) + value

    parts = entry(0, 3, b"s" * 20) + entry(0, 5, b"k" * 72)
    entries = entry(2, 8, b"g" * 26 + b"\0\x08" + parts) + entry(3, 5, b"k" * 72)
    fields = b"-FVE-FS-", 32, 2, 2**16, 16, 8192, 48 + len(entries), 0x8004
    block = padded(struct.pack("<8sHH4xQ4xI24xQI32xH10x", *fields) + entries)
    boot = padded(b"\xebX\x90-FVE-FS-\0\2".ljust(176, b"\0") + struct.pack("<3Q", *[512] * 3))
    return padded(boot + block + struct.pack("<4xI", zlib.crc32(block)), 2**16)


def used_pieces():
    """Other formats, an archive, a dead page, and photos without their beginnings."""
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as packed:
        packed.writestr("a/b.jpg", photo(5))
    holed = photo(6)[:16384] + format_cases.NOISE[:4096] + photo(6)[20480:]
    orphans = bytes(512) + photo(7)[512:], photo(8)[8192:]
    return [*format_cases.others().values(), archive.getvalue(), holed, *orphans]


@cache
def original(kind):
    """An image, and the places that hold its structures."""
    folder = scratch() / kind
    folder.mkdir()
    image, files = folder / "card.img", {f"A long name {n}.jpg": photo(n) for n in range(5)}
    if kind == "BitLocker":
        image.write_bytes(bitlocker())
    elif kind == "raw":
        nine = [photo(n, progressive=n == 0, restart_marker_rows=n % 2) for n in range(9)]
        image.write_bytes(disks.carving_challenge(nine, np.random.default_rng(0)))
    elif kind == "used":
        image.write_bytes(b"".join(map(padded, used_pieces())))
    elif kind.startswith("LUKS"):
        image.write_bytes(padded(photo(0), 4096))
        options = disks.LUKS2 if kind == "LUKS2" else disks.LUKS1_CBC
        disks.encrypt(image, (*options, *disks.QUICK_DERIVATION))
    else:
        system = kind if kind in disks.MAKERS else "FAT"
        card(folder, system, files, list(files)[:2], 17 * 2**20 if system == "FAT" else 2**22)
    if kind == "formatted":
        disks.format_fat(image)
    data = image.read_bytes()
    if kind == "MBR":
        table = struct.pack("<446x4xB3xII48x2s", 6, 1, len(data) // 512, b"\x55\xaa")
        data = table + data
    sectors = np.frombuffer(data, np.uint8).reshape(-1, 512)
    # Structures have many zeros, or are text. Photos and ciphertext are neither.
    is_orderly = ((sectors == 0).sum(axis=1) > 32) | (sectors < 128).all(axis=1) | (kind == "raw")
    return data, np.flatnonzero((sectors != 0) & (sectors != 255) & is_orderly[:, None])


def mutated(number):
    rng = np.random.default_rng(number)
    data, places = original(KINDS[number % len(KINDS)])
    data = bytearray(data)
    for _ in range(rng.choice([1, 2, 8, 40])):
        at = int(places[int(len(places) * rng.random() ** 3)])  # the first matter most
        flipped = bytes([data[at] ^ 1 << rng.integers(8)])
        choices = [flipped, flipped, EDGES[rng.integers(len(EDGES))], rng.bytes(16), bytes(512)]
        filler = choices[rng.choice(5, p=[0.25, 0.25, 0.3, 0.17, 0.03])]
        data[at : at + len(filler)] = filler
    return bytes(data[: rng.integers(1, len(data))] if rng.random() < 0.1 else data)


def run_case(number):
    """Returns what became of it; raises if anything but photos or a VolumeError comes out."""
    for case in range(20 * number, 20 * number + 20):
        format_cases.run_case(case)
    image, kind = scratch() / "mutated.img", KINDS[number % len(KINDS)]
    image.write_bytes(mutated(number))
    given = secret(pim=1) if kind.startswith(("LUKS", "Bit")) else secret(None)
    try:
        opened = open_disk([image], given)
    except VolumeError as error:
        assert "\n" not in str(error)
        return "refused"
    searched = [(volume, search_volume(volume)) for volume in opened.volumes]
    inventory = Inventory(with_other_files=True)
    inventory.add_sound(searched)
    inventory.add_rest(searched)
    for name, (volume, each) in zip(inventory.names, inventory.found, strict=True):
        assert not name.is_absolute() and ".." not in name.parts
        if not isinstance(each, Photo):
            next(chunks_of(volume, each), None)
            continue
        try:
            read_photo(volume, each, 2**24)
        except JpegError:
            continue
        if each.inode is None:
            volume.cipher_for(each.spans)
    return "searched"
