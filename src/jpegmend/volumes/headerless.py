"""Opening a volume from its key and cipher alone."""

from jpegmend.storage.ciphers import SECTOR_SIZES, SectorCipher
from jpegmend.volumes.ciphertext import best_view
from jpegmend.volumes.disk import SECTOR
from jpegmend.volumes.errors import VolumeError
from jpegmend.volumes.secret import Secret
from jpegmend.volumes.volume import Volume

# Where data usually begins, with the number of its first sector: plain dm-crypt, VeraCrypt, and
# what LUKS1 and LUKS2 leave for their headers.
_LAYOUTS = {0: 0, 2**17: 256} | dict.fromkeys(
    (1032 * SECTOR, 2**20, 2056 * SECTOR, 2**21, 2**22, 2**23, 2**24, 2**25), 0
)


def unlock(volume: Volume, secret: Secret) -> Volume:
    """What is not given of the layout is that which decrypts to something orderly."""
    candidates = views(volume, secret)
    if view := best_view(candidates):
        return view
    if secret.data_offset is not None:
        return candidates[0]
    raise VolumeError(
        f"under this key and {secret.cipher} the volume decrypts to random bytes: check both, or "
        "say where its data begins with --data-offset"
    )


def views(volume: Volume, secret: Secret) -> list[Volume]:
    name = secret.cipher or ""
    starts = _LAYOUTS if secret.data_offset is None else [secret.data_offset]
    try:
        return [
            volume.inner(
                start,
                volume.size,
                SectorCipher(name, secret.key, _LAYOUTS.get(start, 0), size),
                name,
            )
            for start in starts
            for size in ([secret.sector_size] if secret.sector_size else SECTOR_SIZES)
        ]
    except ValueError as error:
        raise VolumeError(str(error)) from None
