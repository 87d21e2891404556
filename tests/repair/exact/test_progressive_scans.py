import numpy as np
import pytest
from exact_cases import CBC, KEY, PLAIN, XTS_CIPHER, assert_undone, flip, photo, recovered

import jpegmend
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.scans import find_scans
from jpegmend.storage.ciphers import DEFAULT_CIPHER, SectorCipher


def scans_of(data):
    return find_scans(data, parse_header(data).frame, 2, len(data)).usable


def bit_in(data, index, share=0.5):
    scan = scans_of(data)[index]
    return 8 * int(scan.start + share * (scan.end - scan.start)) + 3


@pytest.mark.parametrize(
    ("cipher", "options"), [(CBC, {}), (XTS_CIPHER, {}), (CBC, {"restart_marker_blocks": 5})]
)
def test_flips_in_every_kind_of_scan_are_undone(cipher, options):
    data = photo(progressive=True, **options)
    assert_undone(data, cipher, [bit_in(data, index) for index in (0, 1, 2, 4, 5, 8, 9)])


@pytest.mark.parametrize("index", [1, 4, 9])
def test_a_flip_in_the_tables_between_two_scans_is_undone(index):
    data = photo(progressive=True)
    before, scan = scans_of(data)[index - 1 : index + 1]
    for byte in (before.end, (before.end + scan.start) // 2, scan.start - 1):
        assert_undone(data, CBC, [8 * byte])


def test_a_corrected_file_is_the_original():
    data = photo(progressive=True)
    damaged = flip(data, CBC, [bit_in(data, 5)])
    restored = jpegmend.restore(damaged, key=KEY)
    assert (restored.jpeg, restored.report["status"]) == (data, "corrected")


def test_a_wrong_key_changes_nothing():
    data = photo(progressive=True)
    damaged = flip(data, CBC, [bit_in(data, 1), bit_in(data, 9)])
    recovery = recovered(damaged, SectorCipher(DEFAULT_CIPHER, bytes(32)))
    assert (recovery.data, recovery.settled) == (damaged, False)


def test_a_hole_is_not_explained_away_but_flips_in_other_scans_are_undone():
    data = photo(progressive=True)
    at = bit_in(data, 9) // 8
    holed = data[:at] + np.random.default_rng(0).bytes(200) + data[at + 200 :]
    recovery = assert_undone(holed, CBC, [bit_in(data, 1)])
    assert not recovery.settled


def test_plain_flips_are_left_to_the_repair_without_a_key():
    data = photo(progressive=True)
    recovery = recovered(flip(data, PLAIN, [bit_in(data, 9)]), PLAIN)
    assert not recovery.flips and not recovery.settled
