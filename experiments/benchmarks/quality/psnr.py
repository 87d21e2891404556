"""The tables' PSNR without torch and without SSIM, which is slow on large pictures."""

import numpy as np

from jpegmend.jpeg.pictures import Picture

_LUMA = np.array([65.481, 128.553, 24.966], np.float32) / 255
_CAP = 60.0


def capped_psnr(restored: Picture, truth: Picture) -> float:
    """On the Y channel of whole (H, W, 3) uint8 pictures, with a peak of 255; at most 60 dB."""
    squares = sum(
        float(np.square((ours.astype(np.float32) - theirs) @ _LUMA).sum())
        for ours, theirs in zip(restored, truth, strict=True)
    )
    return min(float(10 * np.log10(255**2 * truth[..., 0].size / max(squares, 1e-9))), _CAP)


def rgb_psnr(restored: Picture | None, truth: Picture) -> float:
    """Over R, G and B from 0 to 255, so that a cast counts; 0 without a picture of that size."""
    if restored is None or restored.shape != truth.shape:
        return 0.0
    squares = np.square(restored.astype(np.int16) - truth, dtype=np.int32).sum(dtype=np.int64)
    return min(float(10 * np.log10(255**2 * max(truth.size, 1) / max(squares, 1e-9))), _CAP)
