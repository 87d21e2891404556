"""Bytes in, Restoration out."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial
from os import PathLike
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from jpegmend.files import Source
from jpegmend.installation import lack_of_networks
from jpegmend.jpeg.errors import JpegError, LimitError, MalformedError
from jpegmend.jpeg.layout import find_layout
from jpegmend.jpeg.pictures import Picture, decode_intact
from jpegmend.methods import METHODS, PAPER_METHODS
from jpegmend.paper_methods import restore_as_in_paper
from jpegmend.repair.companions.files import Copy, read_copy
from jpegmend.repair.companions.search import Accompanied, Offer
from jpegmend.repair.companions.shelf import Shelf
from jpegmend.repair.container.photos import further_photos
from jpegmend.repair.container.thumbnails import framed_like_picture
from jpegmend.repair.edits import NO_EDITS, parse_edits
from jpegmend.repair.exact.diagnosis import diagnose_decryption
from jpegmend.repair.examination import Options, best_preview, reference_header
from jpegmend.repair.explanation import explained
from jpegmend.repair.faults import NOTHING_KNOWN, KnownDamage
from jpegmend.repair.header.neighbours import Neighbours
from jpegmend.repair.merging import merge_photo, with_copies
from jpegmend.repair.photo import PhotoReading, check_photo, made_strict
from jpegmend.repair.retouch import retouch
from jpegmend.repair.thresholds.companions import VERIFICATION
from jpegmend.report import Report, decode_block_map
from jpegmend.storage.ciphers import DEFAULT_CIPHER, NO_CIPHER, SectorCipher

MAX_PIXELS = 250_000_000
MAX_BYTES = 2**30

_Thumbnail = Copy | Literal[False] | None
_Path = str | PathLike[str]


class Restoration:
    """A restored photo. Of `pixels` and `jpeg`, one is made from the other on first use."""

    def __init__(
        self,
        report: Report,
        jpeg: bytes | Callable[[], bytes],
        pixels: Picture | None = None,
        others: Callable[[], list["Restoration"]] = list,
    ) -> None:
        self.report = report
        self._jpeg, self._pixels, self._others = jpeg, pixels, others

    @cached_property
    def jpeg(self) -> bytes:
        """A valid JPEG file."""
        return self._jpeg() if callable(self._jpeg) else self._jpeg

    @cached_property
    def pixels(self) -> NDArray[np.uint8]:
        """RGB as (height, width, 3), in the stored orientation."""
        return decode_intact(self.jpeg) if self._pixels is None else self._pixels

    @cached_property
    def others(self) -> list["Restoration"]:
        """Further photos that the file held, as a recovered one may. Restored on first use."""
        return self._others()

    def __repr__(self) -> str:
        return f"<Restoration {self.report['status']} by {self.report['method']}>"


def restore(
    data: bytes,
    *,
    method: str = "auto",
    thumbnail: bytes | NDArray[np.uint8] | Literal[False] | None = None,
    key: bytes | None = None,
    cipher: str | SectorCipher | None = None,
    first_sector: int = 0,
    sector_size: int = 512,
    encrypted: bool = False,
    checkpoint: _Path | None = None,
    reference: bytes | None = None,
    neighbours: Iterable[tuple[str, bytes]] = (),
    companions: Iterable[tuple[str, bytes]] = (),
    refine: bool = False,
    strict: bool = False,
    edits: Mapping[str, Any] | None = None,
    crop: bool = False,
    max_pixels: int = MAX_PIXELS,
    max_bytes: int = MAX_BYTES,
) -> Restoration:
    """Restore one file. The arguments mean what the options of `jpegmend restore` mean.

    `thumbnail` is a picture file's bytes or an RGB array; None takes the file's own preview, and
    False none at all. `neighbours` are the names and bytes of other photos, among which a
    reference is sought if the file's tables are lost. `companions` are the names and bytes of
    pictures in any format, among which another copy of this one is sought. A `cipher` that is no
    name brings its own key and sectors. `edits` is an edits file's content. Raises JpegError if
    nothing can be restored, and ValueError for arguments that don't fit together, or for an edit,
    with its number.
    """
    photo = OpenPhoto(
        data,
        method=method,
        thumbnail=thumbnail,
        cipher=disk_cipher(key, cipher, first_sector, sector_size, encrypted),
        encrypted=encrypted,
        checkpoint=checkpoint,
        reference=reference,
        neighbours=neighbours,
        companions=companions,
        refine=refine,
        strict=strict,
        crop=crop,
        max_pixels=max_pixels,
        max_bytes=max_bytes,
    )
    return photo.restore(edits)


@dataclass(repr=False)
class OpenPhoto:
    """A file with the arguments of `restore`. It is read once, and restored under any edits."""

    data: bytes
    known: KnownDamage = NOTHING_KNOWN
    _: KW_ONLY
    method: str = "auto"
    thumbnail: bytes | NDArray[np.uint8] | Literal[False] | None = None
    cipher: SectorCipher | None = None
    encrypted: bool = False
    checkpoint: _Path | None = None
    reference: bytes | None = None
    neighbours: Neighbours = ()
    companions: Iterable[tuple[str, bytes]] | Shelf = ()
    shelves: Sequence[Shelf] = ()  # with further companions
    refine: bool = False
    strict: bool = False
    crop: bool = False
    max_pixels: int = MAX_PIXELS
    max_bytes: int = MAX_BYTES
    amend: Callable[[Report], Report] = lambda report: report  # with how `data` came about

    def __post_init__(self) -> None:
        method = self.method
        if method not in METHODS:
            raise ValueError(f"unknown method {method!r}: choose from {', '.join(METHODS)}")
        if method in PAPER_METHODS and (self.refine or self.crop):
            step = "refining" if self.refine else "cropping"
            raise ValueError(f"{step} follows guided repair, which the method {method} doesn't use")
        if (self.refine or method == "gca") and (lack := lack_of_networks("a network")):
            raise ValueError(lack)
        self.data = _as_bytes(self.data, self.max_bytes)
        self._preview = _as_thumbnail(self.thumbnail)
        shelf = self.companions
        self._shelves = [shelf if isinstance(shelf, Shelf) else Shelf.of(shelf), *self.shelves]
        self._channel = self.cipher or SectorCipher(NO_CIPHER)

    @cached_property
    def plaintext(self) -> bytes:
        if not self.encrypted:
            return self.data
        data = self._channel.decrypt(self.data)
        is_searched = self.method in ("auto", "exact")
        if not is_searched and (problem := diagnose_decryption(data, self._channel)):
            raise MalformedError(problem)
        return data

    @cached_property
    def reading(self) -> PhotoReading:
        lent = None if self.reference is None else reference_header(self.reference)
        own: Literal[False] | None = False if self._preview is False else None
        options = Options(self.max_pixels, own, lent, self.neighbours, known=self.known)
        offer = Offer(self._preview or None, self._shelves)
        searched = None if self.method == "guided" else self._channel
        data = self.known.blanked(self.plaintext)
        return PhotoReading(data, options, searched, self.method == "exact", offer)

    def restore(self, edits: Mapping[str, Any] | None = None) -> Restoration:
        given = NO_EDITS if edits is None else parse_edits(edits, self.data)
        if self.method in PAPER_METHODS:
            if given.total:
                reason = f"edits steer guided repair, which the method {self.method} doesn't use"
                raise ValueError(reason)
            thumbnail = partial(_framed_preview, self.plaintext, self._preview)
            report, encoded, pixels = restore_as_in_paper(
                self.plaintext, self.method, thumbnail, self.checkpoint, self.max_pixels
            )
            return Restoration(self.amend(report), encoded, pixels)
        repaired = self.reading.repair(given, self.crop)
        jpeg, report, _ = made_strict(repaired) if self.strict else repaired
        if self.refine and "estimated_blocks" in report and report["estimated_blocks"]["count"]:
            guide = self._preview_for_refiner(self.reading.accompanied(given))
            if guide is True:
                report["message"] += "; no network refined it, since the copy knows better"
            else:
                jpeg = _refined(jpeg, report, False if "crop" in report else guide, self.checkpoint)
        shared = "method", "reference", "refine", "strict", "crop", "checkpoint", "max_pixels"
        settings = {name: getattr(self, name) for name in shared}
        others = partial(_others, self.plaintext, **settings)
        return Restoration(explained(self.amend(report), jpeg), jpeg, others=others)

    def companion(self, edits: Mapping[str, Any] | None = None) -> Source | None:
        """The one that guides the repair under these edits."""
        if self.method in PAPER_METHODS:
            return None
        return self.reading.accompanied(NO_EDITS if edits is None else parse_edits(edits)).source

    def _preview_for_refiner(self, accompanied: Accompanied) -> _Thumbnail | Literal[True]:
        """True for a guide that is finer than the thumbnails which the network knows."""
        if not accompanied.is_guided:
            return None if self._preview else self._preview
        given = None if accompanied.source else self._preview
        is_small = given and max(given.pixels.shape) <= VERIFICATION.preview_side
        return given if is_small else True


def merge(
    copies: Sequence[bytes],
    *,
    names: Sequence[str] | None = None,
    key: bytes | None = None,
    cipher: str | None = None,
    first_sector: int = 0,
    sector_size: int = 512,
    encrypted: bool = False,
    max_pixels: int = MAX_PIXELS,
    max_bytes: int = MAX_BYTES,
    **options: Any,
) -> Restoration:
    """Make one photo of several damaged copies, and restore what is bad in all of them.

    `names` stand for the copies in the report, and the other arguments are those of `restore`.
    A copy that is another encoding or edit of the picture serves as a companion. Raises JpegError
    for copies of different photos.
    """
    edits = options.pop("edits", None)
    disk = disk_cipher(key, cipher, first_sector, sector_size, encrypted)
    limits = {"max_pixels": max_pixels, "max_bytes": max_bytes}
    photo = open_merged(copies, names=names, cipher=disk, encrypted=encrypted, **limits, **options)
    return photo.restore(edits)


def open_merged(
    copies: Sequence[bytes],
    *,
    names: Sequence[str] | None = None,
    cipher: SectorCipher | None = None,
    encrypted: bool = False,
    max_pixels: int = MAX_PIXELS,
    max_bytes: int = MAX_BYTES,
    **options: Any,
) -> OpenPhoto:
    """What `merge` restores. Its `data` are the merged bytes, which edits address."""
    if isinstance(copies, bytes | bytearray | memoryview | str):
        raise TypeError("expected a list with each copy's bytes")
    files = [_as_bytes(copy, max_bytes) for copy in copies]
    names = [f"copy {n + 1}" for n in range(len(files))] if names is None else [*map(str, names)]
    if not files or len(names) != len(files):
        raise ValueError("merging needs at least one copy, and as many names as copies")
    disk = cipher or SectorCipher(NO_CIPHER)
    files = [disk.decrypt(file) for file in files] if encrypted else files
    merged, others = merge_photo(files, names, disk, max_pixels)
    return OpenPhoto(
        merged.data,
        cipher=disk,
        max_pixels=max_pixels,
        max_bytes=len(merged.data),
        shelves=[Shelf.of(others)],
        amend=partial(with_copies, merged=merged, names=names),
        **options,
    )


def check(
    data: bytes, *, strict: bool = False, max_pixels: int = MAX_PIXELS, max_bytes: int = MAX_BYTES
) -> Report:
    """Whether a file is `intact` or `damaged`; `failed`, with the cause, if that cannot be told."""
    try:
        return check_photo(_as_bytes(data, max_bytes), max_pixels, strict)
    except JpegError as error:
        return Report(status="failed", method="check", message=str(error))


def disk_cipher(
    key: bytes | None,
    cipher: str | SectorCipher | None,
    first_sector: int,
    sector_size: int,
    encrypted: bool,
) -> SectorCipher:
    if isinstance(cipher, SectorCipher):
        return cipher
    if encrypted and key is None:
        raise ValueError("encrypted input needs a key")
    name = cipher or (NO_CIPHER if key is None else DEFAULT_CIPHER)
    return SectorCipher(name, key, first_sector, sector_size)


def _others(data: bytes, **settings: Any) -> list[Restoration]:
    """An image of which nothing can be restored is no photo."""
    others = []
    for start, end in further_photos(data, find_layout(data)):
        with suppress(JpegError):
            other = restore(data[start:end], max_bytes=len(data), **settings)
            other.report["message"] += f"; found at byte {start} of the file"
            others.append(other)
    return others


def _as_bytes(data: bytes, max_bytes: int) -> bytes:
    if not isinstance(data, bytes | bytearray | memoryview):
        raise TypeError(f"expected the file's bytes, not a {type(data).__name__}")
    if len(data) > max_bytes:
        raise LimitError(f"the file's {len(data):,} bytes are over the limit of {max_bytes:,}")
    return bytes(data)


def _as_thumbnail(thumbnail: bytes | Picture | Literal[False] | None) -> _Thumbnail:
    if thumbnail is None or thumbnail is False:
        return thumbnail
    if isinstance(thumbnail, bytes | bytearray | memoryview):
        try:
            return read_copy(bytes(thumbnail))
        except JpegError as error:
            raise ValueError(f"the thumbnail cannot be read: {error}") from None
    array = np.asarray(thumbnail)
    if array.ndim == 2:
        array = np.dstack([array] * 3)
    if array.dtype != np.uint8 or array.ndim != 3 or array.shape[2] != 3 or array.size == 0:
        raise ValueError(
            "the thumbnail must be a file's bytes or uint8 of shape (height, width, 3)"
        )
    return Copy(array)


def _framed_preview(data: bytes, thumbnail: _Thumbnail) -> Picture | None:
    if thumbnail is None:
        return best_preview(data)
    if thumbnail is False:
        return None
    return framed_like_picture(thumbnail.pixels, data, find_layout(data))


def _refined(jpeg: bytes, report: Report, thumbnail: _Thumbnail, checkpoint: _Path | None) -> bytes:
    from jpegmend.training.inference import refine_lost_blocks  # torch takes seconds to load

    cells = decode_block_map(report["estimated_blocks"])
    if cells.all():  # a preview, or a guess throughout: there is nothing to go by
        return jpeg
    preview = _framed_preview(jpeg, thumbnail) if report.get("thumbnail") else None
    report["message"] += "; a network refined the estimated blocks"
    return retouch(jpeg, cells, lambda image: refine_lost_blocks(image, cells, preview, checkpoint))
