import pytest
from exact_cases import CBC, KEY, XTS_CIPHER, flip, photo, recovered

import jpegmend
from jpegmend.jpeg.corrupt import corrupt
from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.robust import decode_robust
from jpegmend.storage.ciphers import DEFAULT_CIPHER, XTS, SectorCipher

OTHER_KEY = SectorCipher(DEFAULT_CIPHER, KEY[::-1])
OTHER_SECTOR = SectorCipher(DEFAULT_CIPHER, KEY, first_sector=8)


def assert_blamed(data, cipher, words):
    recovery = recovered(data, cipher)
    assert (recovery.data, recovery.flips, recovery.settled) == (data, [], False)
    assert recovery.wrong_key and words in recovery.note


@pytest.mark.parametrize("wrong", [OTHER_KEY, OTHER_SECTOR, XTS_CIPHER], ids=repr)
def test_decrypted_input_under_wrong_settings(wrong):
    damaged = corrupt(photo(), seed=0, ber=3e-5, cipher=CBC).data
    assert_blamed(damaged, wrong, "the key, cipher, sector size or first sector is wrong")


def test_a_wrong_key_is_suspected_even_if_the_garbage_decodes_legally():
    copies = (flip(photo(), CBC, [8 * 4000 + 1001 * step]) for step in range(60))
    quiet = next(
        one
        for one in copies
        if decode_robust(one).sound and jpegmend.check(one)["status"] == "damaged"
    )
    assert_blamed(quiet, OTHER_KEY, "the key")


@pytest.mark.parametrize(
    ("right", "wrong", "words"),
    [
        (CBC, OTHER_KEY, "the key, cipher or first sector is wrong"),
        (CBC, XTS_CIPHER, "the key, cipher or first sector is wrong"),
        (XTS_CIPHER, SectorCipher(XTS, KEY, 1), "the key, cipher or first sector is wrong"),
        (CBC, OTHER_SECTOR, "the first sector, the sector size or the cipher is wrong"),
        (SectorCipher(DEFAULT_CIPHER, KEY, 0, 4096), CBC, "sector size"),
        (XTS_CIPHER, SectorCipher(XTS, KEY, 0, 4096), "sector size"),
    ],
    ids=["key", "cipher", "XTS sector", "CBC sector", "CBC sector size", "XTS sector size"],
)
def test_encrypted_input_under_wrong_settings(right, wrong, words):
    assert_blamed(wrong.decrypt(right.encrypt(photo())), wrong, words)


def test_the_encrypted_flag_forgotten_or_given_in_vain():
    assert_blamed(CBC.encrypt(photo()), CBC, "add --encrypted")
    assert_blamed(CBC.decrypt(photo()), CBC, "leave out --encrypted")


@pytest.mark.parametrize("kind", ["cut", "no-end-marker", "ff-run", "lost-header"])
def test_a_hole_or_a_missing_part_is_not_blamed_on_the_key(kind):
    damaged = corrupt(photo(), kind, seed=0, position=0.5).data
    recovery = recovered(damaged, CBC)
    assert (recovery.data, recovery.settled, recovery.wrong_key) == (damaged, False, False)


def test_a_wrong_key_gives_the_picture_of_guided_repair_and_says_so():
    damaged = corrupt(photo(), seed=0, ber=3e-5, cipher=CBC).data
    restored = jpegmend.restore(damaged, key=KEY[::-1])
    assert restored.jpeg == jpegmend.restore(damaged, method="guided").jpeg
    assert "the key" in restored.report["message"]
    with pytest.raises(JpegError, match="the key, cipher or first sector is wrong"):
        jpegmend.restore(CBC.encrypt(photo()), key=KEY[::-1], encrypted=True)
