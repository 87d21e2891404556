"""Repairs of a drawn picture that, between them, reach every kernel."""

import io
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

import jpegmend
from jpegmend.jpeg.corrupt import corrupt
from jpegmend.storage.ciphers import DEFAULT_CIPHER, ELEPHANT, SectorCipher

_KEY = bytes(range(32))
_SIZE = 384, 256
_KINDS = "cut", "zero-run", "lost-header", "text-mode", "chunks-swapped", "other-photo-run", "drop"


def _picture() -> Image.Image:
    rng = np.random.default_rng(0)
    layers = (
        Image.fromarray(rng.integers(256, size=(side, side, 3), dtype=np.uint8)).resize(_SIZE)
        for side in (6, 120)
    )
    return Image.blend(next(layers), next(layers), 0.25)


def _photo(**options: Any) -> bytes:
    stream = io.BytesIO()
    _picture().save(stream, "JPEG", quality=90, **options)
    return stream.getvalue()


def _flipped(photo: bytes) -> bytes:
    return corrupt(photo, seed=0, ber=5e-5, cipher=SectorCipher(DEFAULT_CIPHER, _KEY)).data


def _without_key() -> None:
    damaged = _flipped(_photo())
    for thumbnail in (None, np.asarray(_picture().reduce(4))):
        jpegmend.restore(damaged, thumbnail=thumbnail)


def _progressive(key: bytes | None) -> None:
    jpegmend.restore(_flipped(_photo(progressive=True)), key=key)


def _damaged(kind: str) -> None:
    jpegmend.restore(corrupt(_photo(), kind, seed=0, length=1024, position=0.5).data)


def _papers_stages() -> None:
    for method in ("robust", "sca"):
        jpegmend.restore(_flipped(_photo()), method=method)


def _disk() -> None:
    SectorCipher(ELEPHANT, _KEY).decrypt(bytes(512))
    photo, gap = _photo(), np.random.default_rng(0).bytes(2048)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        Path(folder, "image").write_bytes(photo[:8192] + gap + photo[8192:])
        list(jpegmend.recover(Path(folder, "image")))


STEPS: dict[str, Callable[[], object]] = {
    "checking": lambda: jpegmend.check(2 * _photo() + bytes(8), strict=True),
    "repair without a key": _without_key,
    "recovery with a key": lambda: jpegmend.restore(_flipped(_photo()), key=_KEY),
    "progressive files": partial(_progressive, None),
    "progressive files with a key": partial(_progressive, _KEY),
    **{kind: partial(_damaged, kind) for kind in _KINDS},
    "the paper's stages": _papers_stages,
    "disk images": _disk,
}
