import os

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
)
from volume_cases import secret

from jpegmend.experiments.benchmarks import disk_images as disks
from jpegmend.experiments.benchmarks.disk_images import patch
from jpegmend.volumes import lost
from jpegmend.volumes.closing import closing_findings
from jpegmend.volumes.errors import VolumeError

pytestmark = needs_tools

SIZE = 16 * MIB
TWO = "2048,4096\n8192,12288\n"
BOTH = album() | album(3)
NOISE = np.random.default_rng(0).bytes(2 * MIB)


@pytest.fixture(scope="module")
def volumes(tmp_path_factory):
    """A FAT of 2 MiB, and another in LUKS of 6 MiB."""
    folder = tmp_path_factory.mktemp("volumes")
    plain = fat(folder).read_bytes()
    disks.encrypt(fat(folder, album(3)))
    return plain, (folder / "card.img").read_bytes()


def partitioned(folder, label, contents, table=TWO):
    image = folder / "disk.img"
    disks.blank(image, SIZE)
    if label:
        sh(folder, "sfdisk -q disk.img", f"label: {label}\n{table}")
    for start, data in contents.items():
        patch(image, start, data)
    return image


@pytest.mark.parametrize(
    ("label", "damage", "remark"),
    [
        ("dos", {}, None),
        ("gpt", {}, None),
        ("gpt", {0: bytes(512)}, None),
        ("gpt", {1024: bytes(512)}, "backup is used"),
        ("gpt", {1024 + 128 + 32: b"\1"}, "backup is used"),
        ("gpt", {512 + 72: b"\3"}, "backup is used"),
        ("gpt", {0: bytes(2**15)}, "backup is used"),
        ("gpt", {1024 + 32: b"\1", SIZE - 512: bytes(512)}, "both copies"),
        ("dos", {0: bytes(512)}, "no partition table names"),
        ("dos", {446 + 8: b"\1"}, "no partition table names"),
        ("dos", {446 + 16 + 9: b"\x18"}, "no partition table names"),
        ("dos", {446 + 16: bytes(16)}, "no partition table names"),
    ],
)
def test_a_damaged_table_loses_no_file(tmp_path, volumes, label, damage, remark):
    image = partitioned(tmp_path, label, {MIB: volumes[0], 4 * MIB: volumes[1]} | damage)
    disk = opened(image, given=secret())
    assert (listed(disk), losses(disk)) == (BOTH, [])
    assert remark in messages(disk) if remark else messages(disk) == ""


@pytest.mark.parametrize("label", ["dos", None])
def test_a_stale_gpt_counts_less_than_an_mbr_and_the_volumes(tmp_path, volumes, label):
    stale = partitioned(tmp_path, "gpt", {}, "2048,64\n4096,\n").read_bytes()[-33 * 512 :]
    contents = {MIB: volumes[0], 4 * MIB: volumes[1], SIZE - len(stale): stale}
    assert listed(opened(partitioned(tmp_path, label, contents), given=secret())) == BOTH


