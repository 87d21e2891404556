import numpy as np

from jpegmend.repair.exact.agenda import EXHAUSTED, new_agenda, next_try, raise_par, suspicion_of

LLR = 10.0


def scores_with(losses, cipher_blocks=40):
    llrs = np.full(cipher_blocks, LLR)
    llrs[list(losses)] -= list(losses.values())
    return np.append(0, llrs.cumsum())


def test_a_loss_makes_its_cipher_block_and_the_seven_before_it_suspect():
    suspicion = suspicion_of(scores_with({20: 50}), LLR)
    assert np.flatnonzero(suspicion > 0).tolist() == list(range(13, 21))
    assert suspicion.max() == 50 - LLR


def test_the_earlier_trouble_is_tried_first_until_nothing_is_left_to_try():
    agenda = new_agenda(1, 40, LLR)
    agenda.scores[0] = scores_with({10: 50, 30: 90})
    agenda.next_attempts[:], agenda.deep[:], agenda.crowded[:] = 0, False, False
    raise_par(agenda, 0)
    tried = []
    while (column := next_try(agenda, 1, 5.0, 1e4, 1e6)[1]) >= 0:
        tried.append(column)
        agenda.next_attempts[0, column] = EXHAUSTED
    assert sorted(tried[:8]) == list(range(3, 11)) and sorted(tried[8:]) == list(range(23, 31))
