"""What `recover` does with one photo of a disk."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from jpegmend.batch.actions import Restore
from jpegmend.batch.disk_origins import DiskOrigins
from jpegmend.batch.origins import Origin
from jpegmend.batch.plan import Task
from jpegmend.carving.photo import Photo
from jpegmend.files import Source
from jpegmend.report import Report
from jpegmend.restoring import Restorer, read_photo, with_origin


@dataclass(frozen=True)
class Recover(Restore):
    restorer: Restorer = field(repr=False, kw_only=True)
    disk: DiskOrigins = field(default=DiskOrigins([], [], {}, ""), kw_only=True)
    stage = "restoring"

    def origin(self, task: Task) -> Origin:
        return self.disk.origin(*self.restorer.photo(task.number))

    def read(self, task: Task) -> bytes:
        return read_photo(*self.restorer.photo(task.number), self.limits.max_bytes)

    def open(self, data: bytes, task: Task) -> Any:
        return self.restorer.open(task.number, data, companions=self._shelf, **self.options)

    def sources(self) -> list[Source]:
        wanted = self.companions.on_disk
        own = [one for one in self.restorer.sources() if wanted in (True, one.name)]
        return [*super().sources(), *own]

    def further(self, data: bytes, restored: Any, task: Task) -> Iterator[tuple[Photo, Any]]:
        return self.restorer.further(task.number, data, **self.options)

    def describe(self, report: Report, task: Task) -> Report:
        volume, whole = self.restorer.photo(task.number)
        holes: Any = report.get("unreadable", ())
        for start, end in holes:  # a worker has met them, and the account is kept here
            volume.disk.read(start, end - start)
        return with_origin(report, volume, task.photo if isinstance(task.photo, Photo) else whole)
