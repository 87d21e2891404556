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


def llr_per_cell(cursor):
    reason, reached = cursor.walk(cursor.first_cell, cursor.last_cell)
    assert reason == FINISHED
    return cursor.scores[reached] / (reached - cursor.first_cell)


@pytest.mark.parametrize("cipher", [CBC, XTS_CIPHER, PLAIN], ids=repr)
@pytest.mark.parametrize("cell", [0, 31, 32, 77, 99, 100])
def test_an_edit_is_what_decrypting_the_flipped_file_gives(cipher, cell):
    data = photo()[: 100 * 16 + 7]
    channel = Channel(data, cipher)
    for flips in (1, 2):
        edit = channel.edit(cell, channel.changes(cell, flips), 5)
        bits = [128 * cell + bit for bit in edit.bits]
        assert channel.corrected([edit]) == flip(data, cipher, bits)


def test_a_photograph_gains_and_random_candidates_llr_no_more_than_chance_allows():
    cursor = cursor_on(photo(), XTS_CIPHER)
    assert llr_per_cell(cursor) > 20
    llrs = []
    for cell in range(100, 1100, 100):
        cursor.walk(cell - 100 if cell > 100 else cursor.first_cell, cell)
        changes = cursor.channel.changes(cell, 2)
        scores = cursor.try_changes(cell, changes[:2000], Limits(np.full(8, -np.inf), 60.0))
        llrs.append(scores[:, 0] - cursor.scores[cell])
    assert all((np.concatenate(llrs) > bits).mean() <= 2.0**-bits for bits in (3, 7, 10))


@pytest.mark.parametrize("cipher", [CBC, PLAIN], ids=repr)
def test_the_effort_on_garbage_is_bounded(cipher):
    garbage = np.random.default_rng(0).bytes(2_000_000).replace(b"\xff", b"\xfe")
    cursor = cursor_on(photo()[: parse_header(photo()).scan_start] + garbage, cipher)
    outcome = ScanSearch(cursor).run()
    assert not outcome.sound
    assert cursor.effort < 150_000
