"""Bytes in, Restoration out."""

import io
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from jpegmend.jpeg.pixels import to_rgb
from jpegmend.jpeg.robust import decode_robust
from jpegmend.report import Report


@dataclass(frozen=True)
class Restoration:
    pixels: NDArray[np.uint8]
    jpeg: bytes
    report: Report


def restore(data: bytes, *, method: str = "auto", **options: object) -> Restoration:
    decoded = decode_robust(data)
    if method == "sca":
        from jpegmend.sca.stage import self_compensate

        pixels = self_compensate(decoded)
    elif method == "robust":
        pixels = to_rgb(decoded.header, decoded.coefficients)
    else:
        raise NotImplementedError(method)
    encoded = io.BytesIO()
    Image.fromarray(pixels).save(encoded, "JPEG", quality=95)
    return Restoration(
        pixels, encoded.getvalue(), {"status": "repaired", "method": method, "message": ""}
    )


def check(data: bytes, **options: object) -> Report:
    raise NotImplementedError
