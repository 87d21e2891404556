"""Disks and containers for the tests of opening, made by the formats' own tools."""

import shutil
import subprocess
from functools import cache

import pytest
from volume_cases import photo

from jpegmend.volumes.closing import closing_findings
from jpegmend.volumes.filesystems import list_entries, read_by_inode
from jpegmend.volumes.opening import open_disk
from jpegmend.volumes.secret import Secret

MIB = 2**20
TOOLS = (
    *("mkfs.vfat", "mcopy", "mkfs.exfat", "mke2fs", "mkntfs", "cryptsetup", "qemu-img"),
    *("ewfacquire", "ddrescue", "sfdisk", "fdisk", "xorriso", "mkfs.f2fs", "mkapfs"),
)
needs_tools = pytest.mark.skipif(
    not all(map(shutil.which, TOOLS)), reason=f"needs {', '.join(TOOLS)}"
)


def sh(folder, command, text=None):
    finished = subprocess.run(
        command, shell=True, cwd=folder, input=text, capture_output=True, text=True
    )
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


@cache
def album(first=0, count=3):
    return {f"DCIM/IMG_{number}.JPG": photo(number) for number in range(first, first + count)}


def staged(folder, files):
    """The folder "files", which holds just these."""
    shutil.rmtree(folder / "files", ignore_errors=True)
    for name, data in files.items():
        (folder / "files" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "files" / name).write_bytes(data)


def fat(folder, files=None, mebibytes=2, options="", name="card.img"):
    """The files lie in the order in which they are given."""
    staged(folder, files := files or album())
    (folder / name).unlink(missing_ok=True)
    sh(folder, f"mkfs.vfat {options} -C {name} {1024 * mebibytes} && mmd -i {name} ::DCIM")
    for file in files:
        sh(folder, f"mcopy -i {name} 'files/{file}' '::{file}'")
    return folder / name


def opened(*images, given=None, mapfiles=()):
    return open_disk(images, given or Secret(), mapfiles)


def listed(disk, is_live=True):
    """The bytes of each file by its path, but for the file systems' own."""
    return {
        "/".join(entry.path): volume.read_spans(entry.spans)
        if entry.inode is None
        else read_by_inode(volume, entry.inode, entry.size)
        for volume in disk.volumes
        for entry in list_entries(volume)
        if entry.is_live == is_live and not entry.path[0].startswith("$")
    }


def all_findings(disk):
    return [*disk.findings, *closing_findings(disk, ())]


def losses(disk):
    return [finding.cause for finding in all_findings(disk) if finding.is_loss]


def messages(disk):
    return "\n".join(finding.message for finding in all_findings(disk))
