import errno
import os
import struct
import zlib

import numpy as np
import pytest
from volume_cases import card, contents, needs_tools, padded, photo, photos

from jpegmend.volumes.disk import Disk
from jpegmend.volumes.errors import VolumeError
from jpegmend.volumes.partitions import divide

DATA = np.random.default_rng(0).bytes(65536)


def reads(folder, *copies):
    paths = [folder / str(number) for number in range(len(copies))]
    for path, data in zip(paths, copies, strict=True):
        path.write_bytes(data)
    return Disk(paths)


def test_an_unreadable_sector_is_a_hole_and_is_asked_for_no_more(tmp_path, monkeypatch):
    disk, pread, refusals = reads(tmp_path, DATA), os.pread, []

    def failing(descriptor, length, offset):
        if offset <= 5120 < offset + length:
            refusals.append(offset)
            raise OSError(errno.EIO, "Input/output error")
        return pread(descriptor, length, offset)

    monkeypatch.setattr(os, "pread", failing)
    expected = DATA[100:5120] + bytes(512) + DATA[5632:9100]
    assert disk.read(100, 9000) == expected
    refusals.clear()
    assert (disk.read(100, 9000), refusals) == (expected, [])
    assert disk.unreadable(0, disk.size) == [(5120, 5632)]


def test_a_sparse_image_reads_like_a_full_one(tmp_path):
    with (tmp_path / "sparse").open("wb") as stream:
        stream.seek(2**20 - 512)
        stream.write(DATA)
        stream.truncate(2**21)
    disk, chunks = Disk([tmp_path / "sparse"]), range(0, 2**21, 2**17)
    assert b"".join(disk.read(at, 2**17) for at in chunks) == (tmp_path / "sparse").read_bytes()


def test_three_reads_outvote_each_others_flips(tmp_path):
    copies = [bytearray(DATA) for _ in range(3)]
    for number, copy in enumerate(copies):
        copy[700] ^= 1 << number
        copy[1000 * number] ^= 0xFF
    assert reads(tmp_path, *copies).read(0, len(DATA)) == DATA


def test_holes_and_short_reads_have_no_vote(tmp_path):
    holed = DATA[:1024] + bytes(2048) + DATA[3072:]
    assert reads(tmp_path, holed[:40000], holed[:20000], DATA).read(0, len(DATA)) == DATA


def test_different_disks_are_refused(tmp_path):
    with pytest.raises(VolumeError, match="not reads of the same disk"):
        reads(tmp_path, DATA, DATA[::-1])


def mbr(kind, first, count):
    return bytes(446) + struct.pack("<4xB3xII48x", kind, first, count) + b"\x55\xaa"


def gpt(first, count):
    entries = struct.pack("<16s16sQQ80x", b"t" * 16, b"u" * 16, first, first + count - 1)
    entries, last = entries.ljust(128 * 128, b"\0"), first + count + 33
    header = struct.pack("<8sII8xQQQQ16x", b"EFI PART", 1 << 16, 92, 1, last, 34, last - 33)
    header += struct.pack("<QIII", 2, 128, 128, zlib.crc32(entries))
    return mbr(0xEE, 1, last) + padded(header) + entries


@needs_tools
@pytest.mark.parametrize("table", ["MBR", "GPT", "lost"])
def test_photos_in_a_partition_and_outside_it(tmp_path, table):
    image = card(tmp_path)
    count = image.stat().st_size // 512
    start = {"MBR": mbr(6, 2048, count), "GPT": gpt(2048, count), "lost": b""}[table]
    front = (start.ljust(2**16, b"\0") + photo(7)).ljust(2**20, b"\0")
    image.write_bytes(front + image.read_bytes() + bytes(34 * 512))
    volumes = divide(Disk([image]))
    assert [(each.name, each.start) for each in volumes][1] == ("partition-1", 2**20)
    assert sum(each.size for each in volumes) == image.stat().st_size
    assert contents(image) == sorted([*photos().values(), photo(7)])
