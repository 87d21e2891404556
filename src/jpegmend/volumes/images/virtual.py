"""The disks of virtual machines: VHD, VHDX and VMDK, with their extents and parents."""

import io
from abc import abstractmethod
from functools import cached_property
from itertools import pairwise
from pathlib import Path, PureWindowsPath
from typing import Any, BinaryIO

import pyvhdi
import pyvmdk

from jpegmend.volumes.errors import VolumeError
from jpegmend.volumes.findings import note
from jpegmend.volumes.images.image import SECTOR, Image

VHD_SIGNATURE = b"conectix"
VHDX_SIGNATURE = b"vhdxfile"
VMDK_SIGNATURES = (b"KDMV", b"COWD", b"# Disk DescriptorFile")

_MOST_PARENTS = 64
_VHD_CHECKSUM = slice(64, 68)
_VHDX_HEADERS = (2**16, 2**17)


class _VirtualImage(Image):
    kind: str
    grain = 2**16

    def __init__(self, path: Path) -> None:
        super().__init__([path])
        self.size = self._handle[0].get_media_size()

    @cached_property
    def _handle(self) -> list[Any]:
        """The disk, and then those that it holds the changes to."""
        chain, path = [], self.path
        try:
            for _ in range(_MOST_PARENTS):
                chain.append(self._open(path))
                if not (parent := chain[-1].get_parent_filename()):
                    break
                path = self._beside(parent, "holds only the changes to")
            for child, parent in reversed(list(pairwise(chain))):
                child.set_parent(parent)
        except (OSError, UnicodeError, MemoryError):
            raise VolumeError(self._refusal(path)) from None
        return chain

    def _beside(self, name: str, relation: str) -> Path:
        """An image names files, but only those in its own folder are opened."""
        path = self.path.parent / PureWindowsPath(name).name
        if not path.is_file():
            raise VolumeError(f"{self.path} {relation} {path.name!r}: put that into its folder")
        if path not in self.files:
            self.files.append(path)
        return path

    def _refusal(self, path: Path) -> str:
        return (
            f"{path} is a {self.kind} file that is damaged, or not the one that belongs here: "
            "`qemu-img convert -O raw FILE card.img` may get further"
        )

    def _read(self, offset: int, length: int) -> bytes:
        try:
            return self._handle[0].read_buffer_at_offset(length, offset)
        except OSError:
            return b""

    @abstractmethod
    def _open(self, path: Path) -> Any: ...


class VhdImage(_VirtualImage):
    kind = "VHD"

    def _open(self, path: Path) -> Any:
        file, disk = _File(path), pyvhdi.file()
        start = file.read(SECTOR)
        file.seek(-SECTOR, io.SEEK_END)
        if not _is_sound_footer(file.read()):
            if not _is_sound_footer(start):
                raise VolumeError(self._refusal(path))
            file.footer = start  # a dynamic disk begins with a copy
            self.findings.append(note("image", f"{path} is a VHD whose end is lost or damaged"))
        disk.open_file_object(file)
        return disk


def _is_sound_footer(footer: bytes) -> bool:
    """libvhdi does not check its sum, and would believe any size."""
    checksum = ~(sum(footer) - sum(footer[_VHD_CHECKSUM])) & 0xFFFFFFFF
    return footer.startswith(VHD_SIGNATURE) and footer[_VHD_CHECKSUM] == checksum.to_bytes(4)


class VhdxImage(_VirtualImage):
    kind = "VHDX"

    def _open(self, path: Path) -> Any:
        file, disk = _File(path), pyvhdi.file()
        if _has_pending_log(file):
            message = (
                f"{path} was not closed, and its last changes are left out: "
                "`qemu-img check -r all` on a copy of it puts them in"
            )
            self.findings.append(note("image", message)._replace(is_loss=True))
        disk.open_file_object(file)
        return disk


def _has_pending_log(file: "_File") -> bool:
    """Whether the newer of the two headers names a log (MS-VHDX, section 2.2.2)."""
    headers = []
    for offset in _VHDX_HEADERS:
        file.seek(offset)
        if (header := file.read(64)).startswith(b"head"):
            headers.append((int.from_bytes(header[8:16], "little"), any(header[48:])))
    return max(headers, default=(0, False))[1]


class VmdkImage(_VirtualImage):
    kind = "VMDK"

    def _open(self, path: Path) -> Any:
        disk, file = pyvmdk.handle(), _File(path)
        holds_data = file.read(4) in VMDK_SIGNATURES
        disk.open_file_object(file)
        names = [extent.filename or "" for extent in disk.extent_descriptors]
        if holds_data and len(names) == 1:  # it names itself, as it was called when it was made
            extents = [path]
        else:
            extents = [self._beside(name, "keeps data in") for name in names]
        disk.open_extent_data_files_as_file_objects([_File(each) for each in extents])
        return disk

    def _refusal(self, path: Path) -> str:
        return super()._refusal(path) + ". Of a VMDK in several files, give the small one"


class _File:
    """A file for the libraries, which never close theirs. `footer` follows its last sector."""

    footer = b""

    def __init__(self, path: Path) -> None:
        self._file: BinaryIO = path.open("rb")
        self._size, self._offset = self._file.seek(0, io.SEEK_END), 0

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()

    def tell(self) -> int:
        return self._offset

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        end = self._size + 2 * len(self.footer)  # so no read runs from the data into the footer
        self._offset = max(0, offset + (0, self._offset, end)[whence])
        return self._offset

    def read(self, length: int = SECTOR) -> bytes:
        if self._offset >= self._size:
            is_at_footer = self._offset == self._size + len(self.footer)
            data = self.footer[:length] if is_at_footer else b""
        else:
            self._file.seek(self._offset)
            data = self._file.read(min(length, self._size - self._offset))
        self._offset += len(data)
        return data
