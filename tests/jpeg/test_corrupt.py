import io

import numpy as np
import pytest
from PIL import Image

from jpegmend.jpeg.corrupt import KINDS, corrupt
from jpegmend.storage.ciphers import SectorCipher

TRAILER = b"trailer" * 300


def encode(size, **options):
    noise = np.random.default_rng(0).integers(0, 256, (size, size, 3), np.uint8)
    stream = io.BytesIO()
    Image.fromarray(noise).save(stream, "JPEG", **options)
    return stream.getvalue()


PREVIEW = encode(24)
IMAGE = encode(200, exif=b"Exif\0\0" + PREVIEW, restart_marker_rows=1)
PHOTO = IMAGE + TRAILER
SCAN_START = IMAGE.rindex(b"\xff\xda") + 14
SCAN_END = len(IMAGE) - 2


@pytest.mark.parametrize("sector_size", [512, 4096])
def test_flips_keep_to_whole_sectors_between_the_header_and_the_images_last(sector_size):
    cipher = SectorCipher("none", sector_size=sector_size)
    flipped = corrupt(PHOTO, seed=0, ber=1, cipher=cipher).flips // 8
    start, end = flipped[0], flipped[-1] + 1
    assert start % sector_size == end % sector_size == 0
    assert SCAN_START <= start < SCAN_START + sector_size
    assert len(IMAGE) - sector_size <= end < len(IMAGE)


@pytest.mark.parametrize("position", [0, 0.5, 1])
def test_a_burst_has_so_many_flips_in_one_aligned_kibibyte_of_the_scan(position):
    data, flips, _ = corrupt(PHOTO, "burst", seed=0, flips=40, position=position)
    assert (int.from_bytes(data) ^ int.from_bytes(PHOTO)).bit_count() == len(flips) == 40
    [codeword] = set(flips // 8192)
    assert SCAN_START <= 1024 * codeword <= SCAN_END - 1024


def test_stripes_come_every_so_many_blocks():
    data, _, spans = corrupt(PHOTO, "striped", seed=0, length=1000, every=4)
    assert spans[:2] == ((0, 1000), (4000, 5000))
    assert data[1000:4000] == PHOTO[1000:4000]


def test_flips_can_hit_the_whole_file():
    assert corrupt(PHOTO, seed=0, ber=1, region="file").data == bytes(b ^ 255 for b in PHOTO)


def test_a_scan_shorter_than_a_sector_gets_no_flips():
    assert corrupt(encode(8), seed=0, ber=1).data == encode(8)


def test_all_scans_of_a_progressive_file_are_in_the_region():
    progressive = encode(200, progressive=True)
    assert corrupt(progressive, seed=0, ber=1).flips[-1] // 8 > len(progressive) - 514


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_changes_the_file_reproducibly_and_can_be_left_encrypted(kind):
    cipher = SectorCipher("aes-xts-plain64", bytes(range(32)))
    settings = {"seed": 3, "ber": 1e-3, "cipher": cipher}
    damaged = corrupt(PHOTO, kind, **settings).data
    assert damaged != PHOTO
    assert cipher.decrypt(corrupt(PHOTO, kind, encrypted=True, **settings).data) == damaged


@pytest.mark.parametrize("position", [0, 0.4, 1, None])
@pytest.mark.parametrize(("kind", "byte"), [("zero-run", b"\0"), ("ff-run", b"\xff")])
def test_a_run_lies_inside_the_scan(kind, byte, position):
    data, _, [(start, end)] = corrupt(PHOTO, kind, seed=1, length=1024, position=position)
    assert data == PHOTO[:start] + byte * 1024 + PHOTO[end:]
    assert SCAN_START <= start < end <= SCAN_END
    assert start % 512 == 0 or start == SCAN_START


def test_lost_and_added_bytes():
    def damaged(kind, length=100):
        return corrupt(PHOTO, kind, seed=0, length=length, position=0.5).data

    middle = SCAN_START + (SCAN_END - SCAN_START - 1) // 2
    sector = middle // 512 * 512
    assert damaged("cut") == PHOTO[:middle]
    assert damaged("zero-tail") == PHOTO[:sector].ljust(len(PHOTO), b"\0")
    assert damaged("no-end-marker") == PHOTO[:SCAN_END]
    assert damaged("insert")[:middle] + damaged("insert")[middle + 100 :] == PHOTO
    assert damaged("drop", 1) == PHOTO[:middle] + PHOTO[middle + 1 :]
    assert damaged("junk-in-front")[100:] == PHOTO
    assert damaged("lost-header") == PHOTO[SCAN_START:]
    assert damaged("lost-header", 9000) == PHOTO[9000:]
    assert damaged("overwritten-header", 9000)[9000:] == PHOTO[9000:]
    assert damaged("preview-only").endswith(PREVIEW)
    assert damaged("text-mode") == PHOTO.replace(b"\r", b"")


def test_removing_the_huffman_tables_spares_the_previews():
    data = corrupt(PHOTO, "no-huffman-tables", seed=0).data
    assert b"\xff\xc4" not in data.partition(PREVIEW)[2]
    # libjpeg-turbo falls back on the default tables, so nothing else may have changed.
    assert Image.open(io.BytesIO(data)).tobytes() == Image.open(io.BytesIO(PHOTO)).tobytes()


@pytest.mark.parametrize(
    ("data", "settings", "cause"),
    [
        (b"", {}, "empty"),
        (b"GIF89a", {}, "not a JPEG"),
        (PHOTO[:300], {}, "no scan"),
        (PREVIEW, {"kind": "preview-only"}, "no embedded preview"),
        (PHOTO, {"kind": "rust"}, "unknown kind"),
        (PHOTO, {"position": 2}, "between 0 and 1"),
        (PHOTO, {"length": 0}, "at least 1"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(data, settings, cause):
    with pytest.raises(ValueError, match=cause):
        corrupt(data, seed=0, **settings)
