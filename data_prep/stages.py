"""Damaging an original, and each way to get a picture back without a network."""

import hashlib
import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

import jpegmend
from jpegmend.data_prep.cache import JPEG, LOST, PICTURE, Entry, Product, Refusal
from jpegmend.data_prep.pictures import encode, resize
from jpegmend.jpeg.corrupt import corrupt
from jpegmend.jpeg.errors import JpegError
from jpegmend.report import decode_block_map
from jpegmend.storage.ciphers import KEY_SIZES, NO_CIPHER, SectorCipher
from jpegmend.storage.damage import Damaged

BLOCK = 8
HEADERLESS_KINDS = ("lost-header", "overwritten-header")


def disk_key(cipher: str, seed: int) -> bytes | None:
    """The simulated disk's key, of the cipher's smallest size. It protects nothing."""
    if cipher not in KEY_SIZES:
        return None
    return hashlib.sha256(str(seed).encode()).digest()[: KEY_SIZES[cipher][0]]


def damage(
    intact: bytes, *, kind: str, seed: int, cipher: str, sector_size: int, **settings: Any
) -> Damaged:
    disk = SectorCipher(cipher, disk_key(cipher, seed), sector_size=sector_size)
    try:
        return corrupt(intact, kind, seed=seed, cipher=disk, **settings)
    except ValueError as error:
        raise Refusal(error) from error


def make_damaged(original: Entry, **settings: Any) -> Product:
    intact = original.jpeg()
    damaged = damage(intact, **settings)
    facts = {name: settings[name] for name in ("kind", "seed", "cipher", "sector_size")}
    facts |= {"flips": len(damaged.flips), "undamaged": damaged.data == intact}
    return Product({JPEG: damaged.data}, facts)


def take_damaged(path: Path, original: Entry, *, sha256: str, **disk: Any) -> Product:
    """The damaged file of a pair. Only an exported one says which `disk` it lay on."""
    data = path.read_bytes()
    facts = {"kind": "given", "seed": 0, "cipher": NO_CIPHER, "sector_size": 512} | disk
    return Product({JPEG: data}, facts | {"undamaged": data == original.jpeg()})


def make_standard(original: Entry, damaged: Entry) -> Product:
    """Pillow, that is libjpeg-turbo, as an ordinary program calls it."""
    try:
        with Image.open(io.BytesIO(damaged.jpeg()), formats=["JPEG"]) as image:
            pixels = np.asarray(image.convert("RGB"))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise Refusal(str(error).partition(" <")[0]) from error  # without the stream's address
    return Product({PICTURE: _at_size_of(original, pixels)}, {})


def make_decoded(original: Entry, damaged: Entry, *, sca: bool, **switches: Any) -> Product:
    # Imported here, so that a job which finds its data cached doesn't load numba.
    from jpegmend.jpeg.pixels import to_rgb
    from jpegmend.jpeg.robust import decode_robust
    from jpegmend.sca.stage import self_compensate

    with _refusing():
        decoded = decode_robust(damaged.jpeg())
    if sca:
        pixels = self_compensate(decoded, **switches)
    else:
        pixels = to_rgb(decoded.header, decoded.coefficients)
    return Product({PICTURE: _at_size_of(original, pixels)}, {})


def make_repaired(original: Entry, damaged: Entry, thumbnail: Entry, *, method: str) -> Product:
    options: dict[str, Any] = {}
    if method == "exact":
        cipher, seed = damaged.facts["cipher"], damaged.facts["seed"]
        options = {"cipher": cipher, "key": disk_key(cipher, seed)}
        options["sector_size"] = damaged.facts["sector_size"]
    if damaged.facts["kind"] in HEADERLESS_KINDS:
        # Stands for another photo from the same camera: same settings, none of the content.
        blank = Image.new("RGB", original.facts["size"], "grey")
        options["reference"] = encode(blank, **original.facts["encoding"])
    with _refusing():
        result = jpegmend.restore(
            damaged.jpeg(), method=method, thumbnail=thumbnail.array(), **options
        )

    pixels = _at_size_of(original, result.pixels)
    cells = (-(-pixels.shape[0] // BLOCK), -(-pixels.shape[1] // BLOCK))
    if pixels.shape != result.pixels.shape:
        lost = np.ones(cells, np.bool_)
    elif "estimated_blocks" in result.report:
        lost = decode_block_map(result.report["estimated_blocks"])
    else:
        lost = np.zeros(cells, np.bool_)
    facts = {"status": result.report["status"], "identical": result.jpeg == original.jpeg()}
    return Product({PICTURE: pixels, LOST: lost}, facts)


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except JpegError as error:
        raise Refusal(error) from error


def _at_size_of(original: Entry, pixels: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """A damaged header or a lone preview gives another size, which is scored all the same."""
    width, height = original.facts["size"]
    return pixels if pixels.shape[:2] == (height, width) else resize(pixels, (width, height))


DECODERS: dict[str, Callable[..., Product]] = {
    "standard": make_standard,
    "robust": partial(make_decoded, sca=False),
    "sca": partial(make_decoded, sca=True),
    "sca_unaligned": partial(make_decoded, sca=True, align=False),
}
REPAIRS = {name: partial(make_repaired, method=name) for name in ("guided", "exact")}
STAGES = (*DECODERS, *REPAIRS)
