import bz2
import gzip
import lzma
import os
import pickle
import re
import struct
import zipfile
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from image_cases import MIB, album, fat, listed, losses, messages, needs_tools, opened, sh

from jpegmend.experiments.benchmarks.disk_images import patch
from jpegmend.volumes.disk import Disk
from jpegmend.volumes.errors import VolumeError
from jpegmend.volumes.span_set import SpanSet

pytestmark = needs_tools

RANDOM = np.random.default_rng(0).bytes(3 * MIB)
DATA = RANDOM + bytes(MIB // 2) + b"text" * (MIB // 8)
CHUNK = 2**15
ACQUIRE = "ewfacquire -u -q -c fast -S 1MiB -t card"
CONVERT = "qemu-img convert raw.dd -O"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "raw.dd").write_bytes(DATA)
    return tmp_path


def whole(disk):
    return disk.read(0, len(DATA))


def holed(*spans):
    data = bytearray(DATA)
    for start, end in spans:
        data[start:end] = bytes(end - start)
    return data


@pytest.mark.parametrize(
    ("command", "given"),
    [
        (f"{ACQUIRE} raw.dd", "card.E01"),
        (f"{ACQUIRE} raw.dd", "card.E02"),
        (f"{ACQUIRE} raw.dd", "card.E*"),
        (f"{ACQUIRE} -c none -b 16 -f ftk raw.dd", "card.E01"),
        (f"{ACQUIRE} -f smart raw.dd", "card.s01"),
        (f"{ACQUIRE} -S 1GiB raw.dd && mv card.E01 'é x.img'", "*.img"),
        (f"{CONVERT} vpc card.vhd", "card.vhd"),
        (f"{CONVERT} vpc -o subformat=fixed card.vhd", "card.vhd"),
        (f"{CONVERT} vhdx card.img", "card.img"),
        (f"{CONVERT} vmdk a.vmdk && mv a.vmdk renamed.vmdk", "renamed.vmdk"),
        (f"{CONVERT} vmdk -o subformat=streamOptimized a.vmdk", "a.vmdk"),
        (f"{CONVERT} vmdk -o subformat=monolithicFlat a.vmdk", "a.vmdk"),
        (f"{CONVERT} vmdk -o subformat=monolithicFlat a.vmdk", "*.vmdk"),
        (f"{CONVERT} vmdk -o subformat=twoGbMaxExtentSparse a.vmdk", "a.vmdk"),
        (f"{CONVERT} vmdk -o subformat=twoGbMaxExtentSparse a.vmdk", "*.vmdk"),
        (f"{CONVERT} vmdk a.vmdk && qemu-img create -f vmdk -b a.vmdk -F vmdk b.vmdk", "b.vmdk"),
        ("split -b 1M -a 3 --numeric-suffixes=1 raw.dd card.", "card.001"),
        ("split -b 1M -a 3 --numeric-suffixes=1 raw.dd card.", "card.*"),
        ("split -b 1000003 -d raw.dd card.img.", "card.img.02"),
        ("split -b 1M raw.dd card.", "card.aa"),
    ],
)
def test_a_container_gives_the_disks_bytes_also_in_a_worker(folder, command, given):
    sh(folder, command)
    disk = Disk(sorted(folder.glob(given)))
    assert (len(disk.images), disk.images[0].findings) == (1, [])
    assert whole(disk) == whole(pickle.loads(pickle.dumps(disk))) == DATA
    assert disk.read(MIB - 77, 70_001) == DATA[MIB - 77 :][:70_001]
    assert disk.unreadable(0, disk.size) == []


def test_an_e01_chunk_with_a_wrong_checksum_is_a_hole_that_another_read_fills(folder):
    sh(folder, f"{ACQUIRE} raw.dd")
    patch(
        folder / "card.E01", (folder / "card.E01").read_bytes().index(DATA[5 * CHUNK :][:64]), b"!"
    )
    disk, hole = Disk([folder / "card.E01"]), (5 * CHUNK, 6 * CHUNK)
    assert (whole(disk), disk.unreadable(0, disk.size)) == (holed(hole), [hole])
    both = Disk([folder / "card.E01", folder / "raw.dd"])
    assert (whole(both), both.unreadable(0, both.size)) == (DATA, [])


@pytest.mark.parametrize(
    ("damage", "cause", "segments"),
    [
        ("rm card.E04", "segment 4 of .* is missing", 3),
        ("rm card.E02", "segment 2 of .* is missing", 1),
        ("truncate -s 500000 card.E02", "E02 is cut off", 1),
    ],
)
def test_nothing_behind_a_lost_segment_is_read_in_a_wrong_place(folder, damage, cause, segments):
    sh(folder, f"{ACQUIRE} raw.dd && {damage}")
    disk = Disk([folder / "card.E01"])
    hole = segments * 31 * CHUNK, len(DATA)
    assert (disk.unreadable(0, disk.size), whole(disk)) == ([hole], holed(hole))
    assert re.search(cause, disk.images[0].findings[0].message)


