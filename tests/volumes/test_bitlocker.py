"""Volumes that encrypt only used space, and those whose key lies in the clear."""

import numpy as np
import pytest
from bitlocker_cases import CHUNK, KEY, bitlocker
from image_cases import MIB, album, fat, listed, losses, messages, needs_tools, opened

from jpegmend.storage.ciphers import XTS_LARGE
from jpegmend.volumes.errors import VolumeError
from jpegmend.volumes.filesystems import list_entries
from jpegmend.volumes.secret import Secret

pytestmark = needs_tools

VIDEO = {"DCIM/FILM.MP4": np.random.default_rng(0).bytes(5 * CHUNK + 1)}  # as random as ciphertext
UNASKED = Secret(ask=pytest.fail)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return fat(tmp_path_factory.mktemp("plain"), album(0, 6) | VIDEO).read_bytes()


def written(folder, data):
    (folder / "locked.img").write_bytes(data)
    return folder / "locked.img"


@pytest.mark.parametrize("to_go", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_with_its_bitmaps_every_file_is_read_whichever_chunks_are_converted(
    tmp_path, plain, to_go, seed
):
    converted = np.random.default_rng(seed).random(len(plain) // CHUNK) < 0.5
    image = written(tmp_path, bitlocker(plain, converted, CHUNK, has_bitmaps=True, to_go=to_go))
    disk = opened(image, given=UNASKED)
    assert (listed(disk), messages(disk)) == (album(0, 6) | VIDEO, "")


@pytest.mark.parametrize("seed", range(4))
def test_without_them_photos_are_read_cluster_by_cluster(tmp_path, plain, seed):
    converted = np.random.default_rng(seed).random(len(plain) // 4096) < 0.5
    disk = opened(written(tmp_path, bitlocker(plain, converted, 4096)), given=Secret(key=KEY))
    assert album(0, 6).items() <= listed(disk).items()


def test_the_true_key_is_taken_and_another_is_not_though_the_boot_sector_is_plain(tmp_path, plain):
    converted = np.arange(len(plain) // CHUNK) > 0
    converted[-1] = False  # where the boot sector was moved to
    image = written(tmp_path, bitlocker(plain, converted, CHUNK))
    [volume] = opened(image, given=Secret(key=KEY)).volumes
    first, *_, last = (entry for entry in list_entries(volume) if entry.path[-1].endswith("JPG"))
    assert volume.read_spans(last.spans) == album(0, 6)["DCIM/IMG_5.JPG"]
    assert (volume.cipher_for(first.spans), volume.cipher_for(last.spans).name) == (None, XTS_LARGE)
    with pytest.raises(VolumeError, match="not this BitLocker volume's"):
        opened(image, given=Secret(key=KEY[::-1]))


def test_to_go_opens_by_its_discovery_volumes_spare_boot_sector(tmp_path, plain):
    data = bitlocker(plain, np.ones(len(plain) // CHUNK, bool), CHUNK, to_go=True)
    for start in (bytes(512), bytes(MIB + 512), bytes(MIB) + data[:512]):  # also without a table
        disk = opened(written(tmp_path, start + data[512:]), given=UNASKED)
        assert (listed(disk), losses(disk)) == (album(0, 6) | VIDEO, [])
