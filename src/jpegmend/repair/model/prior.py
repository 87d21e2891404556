"""What the model knows before it has seen a file, and how that is stored."""

import io
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.model.contexts import PICTURE_KINDS

FORMAT = 2
WEIGHTS_SHAPE = (PICTURE_KINDS, 4, 64, 64)


class Prior(NamedTuple):
    weights: NDArray[np.float32]  # [kind, source, from, to], between dequantised magnitudes
    edge_weights: NDArray[np.float32]  # each frequency's share in the level at a block's edge
    probabilities: NDArray[np.float32]  # [row, outcome]
    seam_odds: NDArray[np.float32]  # in bits; see `seams`


@cache
def trained_prior() -> Prior:
    return unpack((files(__package__) / "prior.npz").read_bytes())


def unpack(stored: bytes) -> Prior:
    with np.load(io.BytesIO(stored), allow_pickle=False) as arrays:
        if (version := int(arrays["format"])) != FORMAT:
            raise ValueError(f"the prior has format {version}, and this version reads {FORMAT}")
        return Prior._make(arrays[name].astype(np.float32) for name in Prior._fields)


def pack(prior: Prior, origin: str) -> bytes:
    """In half precision. `origin` says what it was learnt from."""
    arrays = {name: values.astype(np.float16) for name, values in prior._asdict().items()}
    stream = io.BytesIO()
    np.savez_compressed(stream, allow_pickle=False, format=FORMAT, origin=origin, **arrays)
    return stream.getvalue()
