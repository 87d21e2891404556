import hashlib
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jpegmend.storage.ciphers import CIPHER_NAMES, ELEPHANT, NO_CIPHER, SectorCipher

CBC, XTS = "aes-cbc-essiv:sha256", "aes-xts-plain64"

# Digests of what cryptsetup 2.6.1 makes of stream(b"plaintext", 2**20) under stream(b"key", size):
# of all of it, and of sectors 200 to 202. docs/channel.md has the command.
CRYPTSETUP = [
    (CBC, 16, 512, "40a514c8fcfa71186ecfd7e93d4c99f6", "16857d3e6ef6342d0d953f2bbce667bf"),
    (CBC, 16, 4096, "71eff808bb70f6bea141df063da10102", "50e0860e79b9fabd7a38f8a81613fb7f"),
    (CBC, 32, 512, "c340914139f5fd2beb2e137e5e18deb7", "78bdd67e17ae356edbc4bf45bea5358b"),
    (CBC, 32, 4096, "730682a24eb9f93bd1496971e3f51ffe", "a72105f6eacd04e5813970ac8c722dba"),
    (XTS, 32, 512, "457b0c25f54170d5b0414459a48a6583", "9f799801cf0c6db2b11bd2557f5b8373"),
    (XTS, 32, 4096, "56e2d7edb6b8b18c340f8dd8db33a05a", "2ef0a612dce9148eca6cf91ea6ad2153"),
    (XTS, 64, 512, "64014f4bbce520fb2a611d09884fed2e", "2a295e00f24184632e5e014f19acaadb"),
    (XTS, 64, 4096, "9e1fc54cb98c23acf887c335d4fcadc7", "d83b65cf71bec761b64bcd60a90bc304"),
]


def stream(label, size):
    return hashlib.shake_128(label).digest(size)


def digest(data):
    return hashlib.sha256(data).hexdigest()[:32]


ciphers = st.builds(
    SectorCipher,
    st.sampled_from(CIPHER_NAMES),
    st.just(stream(b"key", 32)),
    st.sampled_from([0, 8, 2**32 - 1, 2**64 - 1]),
    st.sampled_from([512, 4096]),
)


@pytest.mark.parametrize(("name", "key_size", "sector_size", "whole", "part"), CRYPTSETUP)
def test_matches_cryptsetup(name, key_size, sector_size, whole, part):
    key, plain = stream(b"key", key_size), stream(b"plaintext", 2**20)
    assert digest(SectorCipher(name, key, 0, sector_size).encrypt(plain)) == whole

    start = 200 * sector_size
    cipher = SectorCipher(name, key, start // 512, sector_size)
    stored = cipher.encrypt(plain[start : start + 3 * sector_size])
    assert digest(stored) == part
    assert cipher.decrypt(stored) == plain[start : start + 3 * sector_size]


@pytest.mark.parametrize(("name", "flips"), [("berlin_0.jpg", 15), ("berlin_1.jpg", 8)])
def test_authors_pairs_differ_by_single_flips_under_their_cipher(shared_data, name, flips):
    cipher = SectorCipher("two-acir", bytes.fromhex("2281f4baefa53a8966577450c7926fbf"))
    intact, damaged = (
        int.from_bytes(cipher.encrypt((shared_data / "cityscapes" / side / name).read_bytes()))
        for side in ("intact", "damaged")
    )
    assert (intact ^ damaged).bit_count() == flips


@given(ciphers, st.integers(0, 9000))
def test_any_length_round_trips(cipher, size):
    plain = stream(b"plaintext", size)
    stored = cipher.encrypt(plain)
    assert len(stored) == size
    assert cipher.decrypt(stored) == plain


@given(ciphers, st.integers(0, 8192))
def test_ciphertext_cut_anywhere_decrypts_up_to_its_last_whole_block(cipher, size):
    plain = stream(b"plaintext", 8192)
    whole = size - size % (cipher.sector_size if cipher.name == ELEPHANT else 16)
    assert cipher.decrypt(cipher.encrypt(plain)[:size])[:whole] == plain[:whole]


@given(ciphers, st.sampled_from([0, 1, 31, 32, 33, 255, 256, 257, 511]))
def test_candidates_decrypt_as_they_would_in_the_file(cipher, block):
    stored = stream(b"ciphertext", 8192)
    candidates = np.frombuffer(stream(b"candidates", 48), np.uint8).reshape(3, 16)
    start, end = 16 * block, 16 * block + 16
    expected = [
        cipher.decrypt(stored[:start] + candidate.tobytes() + stored[end:])[start:end]
        for candidate in candidates
    ]
    assert cipher.decrypt_candidates(stored, block, candidates).tobytes() == b"".join(expected)


@given(
    ciphers.filter(lambda cipher: cipher.name not in (NO_CIPHER, ELEPHANT)),
    st.lists(st.tuples(st.integers(0, 40), st.integers(1, 16)), min_size=1, max_size=4),
    st.sampled_from([512, 4096]),
)
def test_a_sector_map_gives_the_disks_own_ciphertext(disk, fragments, cluster):
    plain = stream(b"plaintext", 56 * cluster + 4096)
    stored = disk.encrypt(plain)
    spans = [(first * cluster, (first + count) * cluster) for first, count in fragments]
    spans[-1] = spans[-1][0], spans[-1][1] - 48
    cipher = disk.mapped(spans, lambda offset, length: stored[offset : offset + length])
    cipher = pickle.loads(pickle.dumps(cipher))
    own, own_stored = (b"".join(data[a:b] for a, b in spans) for data in (plain, stored))
    assert (cipher.encrypt(own), cipher.decrypt(own_stored)) == (own_stored, own)
    last_sector = (len(own) - 1) // 512 * 32
    block = np.frombuffer(own_stored, np.uint8, 16, 16 * last_sector)[None]
    decrypted = cipher.decrypt_candidates(own_stored, last_sector, block)
    assert decrypted.tobytes() == own[16 * last_sector :][:16]


def test_pickles_for_workers():
    cipher = SectorCipher(XTS, stream(b"key", 64), 16, 4096)
    assert pickle.loads(pickle.dumps(cipher)).encrypt(bytes(64)) == cipher.encrypt(bytes(64))


def test_the_key_is_never_shown():
    key = b"a very secret 16"
    assert "secret" not in repr(SectorCipher(CBC, key))
    for arguments in [(XTS, key), (key, CBC), (CBC, key + b"!")]:
        with pytest.raises(ValueError, match=r"needs a key|unknown cipher") as raised:
            SectorCipher(*arguments)
        assert "secret" not in str(raised.value)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((CBC, None), "none was given"),
        ((CBC, bytes(16), -1), "first sector"),
        ((CBC, bytes(16), 0, 1000), "sector size"),
    ],
)
def test_wrong_arguments_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        SectorCipher(*arguments)
