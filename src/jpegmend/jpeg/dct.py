"""The discrete cosine transform of one block (T.81 A.3.3)."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import vector_kernel
from jpegmend.jpeg.frame import ZIGZAG

# COSINES[frequency, sample], orthonormal.
COSINES = np.cos(np.outer(np.arange(8), np.arange(8) + 0.5) * np.pi / 8) / 2
COSINES[0] /= np.sqrt(2)

# BASIS[zigzag position, row-major sample]: coefficients @ BASIS are the samples less 128.
BASIS = np.ascontiguousarray(np.kron(COSINES, COSINES)[ZIGZAG], np.float32)


def scaled_basis(steps: NDArray[np.int32]) -> NDArray[np.float32]:
    """The basis for quantised coefficients."""
    return BASIS * steps[:, None].astype(np.float32)


@vector_kernel
def inverse_dct(
    block: NDArray[np.int16], basis: NDArray[np.float32], samples: NDArray[np.float32]
) -> None:
    """Sum the basis pictures of the coefficients that are not zero, which are few."""
    level = np.float32(block[0]) * basis[0, 0] + np.float32(128)
    for i in range(len(samples)):
        samples[i] = level
    last = 0
    for k in range(len(block)):
        last = max(last, k if block[k] != 0 else 0)
    for k in range(1, last + 1):
        if block[k] != 0:
            weight = np.float32(block[k])
            picture = basis[k]
            for i in range(len(samples)):
                samples[i] += weight * picture[i]
