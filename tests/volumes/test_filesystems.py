import os
import re
import time
from calendar import timegm

import numpy as np
import pytest
from image_cases import (
    MIB,
    album,
    all_findings,
    fat,
    listed,
    losses,
    messages,
    needs_tools,
    opened,
    sh,
    staged,
)
from volume_cases import photo

from jpegmend.experiments.benchmarks import disk_images as disks
from jpegmend.experiments.benchmarks.disk_images import patch
from jpegmend.volumes.filesystems import list_entries

pytestmark = needs_tools

FLAT = {name[5:]: data for name, data in album().items()}


@pytest.fixture
def in_tokyo(monkeypatch):
    monkeypatch.setenv("TZ", "JST-9")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


def made(folder, system, deleted=()):
    image = folder / "card.img"
    disks.blank(image, 4 * MIB)
    pieces = [disks.split(name, FLAT, 1, np.random.default_rng(0))[0] for name in FLAT]
    disks.MAKERS[system](image, FLAT, pieces, deleted)
    return image


def times(image):
    entries = list_entries(opened(image).volumes[0])
    return [entry.modified for entry in entries if entry.path[-1].startswith("IMG")]


@pytest.mark.parametrize(
    ("system", "at", "damage"),
    [
        ("exFAT", 0, bytes(512)),
        ("exFAT", 0, bytes(6144)),
        ("exFAT", 88, b"\1"),
        ("NTFS", 0, bytes(512)),
    ],
    ids=["exFAT's sector", "exFAT's region", "exFAT's flip", "NTFS"],
)
def test_the_backup_boot_sector_stands_in(tmp_path, system, at, damage):
    patch(made(tmp_path, system), at, damage)
    disk = opened(tmp_path / "card.img")
    assert (listed(disk), losses(disk)) == (FLAT, [])
    assert "backup is used" in messages(disk)


def test_exfat_times_are_in_their_own_zone_or_else_local(tmp_path, in_tokyo):
    image = made(tmp_path, "exFAT", deleted=["IMG_1.JPG"])
    stored = image.read_bytes()
    for name, offset in (("IMG_0.JPG", 0x80 | 22), ("IMG_1.JPG", 0x80 | -32 & 0x7F)):
        patch(image, stored.index(name.encode("utf-16-le")) - 66 + 23, bytes([offset]))
    midnight = timegm((2020, 6, 15, 0, 0, 0))
    assert times(image) == [midnight - 3600 * hours for hours in (5.5, -8, 9)]


