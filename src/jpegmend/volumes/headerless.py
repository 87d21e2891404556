"""Opening a volume from its key and cipher alone."""

import numpy as np

from jpegmend.storage.ciphers import SECTOR_SIZES, SectorCipher
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.errors import VolumeError
from jpegmend.volumes.volume import Volume

# Where data usually begins, with the number of its first sector: plain dm-crypt, VeraCrypt, and
# what LUKS1 and LUKS2 leave for their headers.
_LAYOUTS = {0: 0, 2**17: 256} | dict.fromkeys(
    (1032 * SECTOR, 2**20, 2056 * SECTOR, 2**21, 2**22, 2**23, 2**24, 2**25), 0
)
_SAMPLE = 2**17
_RANDOM_AT_MOST = 2.0  # random bytes give 1.0 ± 0.09


def unlock(
    volume: Volume, name: str, key: bytes, sector_size: int | None, offset: int | None
) -> Volume:
    """What is not given of the layout is the first that decrypts to something orderly."""
    for start in _LAYOUTS if offset is None else [offset]:
        stored = volume.read(start, _SAMPLE)
        try:
            ciphers = [
                SectorCipher(name, key, _LAYOUTS.get(start, 0), size)
                for size in ([sector_size] if sector_size else SECTOR_SIZES)
            ]
        except ValueError as error:
            raise VolumeError(str(error)) from None
        # In CBC equal ciphertext blocks decrypt to equal ones, so blank stretches must stay out.
        views = {cipher: _written(stored, cipher.decrypt(stored)) for cipher in ciphers}
        best = max(ciphers, key=lambda cipher: _order(views[cipher]))
        if offset is not None or not looks_random(views[best]):
            return volume.inner(start, volume.size, best, name)
    raise VolumeError(
        f"under this key and {name} the volume decrypts to random bytes: check both, or say where "
        "its data begins with --data-offset"
    )


def looks_random(data: bytes) -> bool:
    return _order(data) < _RANDOM_AT_MOST


def _written(stored: bytes, plain: bytes) -> bytes:
    blocks = np.frombuffer(plain, np.uint8).reshape(-1, 16)
    return blocks[np.frombuffer(stored, np.uint64).reshape(-1, 2).all(axis=1)].tobytes()


def _order(data: bytes) -> float:
    """The chi-square of the bytes' counts, for each degree of freedom."""
    counts = np.bincount(np.frombuffer(data, np.uint8), minlength=256)
    return float(counts.var() / counts.mean()) if data else 0.0
