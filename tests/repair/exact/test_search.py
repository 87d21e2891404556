import numpy as np
import pytest
from exact_cases import CBC, PLAIN, XTS_CIPHER, flip, photo

from jpegmend.jpeg.header import parse_header
from jpegmend.repair.exact.channel import Channel
from jpegmend.repair.exact.cursor import Cursor
from jpegmend.repair.exact.search import ScanSearch
from jpegmend.repair.model.walk import FINISHED, Limits


def cursor_on(data, cipher=PLAIN):
    header = parse_header(data)
    channel = Channel(data, cipher)
    return Cursor(channel, header, header.scan_start, len(data))


def llr_per_cipher_block(cursor):
    reason, reached = cursor.walk(cursor.first_cipher_block, cursor.last_cipher_block)
    assert reason == FINISHED
    return cursor.scores[reached] / (reached - cursor.first_cipher_block)


@pytest.mark.parametrize("cipher", [CBC, XTS_CIPHER, PLAIN], ids=repr)
@pytest.mark.parametrize("cipher_block", [0, 31, 32, 77, 99, 100])
def test_an_edit_is_what_decrypting_the_flipped_file_gives(cipher, cipher_block):
    data = photo()[: 100 * 16 + 7]
    channel = Channel(data, cipher)
    for flips in (1, 2):
        edit = channel.edit(cipher_block, channel.changes(cipher_block, flips), 5)
        bits = [128 * cipher_block + bit for bit in edit.bits]
        assert channel.corrected([edit]) == flip(data, cipher, bits)


def test_a_photograph_gains_and_random_candidates_llr_no_more_than_chance_allows():
    cursor = cursor_on(photo(), XTS_CIPHER)
    assert llr_per_cipher_block(cursor) > 20
    llrs = []
    for cipher_block in range(100, 1100, 100):
        cursor.walk(
            cipher_block - 100 if cipher_block > 100 else cursor.first_cipher_block, cipher_block
        )
        changes = cursor.channel.changes(cipher_block, 2)
        scores = cursor.try_changes(cipher_block, changes[:2000], Limits(np.full(8, -np.inf), 60.0))
        llrs.append(scores[:, 0] - cursor.scores[cipher_block])
    assert all((np.concatenate(llrs) > bits).mean() <= 2.0**-bits for bits in (3, 7, 10))


@pytest.mark.parametrize("cipher", [CBC, PLAIN], ids=repr)
def test_the_effort_on_garbage_is_bounded(cipher):
    garbage = np.random.default_rng(0).bytes(2_000_000).replace(b"\xff", b"\xfe")
    cursor = cursor_on(photo()[: parse_header(photo()).scan_start] + garbage, cipher)
    outcome = ScanSearch(cursor).run()
    assert not outcome.sound
    assert cursor.effort < 150_000
