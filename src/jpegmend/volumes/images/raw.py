"""A disk's bytes as they are: in a file, or on a device."""

import stat
from functools import cached_property
from pathlib import Path

from jpegmend.volumes.errors import VolumeError
from jpegmend.volumes.images.devices import Handle, advice, device_name
from jpegmend.volumes.images.image import SECTOR, Image

_WORTH_ASKING = 2**16  # bytes


class RawImage(Image):
    def __init__(self, path: Path) -> None:
        try:
            self.device = device_name(path)
            super().__init__([path])
            if not (self.device or stat.S_ISREG(self.path.stat().st_mode)):
                raise VolumeError(f"{path} is neither an image file nor a block device")
        except OSError as error:
            raise VolumeError(f"cannot read {path}: {error.strerror}") from None
        self.size, self.grain = self._handle.size, max(SECTOR, self._handle.block)
        if not self.size:
            raise VolumeError(f"{path} is empty")

    @property
    def stamp(self) -> tuple[int, ...]:
        """A device has no time of its last change."""
        if self.device is None:
            return super().stamp
        return self.size, 0, *(path.stat().st_mtime_ns for path in self.files[1:])

    @cached_property
    def _handle(self) -> Handle:
        try:
            return Handle(self.device or str(self.path), self.device is not None)
        except OSError as error:
            help_ = advice(error) if self.device else ""
            raise VolumeError(f"cannot read {self.path}: {error.strerror}{help_}") from None

    def _read(self, offset: int, length: int) -> bytes:
        # Reading what a sparse file leaves out would fill the system's cache with zeros.
        if length >= _WORTH_ASKING and self._handle.is_blank(offset, length):
            return bytes(length)
        try:
            return self._handle.read(offset, length)
        except OSError as error:
            raise VolumeError(f"cannot read {self.path}: {error.strerror}") from None
