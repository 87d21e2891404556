"""Mutated containers, maps, tables and file systems, as far as their files' bytes.

A case is made from its number. tests/volume_fuzzing.py goes on into the search for photos.
"""

import atexit
import shutil
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from bitlocker_cases import CHUNK, bitlocker
from image_cases import album, all_findings, fat, opened, sh, staged
from volume_fuzzing import EDGES

from jpegmend.volumes.errors import VolumeError
from jpegmend.volumes.filesystems import list_entries, read_by_inode

CONVERT = "qemu-img convert card.img -O"
PUT = "dd if=card.img of=disk bs=1M seek={} conv=notrunc"
TABLE = "truncate -s 5M disk && printf 'label: {}' | sfdisk -q disk && " + PUT
# What makes the file "disk", which is mutated, of "card.img" or of the folder "files".
RECIPES = {
    "E01": "ewfacquire -u -q -c fast -t disk card.img && mv disk.E01 disk",
    "VHD": f"{CONVERT} vpc disk",
    "VHDX": f"{CONVERT} vhdx -o block_size=1M disk",
    "VMDK": f"{CONVERT} vmdk disk",
    "VMDK stream": f"{CONVERT} vmdk -o subformat=streamOptimized disk",
    "VMDK descriptor": f"{CONVERT} vmdk -o subformat=monolithicFlat disk",
    "map": "ddrescue -q -s 99999 card.img copy disk",
    "GPT": TABLE.format("gpt\\n2048,4096\\n", 1),
    "logical": TABLE.format("dos\\n2048,,E\\n4096,4096\\n", 2),
    "lost": PUT.format(1),
    "ISO": "xorriso -as mkisofs -J -R -o disk files",
    "HFS+": "xorriso -as mkisofs -hfsplus -o a files && dd if=a of=disk bs=64K skip=1",
    "inline": "mke2fs -q -t ext4 -O inline_data -I 1024 -N 32 -d files disk 2M",
    "FAT32": "mkfs.vfat -F 32 -s 1 -C disk 34000 && mcopy -s -i disk files/* :: "
    "&& mdeltree -i disk ::DCIM && truncate -s 2M disk",
    "used space": None,
}
MOST_READ = 2**22


@cache
def scratch():
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder, True)
    return folder


@cache
def original(kind):
    """Its folder, its bytes, and the places that hold its structures."""
    folder = scratch() / kind
    folder.mkdir()
    plain = fat(folder).read_bytes()
    staged(folder, album() | {"small.jpg": b"\xff\xd8\xff" * 99})
    if RECIPES[kind]:
        sh(folder, RECIPES[kind])
        data = (folder / "disk").read_bytes()
    else:
        data = bitlocker(plain, np.arange(len(plain) // CHUNK) % 2 > 0, CHUNK, has_bitmaps=True)
    pieces = np.frombuffer(data + bytes(-len(data) % 128), np.uint8).reshape(-1, 128)
    is_orderly = ((pieces == 0).sum(axis=1) > 16) | (pieces < 128).all(axis=1)
    return folder, data, np.flatnonzero((pieces != 0) & (pieces != 255) & is_orderly[:, None])


def mutated(number, data, places):
    rng, data = np.random.default_rng(number), bytearray(data)
    for _ in range(rng.choice([1, 2, 8])):
        at = int(rng.choice(places)) + int(rng.integers(-2, 3)) * (rng.random() < 0.3)
        at = min(max(at, 0), len(data) - 1)
        choices = [bytes([data[at] ^ 1 << rng.integers(8)]), EDGES[rng.integers(len(EDGES))]]
        filler = [*choices, rng.bytes(8)][rng.choice(3, p=[0.5, 0.35, 0.15])]
        data[at : at + len(filler)] = filler
    return data[: rng.integers(1, len(data))] if rng.random() < 0.1 else data


def run_case(number):
    """Returns what became of it; raises if anything but files or a VolumeError comes out."""
    kind = list(RECIPES)[number % len(RECIPES)]
    folder, data, places = original(kind)
    (folder / "disk").write_bytes(mutated(number, data, places))
    try:
        if kind == "map":
            disk = opened(folder / "card.img", mapfiles=[folder / "disk"])
        else:
            disk = opened(folder / "disk")
    except VolumeError as error:
        assert "\n" not in str(error)
        return "refused"
    for volume in disk.volumes:
        assert 0 <= volume.start <= volume.start + volume.size <= disk.disk.size
        for entry in list_entries(volume):
            if entry.inode is not None:
                try:
                    read_by_inode(volume, entry.inode, min(entry.size, MOST_READ))
                except OSError:
                    continue
            for start, end in entry.spans[:8]:
                assert len(volume.read(start, min(end - start, MOST_READ))) <= end - start
    assert all(finding.message for finding in all_findings(disk))
    return "opened"