def test_a_stale_table_or_boot_sector_hides_no_newer_volume(tmp_path, volumes):
    new = fat(tmp_path, album(6)).read_bytes()[: MIB // 2]
    assert listed(opened(partitioned(tmp_path, "gpt", {0: new, MIB: volumes[0]}))) == album(6)
    image = partitioned(tmp_path, "dos", {MIB: volumes[0]})
    patch(image, 0, new[:440])
    assert listed(opened(image)) == album()


def test_logical_partitions(tmp_path, volumes):
    table = "2048,,E\n4096,4096\n10240,12288\n"
    image = partitioned(tmp_path, "dos", {2 * MIB: volumes[0], 5 * MIB: volumes[1]}, table)
    disk = opened(image, given=secret())
    assert (listed(disk), messages(disk)) == (BOTH, "")


@pytest.mark.parametrize("script", ["o\nn\np\n1\n256\n767\nw\n", "g\nn\n1\n256\n767\nw\n"])
def test_sectors_of_4096_bytes(tmp_path, script):
    image = partitioned(tmp_path, None, {})
    sh(tmp_path, "fdisk -b 4096 disk.img", script)
    patch(image, MIB, fat(tmp_path, options="-S 4096 -s 1").read_bytes())
    disk = opened(image)
    assert (listed(disk), messages(disk)) == (album(), "")
    assert disk.volumes[1].extent == (MIB, 3 * MIB)


def made(folder, system):
    image = folder / "card.img"
    if system == "FAT32":
        return fat(folder, mebibytes=34, options="-F 32 -s 1").read_bytes(), album()
    files = {name[5:]: data for name, data in album().items()}
    disks.blank(image, 4 * MIB)
    pieces = [disks.split(name, files, 1, np.random.default_rng(0))[0] for name in files]
    disks.MAKERS[system](image, files, pieces)
    return image.read_bytes(), album() if system == "ext4" else files


@pytest.mark.parametrize("system", ["FAT32", "exFAT", "NTFS", "ext4"])
def test_a_volume_is_found_at_any_sector_also_by_its_spare_boot_sector(tmp_path, system):
    data, files = made(tmp_path, system)
    front = NOISE[: 1237 * 512]
    for start in (data[:512], bytes(512)):
        (tmp_path / "disk.img").write_bytes(front + start + data[512:] + NOISE[:8192])
        disk = opened(tmp_path / "disk.img")
        assert (listed(disk), disk.volumes[1].start) == (files, len(front))
        assert sum(volume.size for volume in disk.volumes) == disk.disk.size


def test_far_into_a_disk_a_volume_is_found_where_tools_put_one(tmp_path, volumes, monkeypatch):
    monkeypatch.setattr(lost, "_EVERY_SECTOR", MIB)
    contents = {2 * MIB: volumes[1], 14 * MIB: volumes[0]}
    assert listed(opened(partitioned(tmp_path, None, contents), given=secret())) == BOTH
    image = partitioned(tmp_path, None, {(16065 + 63) * 512: volumes[0]})
    assert listed(opened(image)) == album()


def test_a_header_that_no_table_names_is_mentioned_without_its_passphrase(tmp_path, volumes):
    image = partitioned(tmp_path, None, {4 * MIB + 512: volumes[1]})
    disk = opened(image)
    assert (losses(disk), "encrypted with LUKS2" in messages(disk)) == (["locked"], True)
    with pytest.raises(VolumeError, match="opens no LUKS key slot"):
        opened(image, given=secret("wrong"))


@pytest.mark.parametrize("new_start", [0, 2048, 8192])
def test_a_header_in_the_free_space_of_a_newer_format_is_found(tmp_path, volumes, new_start):
    start = 2 * MIB
    image = partitioned(tmp_path, new_start and "dos", {start: volumes[1]}, f"{new_start},\n")
    sh(tmp_path, f"mkfs.vfat --offset {new_start} disk.img {(SIZE - 512 * new_start) // 1024}")
    assert listed(opened(image, given=secret())) == album(3)


@pytest.mark.parametrize("label", ["dos", "gpt"])
def test_an_image_shorter_than_its_table_says_so_and_names_the_files(tmp_path, volumes, label):
    image = partitioned(tmp_path, label, {MIB: volumes[0], 4 * MIB: volumes[1]})
    os.truncate(image, MIB + volumes[0].index(album()["DCIM/IMG_1.JPG"]) + 1024)
    disk = opened(image)
    assert losses(disk) == ["short-image", "beyond-end", "beyond-end"]
    assert "1 of the partitions lie wholly beyond" in messages(disk)
    assert "IMG_1.JPG lies partly beyond" in messages(disk)
    assert "IMG_2.JPG lies beyond" in messages(disk)
    assert [len(data) for data in listed(disk).values()][1:] == [1024, 0]


def test_a_partition_that_looks_encrypted_is_mentioned(tmp_path, volumes):
    image = partitioned(tmp_path, "dos", {MIB: volumes[0], 4 * MIB: NOISE})
    disk = opened(image)
    [finding] = all_findings(disk)
    assert finding[::2] == ("looks-encrypted", ((4 * MIB, 10 * MIB),), True)
    assert closing_findings(disk, disk.volumes) == []


def test_encrypted_container_files_are_mentioned(tmp_path, volumes):
    files = {"safe.bin": volumes[1], "safe.hc": NOISE, "blob": NOISE, "odd.bin": NOISE + b"!"}
    disk = opened(fat(tmp_path, album() | files, 16), given=secret())
    found = {each.name: each.is_loss for each in all_findings(disk)}
    assert found == {"safe.bin": True, "safe.hc": True, "blob": False}
    assert "safe.bin is a container encrypted with LUKS" in messages(disk)