def test_sectors_that_failed_when_an_e01_was_made_are_holes(folder):
    def sealed(data):
        return data + struct.pack("<I", zlib.adler32(data))

    sh(folder, f"{ACQUIRE} -S 1GiB raw.dd")
    stored = (folder / "card.E01").read_bytes()[:-76]
    errors = sealed(struct.pack("<I512x", 1)) + sealed(struct.pack("<II", 64, 128))
    end = len(stored) + 76 + len(errors)
    stored += sealed(struct.pack("<16sQQ40x", b"error2", end, 76 + len(errors))) + errors
    (folder / "card.E01").write_bytes(stored + sealed(struct.pack("<16sQQ40x", b"done", end, 0)))
    assert "64 - 191" in sh(folder, "ewfinfo card.E01")
    assert Disk([folder / "card.E01"]).unreadable(0, len(DATA)) == [(CHUNK, 3 * CHUNK)]


@pytest.mark.parametrize("kind", ["vpc", "vhdx -o block_size=1M", "vmdk"])
def test_a_virtual_disk_that_is_cut_off_gives_its_front_and_a_hole(folder, kind):
    sh(folder, f"{CONVERT} {kind} card")
    os.truncate(folder / "card", (folder / "card").read_bytes().index(DATA[5 * MIB // 2 :][:64]))
    disk = Disk([folder / "card"])
    data, holes = whole(disk), disk.unreadable(0, len(DATA))
    assert (data == holed(*holes), holes[0][0]) == (True, 5 * MIB // 2)


def test_a_vhd_whose_footer_is_damaged_is_read_by_its_copy(folder):
    sh(folder, f"{CONVERT} vpc card")
    size = Disk([folder / "card"]).size
    patch(folder / "card", (folder / "card").stat().st_size - 512 + 50, b"\1")
    disk = Disk([folder / "card"])
    assert (disk.size, whole(disk)) == (size, DATA)


@pytest.mark.parametrize(
    ("command", "given", "cause"),
    [
        (f"{ACQUIRE} raw.dd && rm card.E01", "card.E02", "first is missing"),
        (f"{CONVERT} vmdk -o subformat=monolithicFlat a && rm a-*", "a", "keeps data in 'a-flat'"),
        (f"{CONVERT} vmdk -o subformat=twoGbMaxExtentSparse a", "a-s001", "give the small one"),
        (
            f"{CONVERT} vmdk a && qemu-img create -f vmdk -b a -F vmdk b && rm a",
            "b",
            "only the changes to 'a'",
        ),
        (f"{CONVERT} qcow2 -c a", "a", "qcow2.*qemu-img convert"),
        (f"{CONVERT} qcow a", "a", "qcow.*qemu-img convert"),
        (f"{CONVERT} vdi a", "a", "VDI.*qemu-img convert"),
        (f"{CONVERT} qed a", "a", "QED.*qemu-img convert"),
        (f"{CONVERT} parallels a", "a", "Parallels.*qemu-img convert"),
        ("gzip -1 < raw.dd | split -b 1M -d - a.", "a.00", "gzip -dc"),
    ],
)
def test_what_cannot_be_read_is_named_with_what_to_do(folder, command, given, cause):
    sh(folder, command)
    with pytest.raises(VolumeError, match=cause):
        Disk([folder / given])


@pytest.mark.parametrize(("packer", "name"), [(gzip, "gzip"), (bz2, "bzip2"), (lzma, "xz")])
def test_a_compressed_image_is_named(tmp_path, packer, name):
    (tmp_path / "card.img").write_bytes(packer.compress(DATA[:4096]))
    with pytest.raises(VolumeError, match=f"compressed with {name}.*{name} -dc"):
        Disk([tmp_path / "card.img"])


def test_a_zip_is_named_and_a_dump_that_begins_with_one_is_read(tmp_path):
    with zipfile.ZipFile(tmp_path / "a", "w") as archive:
        archive.writestr("card.img", DATA[:4096])
    with pytest.raises(VolumeError, match="ZIP"):
        Disk([tmp_path / "a"])
    patch(tmp_path / "a", MIB, b"more")
    assert Disk([tmp_path / "a"]).size == MIB + 4


@pytest.mark.parametrize(
    ("damage", "hole"),
    [
        ("rm card.002", (MIB, 2 * MIB)),
        ("rm card.001", (0, MIB)),
        ("truncate -s 1024 card.002", (MIB + 1024, 2 * MIB)),
    ],
)
def test_a_missing_or_short_part_is_a_hole_and_moves_nothing(folder, damage, hole):
    sh(folder, f"split -b 1M -a 3 --numeric-suffixes=1 raw.dd card. && {damage}")
    disk = opened(folder / "card.003")
    assert (whole(disk.disk), disk.disk.unreadable(0, len(DATA))) == (holed(hole), [hole])
    assert damage[-8:] in messages(disk)
    assert "unreadable" in losses(disk)


def test_numbered_reads_of_one_disk_and_years_are_no_parts(folder):
    sh(
        folder,
        "cp raw.dd read.001; cp raw.dd read.002; cp raw.dd card.2023; echo other > card.2024",
    )
    assert [each.size for each in Disk(sorted(folder.glob("read.*"))).images] == [len(DATA)] * 2
    assert Disk([folder / "card.2023"]).size == len(DATA)


def test_a_log_among_the_parts_is_left_out(folder):
    sh(folder, "split -b 1M -d raw.dd card. && md5sum raw.dd > card.00.txt")
    disk = opened(*sorted(folder.glob("card.*"), key=lambda path: -len(path.name)))
    assert (whole(disk.disk), "card.00.txt is text" in messages(disk)) == (DATA, True)


BAD = 4096, 12288


def rescued(folder, name="card", options=""):
    """ddrescue is told that some sectors fail, and leaves what the image held there before."""
    lines = [
        "0 +",
        f"0 {BAD[0]} +",
        f"{BAD[0]} {BAD[1] - BAD[0]} -",
        f"{BAD[1]} {len(DATA) - BAD[1]} +",
    ]
    (folder / "failing").write_text("\n".join(lines) + "\n")
    (folder / f"{name}.img").write_bytes(b"" if options else b"old!" * 4096)
    sh(folder, f"ddrescue -q --test-mode=failing {options} raw.dd {name}.img {name}.map")
    return folder / f"{name}.img", folder / f"{name}.map"


def test_what_a_map_marks_as_unread_is_a_hole(folder):
    image, mapfile = rescued(folder)
    for disk in (Disk([image], [mapfile]), Disk([image, mapfile]), Disk([mapfile, image])):
        assert (whole(disk), disk.unreadable(0, disk.size)) == (holed(BAD), [BAD])
        assert disk.images[0].stamp != Disk([image]).images[0].stamp
    with pytest.raises(VolumeError, match=r"mapfile of ddrescue.*--mapfile"):
        Disk([mapfile])


def test_what_a_map_marks_as_unread_has_no_vote(folder):
    (a, map_a), (b, map_b) = rescued(folder, "a"), rescued(folder, "b")
    assert whole(Disk([folder / "raw.dd", a, b])) != DATA
    disk = Disk([folder / "raw.dd", a, b], [map_b, map_a])
    assert (whole(disk), disk.unreadable(0, disk.size)) == (DATA, [])


def test_an_image_shorter_than_its_map_is_a_loss_unless_another_read_is_whole(folder):
    image, mapfile = rescued(folder, options="-s 1Mi")
    assert "short-image" in losses(opened(image, mapfile))
    assert "short-image" not in losses(opened(image, mapfile, folder / "raw.dd"))


def test_a_map_counts_from_where_the_copy_began(folder):
    image, mapfile = rescued(folder, options="-i 2048 -o 0")
    disk = Disk([image], [mapfile])
    assert disk.read(0, disk.size) == holed(BAD)[2048:]
    assert disk.unreadable(0, disk.size) == [(BAD[0] - 2048, BAD[1] - 2048)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_map_as_an_editor_saves_it(folder, encoding):
    text = "0x0 ? 1\r\n\r\n0 4096 + # good\r\n010000\t0X2000\t*\r\n12288 0x3FD000 +\r\n"
    (folder / "map").write_bytes(text.encode(encoding))
    assert Disk([folder / "raw.dd", folder / "map"]).unreadable(0, len(DATA)) == [BAD]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "lists no block"),
        (RANDOM[:9000], "line 1 is not"),
        (b"0 +\n0 512 +\n512 x +\n", "line 3 is not"),
        (b"0 +\n0 1024 +\n512 512 -\n", "line 3 overlaps"),
    ],
    ids=["empty", "binary", "word", "overlap"],
)
def test_a_bad_map_is_refused_by_its_line(folder, content, cause):
    (folder / "map").write_bytes(content)
    with pytest.raises(VolumeError, match=cause):
        Disk([folder / "raw.dd"], [folder / "map"])


def test_a_sound_card_in_a_container_has_no_findings(tmp_path):
    fat(tmp_path, name="raw.dd")
    sh(tmp_path, f"{ACQUIRE} raw.dd && {CONVERT} vpc a.vhd")
    for name in ("raw.dd", "card.E01", "a.vhd"):
        disk = opened(tmp_path / name)
        assert (listed(disk), messages(disk)) == (album(), "")


spans = st.tuples(st.integers(0, 30), st.integers(0, 30))


@given(st.lists(spans), spans)
def test_a_span_set_is_the_set_of_its_bytes(added, asked):
    def members(spans):
        return [byte for span in spans for byte in range(*span)]

    held, expected = SpanSet(added), set(members(added))
    assert members(held) == sorted(expected)
    assert members(held.within(*asked)) == [byte for byte in range(*asked) if byte in expected]
    assert members(held.without(*asked)) == [byte for byte in range(*asked) if byte not in expected]
