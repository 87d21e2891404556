"""Small photos and cards for the tests of `recover`."""

import io
import shutil
from functools import cache

import numpy as np
import pytest
from PIL import Image
from skimage import data as photographs

from jpegmend.carving.search import search_volume
from jpegmend.experiments.benchmarks import disk_images as disks
from jpegmend.volumes.opening import open_disk
from jpegmend.volumes.secret import Passphrase, Secret

CARD_SIZE = 20 * 2**20
TOOLS = ("mkfs.vfat", "mcopy", "mkfs.exfat", "debugfs", "ntfsfallocate", "cryptsetup")

needs_tools = pytest.mark.skipif(
    not all(map(shutil.which, TOOLS)), reason=f"needs {', '.join(TOOLS)}"
)


@cache
def photo(number, **options):
    """Some 40 KB. All have one size and one set of tables, as a camera's do."""
    source = [photographs.astronaut, photographs.coffee, photographs.chelsea][number % 3]()
    picture = Image.fromarray(np.rot90(source, number // 3)).resize((448, 336))
    stream = io.BytesIO()
    picture.save(stream, "JPEG", quality=92, **options)
    return stream.getvalue()


def photos(count=6):
    return {f"IMG_{number}.JPG": photo(number) for number in range(count)}


def card(folder, system="FAT", files=None, deleted=(), size=CARD_SIZE):
    """With four photos in two fragments, two of them interleaved."""
    files, image = files or photos(), folder / "card.img"
    disks.blank(image, size)
    pieces = disks.four_fragmented(files, np.random.default_rng(0))
    disks.MAKERS[system](image, files, pieces, deleted)
    return image


def secret(passphrase=disks.PASSPHRASE, **others):
    return Secret(passphrase and Passphrase(passphrase), **others)


def found(*images, given=None):
    """Each photo with its bytes, before any repair."""
    return [
        (each, volume.read_spans(each.spans))
        for volume in open_disk(images, given or Secret()).volumes
        for state in [search_volume(volume)]
        for each in (*state.sound, *state.rest)
    ]


def contents(*images, given=None):
    return sorted(data for _, data in found(*images, given=given))


def carve(folder, *pieces):
    """From an image of the pieces, each at a sector's start: the files in the image's order."""
    (folder / "raw").write_bytes(b"".join(map(padded, pieces)))
    return sorted(found(folder / "raw"), key=lambda pair: pair[0].start)


def padded(data, unit=512):
    return data + bytes(-len(data) % unit)
