import numpy as np
import pytest

from jpegmend.storage.ciphers import SectorCipher
from jpegmend.storage.damage import flip_bits

PLAIN = np.random.default_rng(0).bytes(20_005)
NONE = SectorCipher("none")


def differing_bits(first, second):
    difference = np.frombuffer(first, np.uint8) ^ np.frombuffer(second, np.uint8)
    return np.flatnonzero(np.unpackbits(difference, bitorder="little"))


@pytest.mark.parametrize("ber", [0, 1e-320, 1e-3, 0.1, 0.5, 0.999, 1])
def test_flips_come_at_the_rate_asked_for_and_are_listed(ber):
    damaged = flip_bits(PLAIN, ber=ber, seed=1, cipher=NONE, region=(100, 20_000))
    bits = 8 * 19_900
    assert abs(len(damaged.flips) - ber * bits) <= 4 * np.sqrt(bits * ber * (1 - ber)) + 1e-9
    assert np.array_equal(differing_bits(PLAIN, damaged.data), damaged.flips)
    assert np.all((damaged.flips >= 800) & (damaged.flips < 160_000))


def test_the_seed_fixes_the_damage():
    first, again, other = (flip_bits(PLAIN, ber=1e-3, seed=s, cipher=NONE) for s in (5, 5, 6))
    assert first.data == again.data != other.data


@pytest.mark.parametrize("name", ["aes-cbc-essiv:sha256", "aes-xts-plain64", "two-acir"])
@pytest.mark.parametrize("block", [40, 63])
def test_a_flip_garbles_its_block_and_in_cbc_one_bit_of_the_sectors_next(name, block):
    cipher = SectorCipher(name, bytes(range(32)))
    damaged = flip_bits(PLAIN, ber=1, seed=0, cipher=cipher, region=(16 * block, 16 * block + 1))
    changed = differing_bits(PLAIN, damaged.data)
    inside = changed // 128 == block
    assert inside.sum() > 40
    echo = damaged.flips + 128 if cipher.chained and block % 32 != 31 else []
    assert np.array_equal(changed[~inside], echo)


def test_the_result_can_stay_encrypted():
    cipher = SectorCipher("aes-xts-plain64", bytes(range(32)))
    damaged = flip_bits(PLAIN, ber=1e-3, seed=2, cipher=cipher, encrypted=True)
    assert np.array_equal(differing_bits(cipher.encrypt(PLAIN), damaged.data), damaged.flips)


@pytest.mark.parametrize("ber", [-0.1, 1.5, float("nan")])
def test_an_impossible_rate_is_refused(ber):
    with pytest.raises(ValueError, match="between 0 and 1"):
        flip_bits(PLAIN, ber=ber, seed=0, cipher=NONE)
