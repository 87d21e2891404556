"""The raw devices of macOS and Windows, played by a file behind a mock of their drivers."""

import errno
import os
import stat
import struct
import sys
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest

from jpegmend.volumes.disk import Disk
from jpegmend.volumes.errors import VolumeError
from jpegmend.volumes.images import devices

BLOCK = 4096
DATA = np.random.default_rng(0).bytes(37 * BLOCK)
ANSWERS = {
    "darwin": {0x40046418: struct.pack("=I", BLOCK), 0x40086419: struct.pack("=Q", 37)},
    "win32": {0x70000: struct.pack("<20xI", BLOCK), 0x7405C: struct.pack("<Q", len(DATA))},
}


class Driver:
    """It takes only whole blocks, and seeking to its end gives 0."""

    def __init__(self, system, folder, monkeypatch):
        self.answers, self.failures = dict(ANSWERS[system]), {}
        (file := folder / "rdisk4").write_bytes(DATA)
        self.path = file if system == "darwin" else Path("\\\\.\\PhysicalDrive4\\")
        real_open, self._seek, self._read = os.open, os.lseek, os.read
        names = {str(file): file, "\\\\.\\PhysicalDrive4": file}
        monkeypatch.setattr(devices, "_is_on", lambda name: name == system)
        monkeypatch.setattr(devices, "control", self.control)
        monkeypatch.setattr(stat, "S_ISCHR", stat.S_ISREG)
        monkeypatch.setattr(os, "open", lambda name, *rest: real_open(names[name], *rest))
        monkeypatch.setattr(os, "lseek", self.seek)
        monkeypatch.setattr(os, "read", self.read)
        monkeypatch.delattr(os, "pread")

    def control(self, _, request, length):
        if len(self.answers.get(request, b"no")) != length:
            raise OSError(errno.ENOTTY, "no such request")
        return self.answers[request]

    def seek(self, descriptor, offset, whence):
        return 0 if whence == os.SEEK_END else self._seek(descriptor, offset, whence)

    def read(self, descriptor, length):
        offset = self._seek(descriptor, 0, os.SEEK_CUR)
        assert offset % BLOCK == length % BLOCK == 0
        for bad, code in self.failures.items():
            if offset <= bad < offset + length:
                raise OSError(code, os.strerror(code))
        return self._read(descriptor, length)


@pytest.mark.parametrize("states_size", [True, False])
@pytest.mark.parametrize("system", ANSWERS)
def test_a_raw_device_has_its_size_and_is_read_in_blocks(
    tmp_path, monkeypatch, system, states_size
):
    driver = Driver(system, tmp_path, monkeypatch)
    driver.answers = driver.answers if states_size else {}
    disk = Disk([driver.path])
    assert (disk.size, disk.images[0].stamp) == (len(DATA), (len(DATA), 0))
    for offset, length in ((0, 1), (513, 9000), (len(DATA) - 700, 700)):
        assert disk.read(offset, length) == DATA[offset : offset + length]


@pytest.mark.parametrize(
    ("system", "bad_block", "gone"),
    [("darwin", errno.EIO, errno.ENXIO), ("win32", errno.EACCES, errno.EACCES)],
)
def test_a_bad_block_is_a_hole_and_a_card_that_is_gone_an_error(
    tmp_path, monkeypatch, system, bad_block, gone
):
    driver = Driver(system, tmp_path, monkeypatch)
    disk, driver.failures = Disk([driver.path]), {3 * BLOCK: bad_block}
    assert disk.read(0, 5 * BLOCK) == DATA[: 3 * BLOCK] + bytes(BLOCK) + DATA[4 * BLOCK : 5 * BLOCK]
    assert disk.unreadable(0, disk.size) == [(3 * BLOCK, 4 * BLOCK)]
    driver.answers, driver.failures = {}, {9 * BLOCK: gone}
    with pytest.raises(VolumeError, match="cannot read"):
        disk.read(9 * BLOCK, 512)


@pytest.mark.parametrize(
    ("system", "code", "advice"),
    [
        ("darwin", errno.EACCES, "sudo"),
        ("darwin", errno.EBUSY, "diskutil unmountDisk"),
        ("win32", errno.EACCES, "Run as administrator"),
    ],
)
def test_a_device_that_does_not_open_says_what_to_do(tmp_path, monkeypatch, system, code, advice):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    driver = Driver(system, tmp_path, monkeypatch)
    monkeypatch.setattr(os, "open", refuse)
    with pytest.raises(VolumeError, match=advice):
        Disk([driver.path])


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ("\\\\.\\E:", "\\\\.\\E:"),
        ("//./PhysicalDrive1", "\\\\.\\PhysicalDrive1"),
        ("E:", "\\\\.\\E:"),
        ("E:\\card.img", None),
        ("\\\\?\\C:\\card.img", None),
        ("\\\\server\\share", None),
    ],
)
def test_windows_names_of_devices(monkeypatch, given, name):
    monkeypatch.setattr(sys, "platform", "win32")
    assert devices.device_name(PureWindowsPath(given)) == name


def test_a_file_is_opened_as_binary_where_that_has_to_be_said(tmp_path, monkeypatch):
    (tmp_path / "card").write_bytes(DATA)
    flags, real_open = [], os.open
    monkeypatch.setattr(os, "O_BINARY", 2**30, raising=False)
    monkeypatch.setattr(os, "open", lambda name, given: flags.append(given) or real_open(name, 0))
    Disk([tmp_path / "card"])
    assert flags == [os.O_RDONLY | 2**30]
