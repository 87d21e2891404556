"""How Linux, macOS and Windows each open a file or raw device, tell its size, and read it."""

import ctypes
import errno
import os
import re
import stat
import struct
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

_WINDOWS_DEVICE = re.compile(r"(\\\\[.?]\\(?:[a-z]:|[^\\:]+))\\?", re.IGNORECASE)
_DRIVE_LETTER = re.compile(r"[a-z]:", re.IGNORECASE)
# From macOS's <sys/disk.h> and Windows' <winioctl.h>.
_DKIOCGETBLOCKSIZE, _DKIOCGETBLOCKCOUNT = 0x40046418, 0x40086419
_IOCTL_DISK_GET_DRIVE_GEOMETRY, _IOCTL_DISK_GET_LENGTH_INFO = 0x70000, 0x7405C
_FSCTL_ALLOW_EXTENDED_DASD_IO = 0x90083

_LARGEST_BLOCK = 4096
_LARGEST_DEVICE = 2**48
_MEDIUM_ERRORS = {"EIO", "ENODATA", "EILSEQ", "EBADMSG", "EREMOTEIO", "ETIMEDOUT"}
# Windows' C library turns a failed checksum into the first, and a device's error into the second.
_MEDIUM_ERRORS_ON_WINDOWS = {"EACCES", "EINVAL"}


def _is_on(system: str) -> bool:
    return sys.platform == system


def device_name(path: Path) -> str | None:
    """The name to open, if `path` is a raw device. Raises OSError if it is nothing at all."""
    if _is_on("win32"):
        # pathlib ends \\.\E: with a backslash, which makes it the drive's root folder.
        if found := _WINDOWS_DEVICE.fullmatch(str(path)):
            return found[1]
        return f"\\\\.\\{path}" if _DRIVE_LETTER.fullmatch(str(path)) else None
    mode = path.stat().st_mode
    is_device = stat.S_ISBLK(mode) or (stat.S_ISCHR(mode) and _is_on("darwin"))
    return str(path) if is_device else None


def advice(error: OSError) -> str:
    """What to do about a device that does not open."""
    if error.errno == errno.EBUSY and _is_on("darwin"):
        return ": unmount it first, with `diskutil unmountDisk`"
    if error.errno not in (errno.EACCES, errno.EPERM):
        return ""
    if _is_on("win32"):
        return ": a device needs a terminal that was started with 'Run as administrator'"
    return ": a device needs sudo"


class Handle:
    """An open file or device. A device is only asked for whole blocks."""

    def __init__(self, name: str, is_device: bool) -> None:
        self._descriptor = os.open(name, os.O_RDONLY | getattr(os, "O_BINARY", 0))
        self._lock = threading.Lock()
        if is_device:
            self.size, self.block = self._geometry()
        else:
            self.size, self.block = os.fstat(self._descriptor).st_size, 1

    def __del__(self, close: Callable[[int], None] = os.close) -> None:
        if hasattr(self, "_descriptor"):
            close(self._descriptor)

    def read(self, offset: int, length: int) -> bytes:
        """Fewer bytes before a bad sector, or none. Other errors are raised."""
        skipped = offset % self.block
        whole = -(-(skipped + length) // self.block) * self.block
        try:
            return self._read_at(offset - skipped, whole)[skipped : skipped + length]
        except OSError as error:
            if not self._is_medium_error(error):
                raise
            return b""

    def is_blank(self, offset: int, length: int) -> bool:
        """Whether a sparse file leaves these bytes out."""
        if self.block > 1 or not hasattr(os, "SEEK_DATA"):
            return False
        try:
            with self._lock:
                return os.lseek(self._descriptor, offset, os.SEEK_DATA) >= offset + length
        except OSError as error:
            return error.errno == errno.ENXIO  # no data follows

    def _read_at(self, offset: int, length: int) -> bytes:
        if hasattr(os, "pread"):
            return os.pread(self._descriptor, length, offset)
        with self._lock:
            os.lseek(self._descriptor, offset, os.SEEK_SET)
            return os.read(self._descriptor, length)

    def _is_medium_error(self, error: OSError) -> bool:
        code = errno.errorcode.get(error.errno or 0)
        if _is_on("win32") and code in _MEDIUM_ERRORS_ON_WINDOWS:
            # A card that was pulled out gives the same codes, but has no size any more.
            return self.block == 1 or self._stated_geometry() is not None
        return code in _MEDIUM_ERRORS

    def _geometry(self) -> tuple[int, int]:
        """A device's size, and that of its blocks."""
        return self._stated_geometry() or (self._readable_size(), _LARGEST_BLOCK)

    def _stated_geometry(self) -> tuple[int, int] | None:
        with suppress(OSError):
            if _is_on("darwin"):  # where seeking to a device's end gives 0
                [block] = struct.unpack("=I", control(self._descriptor, _DKIOCGETBLOCKSIZE, 4))
                [count] = struct.unpack("=Q", control(self._descriptor, _DKIOCGETBLOCKCOUNT, 8))
                size = block * count
            elif _is_on("win32"):
                with suppress(OSError):  # or a volume's last sectors are out of bounds
                    control(self._descriptor, _FSCTL_ALLOW_EXTENDED_DASD_IO, 0)
                geometry = control(self._descriptor, _IOCTL_DISK_GET_DRIVE_GEOMETRY, 24)
                length = control(self._descriptor, _IOCTL_DISK_GET_LENGTH_INFO, 8)
                block, size = struct.unpack("<20xIQ", geometry + length)
            else:
                block, size = 512, os.lseek(self._descriptor, 0, os.SEEK_END)
            if size and block:
                return size, block
        return None

    def _readable_size(self) -> int:
        """For a driver that does not say: a bisection for the last block that can be read."""
        there, beyond = 0, _LARGEST_DEVICE // _LARGEST_BLOCK
        while there < beyond:
            middle = (there + beyond) // 2
            try:
                is_there = bool(self._read_at(middle * _LARGEST_BLOCK, _LARGEST_BLOCK))
            except OSError:
                is_there = False
            there, beyond = (middle + 1, beyond) if is_there else (there, middle)
        return there * _LARGEST_BLOCK


def control(descriptor: int, request: int, length: int) -> bytes:
    """A driver's answer of `length` bytes to a request that has no argument."""
    if sys.platform == "win32":
        import msvcrt

        answer, answered = ctypes.create_string_buffer(length), ctypes.c_ulong()
        handle = ctypes.c_void_p(msvcrt.get_osfhandle(descriptor))
        arguments = handle, request, None, 0, answer, length, ctypes.byref(answered), None
        if not ctypes.windll.kernel32.DeviceIoControl(*arguments):
            raise ctypes.WinError()
        return answer.raw
    import fcntl

    return fcntl.ioctl(descriptor, request, bytes(length))
