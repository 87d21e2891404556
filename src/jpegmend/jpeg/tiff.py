"""Just enough of TIFF's directories for Exif and MPF. Nothing here raises on damage."""

from typing import Literal, NamedTuple

ByteOrder = Literal["little", "big"]

SIGNATURES: dict[ByteOrder, bytes] = {"little": b"II*\0", "big": b"MM\0*"}
ENTRY_SIZE = 12

_TYPE_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4}
_MAX_ENTRIES = 512
_MAX_VALUES = 4096


class Field(NamedTuple):
    start: int  # of its values
    size: int  # of one value
    length: int  # in values


class Directory(NamedTuple):
    fields: dict[int, Field]
    following: int  # the offset of the next directory, or 0


class Tiff(NamedTuple):
    data: bytes  # from the byte order mark on, which is what offsets count from
    order: ByteOrder

    def number(self, offset: int, size: int) -> int:
        return int.from_bytes(self.data[offset : offset + size], self.order)

    def first_directory(self) -> Directory:
        return self.directory(self.number(4, 4))

    def directory(self, offset: int) -> Directory:
        count = self.number(offset, 2)
        end = offset + 2 + ENTRY_SIZE * count
        if offset < 8 or count > _MAX_ENTRIES or end > len(self.data):
            return Directory({}, 0)
        fields = {}
        for at in range(offset + 2, end, ENTRY_SIZE):
            size, length = _TYPE_SIZES.get(self.number(at + 2, 2), 0), self.number(at + 4, 4)
            start = at + 8 if size * length <= 4 else self.number(at + 8, 4)
            if size and start + size * length <= len(self.data):
                fields[self.number(at, 2)] = Field(start, size, length)
        return Directory(fields, self.number(end, 4))

    def values(self, directory: Directory, tag: int) -> list[int]:
        start, size, length = directory.fields.get(tag, Field(0, 0, 0))
        return [self.number(start + size * i, size) for i in range(min(length, _MAX_VALUES))]

    def value(self, directory: Directory, tag: int, default: int = 0) -> int:
        return next(iter(self.values(directory, tag)), default)


def open_tiff(data: bytes) -> Tiff | None:
    orders = [order for order, signature in SIGNATURES.items() if data.startswith(signature)]
    return Tiff(data, orders[0]) if orders else None
