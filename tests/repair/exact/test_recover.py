import numpy as np
import pytest
from exact_cases import (
    CBC,
    KEY,
    PLAIN,
    XTS_CIPHER,
    assert_undone,
    camera_photo,
    flip,
    found_bits,
    photo,
    recovered,
    save,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import jpegmend
from jpegmend.jpeg.corrupt import corrupt
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.robust import decode_robust
from jpegmend.repair.exact.recover import recover
from jpegmend.storage.ciphers import DEFAULT_CIPHER, TWO_ACIR, XTS, SectorCipher

SECTOR_BITS = 4096


@pytest.mark.parametrize(
    "cipher",
    [
        SectorCipher(DEFAULT_CIPHER, KEY[:16]),
        SectorCipher(DEFAULT_CIPHER, KEY, 2**40 + 8, 4096),
        SectorCipher(XTS, KEY, 77),
        SectorCipher(XTS, KEY + KEY[::-1], 4096, 4096),
        SectorCipher(TWO_ACIR, KEY[:16], 3),
    ],
    ids=repr,
)
def test_every_cipher_gives_the_original_back(cipher):
    damaged = corrupt(photo(), seed=1, ber=1e-4, cipher=cipher)
    recovery = recovered(damaged.data, cipher)
    assert len(damaged.flips) > 5
    assert found_bits(recovery) == damaged.flips.tolist()
    assert recovery.data == photo()
    assert recovery.settled and recovery.note == ""
    assert all(4 < flip["margin"] <= 40 for flip in recovery.flips)


@pytest.mark.parametrize(
    "options",
    [
        {"mode": "L"},
        {"mode": "CMYK"},
        {"subsampling": 0, "quality": 98},
        {"subsampling": 1, "quality": 92, "optimize": True},
        {"quality": 20},
        {"restart_marker_blocks": 1},
    ],
    ids=str,
)
def test_every_kind_of_sequential_file(options):
    data = photo(**options)
    assert assert_undone(data, CBC, [8 * len(data) * part // 5 for part in (1, 2, 3, 4)]).settled


@pytest.mark.parametrize("cipher", [CBC, XTS_CIPHER], ids=repr)
@pytest.mark.parametrize(
    "offsets",
    [(5, 90), (5, 130), (5, 133), (5, 300, 400, 700), (-1, 0), (-128,), (0,)],
    ids=["one cell", "neighbours", "same bit", "cluster", "sector edge", "last cell", "first cell"],
)
def test_flips_close_together_and_at_a_sector_edge(cipher, offsets):
    bits = [12 * SECTOR_BITS + at for at in offsets]
    assert assert_undone(photo(), cipher, [*bits, 30 * SECTOR_BITS + 999]).settled


def test_a_lone_flip_in_a_cipher_block_that_the_model_hardly_predicts():
    assert assert_undone(photo(), CBC, [12 * SECTOR_BITS]).settled


@pytest.mark.parametrize("cipher", [CBC, XTS_CIPHER], ids=repr)
def test_flips_at_both_ends_of_the_scan_and_in_restart_markers(cipher):
    data = camera_photo()
    start, end = parse_header(data).scan_start, data.rindex(b"\xff\xd9")
    marker = data.index(b"\xff\xd3", start + 3000)
    assert assert_undone(data, cipher, [8 * start + 3, 8 * marker + 9, 8 * end]).settled


def test_flips_in_previews_before_and_after_the_picture():
    data = camera_photo() + photo(quality=30)
    thumbnail_end = data.index(b"\xff\xd9")
    assert assert_undone(data, CBC, [8 * (thumbnail_end - 900), 8 * (len(data) - 2000)]).settled


def test_flips_are_still_undone_beyond_a_hole():
    bits = [8 * 3000, 8 * 5000, 8 * 12000, 8 * 15000]
    hole = np.random.default_rng(0).bytes(1024)
    with_hole = photo()[:8192] + hole + photo()[8192 + 1024 :]
    recovery = assert_undone(with_hole, XTS_CIPHER, bits)
    assert not recovery.settled
    assert "no flip explains the damage near byte 8" in recovery.note


def test_three_flips_in_one_cipher_block_are_left_alone_outside_a_burst():
    beyond_reach = [8 * 8192 + bit for bit in (3, 50, 99)]
    recovery = assert_undone(flip(photo(), XTS_CIPHER, beyond_reach), XTS_CIPHER, [8 * 4000])
    assert not recovery.settled


def _graphics():
    rng = np.random.default_rng(0)
    tiles = rng.integers(0, 256, (12, 4, 3), np.uint8).repeat(16, axis=0).repeat(96, axis=1)
    noise = rng.integers(0, 256, (96, 128, 3), np.uint8)
    flat = np.zeros((400, 400, 3), np.uint8)
    return [save(Image.fromarray(pixels)) for pixels in (tiles, noise, flat, flat[:1, :1])]


@pytest.mark.parametrize("cipher", [CBC, PLAIN], ids=repr)
def test_intact_files_are_not_changed_however_unlike_a_photograph(cipher):
    for data in [photo(), camera_photo(), photo(progressive=True), *_graphics()]:
        recovery = recovered(data, cipher)
        assert (recovery.data, recovery.flips, recovery.wrong_key) == (data, [], False)


@pytest.mark.parametrize("cipher", [CBC, PLAIN], ids=repr)
def test_no_valid_file_of_any_process_is_changed(shared_data, cipher):
    paths = sorted((shared_data / "format").rglob("32x32x*.jpg"))
    changed = [path.name for path in paths if recovered(path.read_bytes(), cipher).flips]
    assert paths and not changed


def test_the_authors_pairs(shared_data):
    cipher = SectorCipher(TWO_ACIR, bytes.fromhex("2281f4baefa53a8966577450c7926fbf"))
    for name, flips in (("berlin_0.jpg", 15), ("berlin_1.jpg", 8)):
        recovery = recovered((shared_data / "cityscapes/damaged" / name).read_bytes(), cipher)
        assert recovery.data == (shared_data / "cityscapes/intact" / name).read_bytes()
        assert len(recovery.flips) == flips


def test_a_plain_flip_that_breaks_the_scan_is_undone():
    data = photo()
    stuffing = data.index(b"\xff\x00", 5000) + 1
    assert_undone(data, PLAIN, [8 * stuffing + 6])


def test_a_plain_flip_in_a_restart_marker_is_undone():
    data = camera_photo()
    assert assert_undone(data, PLAIN, [8 * data.index(b"\xff\xd3", 9000) + 8]).settled


def test_a_plain_flip_that_breaks_no_hard_constraint_can_be_undone():
    copies = (flip(photo(), PLAIN, [8 * 6000 + 101 * step]) for step in range(60))
    sound = (one for one in copies if decode_robust(one).sound)
    assert any(recovered(one, PLAIN).data == photo() for one in sound)


def test_garbled_cipher_blocks_are_not_taken_for_plain_flips():
    damaged = corrupt(photo(), seed=2, ber=1e-4, cipher=CBC).data
    recovery = recovered(damaged, PLAIN)
    assert (recovery.data, recovery.settled) == (damaged, False)


def test_a_picture_over_the_limit_is_not_searched():
    damaged = flip(photo(), CBC, [8 * 5000])
    recovery = recover(damaged, CBC, 1000, lambda: True)
    assert (recovery.data, recovery.settled) == (damaged, False)
    assert "too large" in recovery.note


@pytest.mark.parametrize("encrypted", [False, True])
def test_restore_reports_a_corrected_file(encrypted):
    damaged = corrupt(photo(), seed=3, ber=3e-5, cipher=CBC, encrypted=encrypted)
    restored = jpegmend.restore(damaged.data, key=KEY, encrypted=encrypted)
    assert (restored.report["status"], restored.jpeg) == ("corrected", photo())
    assert len(restored.report["flips"]) == len(damaged.flips)


_SMALL = camera_photo()[:5200]


@settings(max_examples=20)
@given(
    st.sampled_from([CBC, PLAIN]),
    st.integers(0, len(_SMALL)),
    st.lists(st.tuples(st.integers(0, len(_SMALL)), st.binary(max_size=20)), max_size=3),
)
def test_the_result_is_the_input_with_the_reported_flips_undone(cipher, length, patches):
    data = bytearray(_SMALL)
    for at, patch in patches:
        data[at : at + len(patch)] = patch
    data = bytes(data[: len(_SMALL) - length])
    recovery = recovered(data, cipher)
    assert recovery.data == flip(data, cipher, found_bits(recovery))
    assert not recovery.settled and recovery.note


@pytest.mark.parametrize("cipher", [CBC, XTS_CIPHER], ids=repr)
def test_a_burst_with_three_flips_in_one_cipher_block(cipher):
    cipher_blocks = {
        0: [7],
        2: [90],
        3: [15, 64],
        6: [33],
        9: [3, 50, 99],
        12: [120],
        13: [41],
        20: [8, 9],
    }
    bits = [
        8 * 8192 + 128 * cipher_block + bit
        for cipher_block, own in cipher_blocks.items()
        for bit in own
    ]
    assert_undone(photo(), cipher, bits)


def test_a_cipher_block_that_stays_garbled_is_passed_on_to_guided_repair():
    beyond_reach = [8 * 8192 + bit for bit in (3, 20, 50, 99)]
    damaged = flip(photo(), XTS_CIPHER, [8 * 4000, *beyond_reach])
    assert [abs(byte - 8192) <= 32 for byte in recovered(damaged, XTS_CIPHER).unsolved] == [True]