@pytest.mark.parametrize(
    "command", ["mdel -i card.img '::DCIM/SUB/*'", "mdeltree -i card.img ::DCIM/SUB"]
)
def test_fat32_entries_whose_high_word_windows_zeroed(tmp_path, command):
    """Older photos begin just where the low words point, and are deleted too."""
    image = fat(tmp_path, {"DCIM/FIRST.BIN": b"f"}, 40, "-F 32 -s 1")
    older = b"".join(
        photo(n + 3)[: len(photo(n))].ljust(-(-len(photo(n)) // 512) * 512, b"o") for n in range(3)
    )
    staged(tmp_path, FLAT | {"OLD.BIN": (b"o" * 512 + older).ljust(2**16 * 512, b"o")})
    sh(tmp_path, "mcopy -i card.img files/OLD.BIN :: && mmd -i card.img ::DCIM/SUB")
    sh(
        tmp_path,
        f"mcopy -i card.img files/IMG* ::DCIM/SUB && {command} && mdel -i card.img ::OLD.BIN",
    )
    entries = list(re.finditer(rb"\xe5(MG_\d   JPG|UB        )", image.read_bytes()))
    for entry in entries:
        assert entry.string[entry.start() + 20] == 1
        patch(image, entry.start() + 20, b"\0\0")
    found = listed(opened(image), is_live=False)
    assert {name[-8:]: data for name, data in found.items() if name.endswith("JPG")} == {
        name[1:]: data for name, data in FLAT.items()
    }


def test_ext4_files_inside_their_inodes(tmp_path):
    files = album() | {f"small/{size}.jpg": photo(0)[:size] for size in (20, 160, 700)}
    staged(tmp_path, files)
    sh(tmp_path, "mke2fs -q -t ext4 -O inline_data -I 1024 -d files card.img 4M")
    disk = opened(tmp_path / "card.img")
    assert listed(disk) == files
    assert sum(entry.inode is not None for entry in list_entries(disk.volumes[0])) == 3


@pytest.mark.parametrize("options", ["-J -R", "-J --norock", "-R", "--norock", "-hfsplus"])
def test_iso_9660(tmp_path, options, in_tokyo):
    staged(tmp_path, album())
    sh(tmp_path, "touch -d @1600000000 files/DCIM/*")
    sh(tmp_path, f"TZ=EST5 xorriso -as mkisofs {options} -o card.iso files")
    disk = opened(tmp_path / "card.iso")
    assert (listed(disk), messages(disk)) == (album(), "")
    assert times(tmp_path / "card.iso") == [1_600_000_000] * 3


@pytest.mark.parametrize("in_map", [True, False])
def test_hfs_plus_alone_and_in_apples_partition_map(tmp_path, in_map):
    staged(tmp_path, album())
    sh(tmp_path, "touch -d @1600000000 files/DCIM/* && xorriso -as mkisofs -hfsplus -o a files")
    hybrid = bytearray((tmp_path / "a").read_bytes())
    hybrid[32768:32774] = bytes(6)  # no longer ISO 9660
    (tmp_path / "a").write_bytes(hybrid if in_map else hybrid[hybrid.index(b"H+\0\4") - 1024 :])
    disk = opened(tmp_path / "a")
    assert (listed(disk), messages(disk)) == (album(), "")
    assert in_map or times(tmp_path / "a") == [1_600_000_000] * 3


@pytest.mark.parametrize(("command", "name"), [("mkfs.f2fs -q", "F2FS"), ("mkapfs", "APFS")])
def test_a_file_system_that_is_not_read_is_named(tmp_path, command, name):
    sh(tmp_path, f"truncate -s 512M card.img && {command} card.img")
    [finding] = all_findings(opened(tmp_path / "card.img"))
    assert (finding.cause, f"is {name}," in finding.message) == ("file-system", True)
    patch(tmp_path / "card.img", 32 * MIB, np.random.default_rng(0).bytes(20 * MIB))
    assert losses(opened(tmp_path / "card.img")) == ["looks-encrypted"]


@pytest.mark.parametrize("system", ["FAT", "exFAT", "ext4", "ISO"])
def test_an_image_shorter_than_its_file_system_names_the_files_beyond_it(tmp_path, system):
    makers = {
        "ISO": "xorriso -as mkisofs -o card.img files",
        "ext4": "mke2fs -t ext4 -d files card.img 32M",
    }
    if system in makers:
        staged(tmp_path, FLAT)
        sh(tmp_path, makers[system])
    else:
        fat(tmp_path) if system == "FAT" else made(tmp_path, system)
    image = tmp_path / "card.img"
    os.truncate(image, image.read_bytes().index(FLAT["IMG_1.JPG"][:8192]) + 4096)
    findings = all_findings(opened(image))
    assert findings[0].cause == "short-image"
    assert [each.name[-9:] for each in findings[1:]] == ["IMG_1.JPG", "IMG_2.JPG"]


def test_a_name_whose_inode_is_beyond_the_end_is_named(tmp_path):
    staged(tmp_path, {f"{number:02}.jpg": b"x" for number in range(30)})
    sh(tmp_path, "mke2fs -t ext2 -b 1024 -N 64 -d files card.img 32M && truncate -s 8M card.img")
    assert "the file 29.jpg lies beyond" in messages(opened(tmp_path / "card.img"))


def test_a_folder_beyond_the_end_is_named(tmp_path):
    image = fat(tmp_path)
    sh(tmp_path, "mmd -i card.img ::LATER && mcopy -i card.img files/DCIM/IMG_0.JPG ::LATER")
    os.truncate(image, image.read_bytes().index(FLAT["IMG_2.JPG"]))
    assert "the folder LATER lies beyond" in messages(opened(image))
