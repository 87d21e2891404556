import numpy as np
import pytest
from exact_cases import photo, picture

from jpegmend.experiments.fit import prior as train_prior
from jpegmend.jpeg.header import parse_header
from jpegmend.repair.model import prior as priors
from jpegmend.repair.model.reader import Reader, working_copy
from jpegmend.repair.model.walk import FINISHED


def llr_per_cipher_block(data, prior=None):
    header = parse_header(data)
    reader = Reader(header, working_copy(data), header.scan_start, len(data), prior=prior)
    reason, reached = reader.walk(reader.first_cipher_block, reader.last_cipher_block)
    assert reason == FINISHED
    return reader.scores[reached] / (reached - reader.first_cipher_block)


@pytest.mark.parametrize(
    "options", [{}, {"mode": "L"}, {"mode": "CMYK"}, {"keep_rgb": True}, {"quality": 97}], ids=str
)
def test_the_shipped_prior_predicts_a_photograph_in_any_coding(options):
    assert llr_per_cipher_block(photo(**options)) > 15


def test_the_training_command_writes_a_prior_that_predicts_photographs(tmp_path):
    picture().save(tmp_path / "coffee.png")
    train_prior.main([str(tmp_path), str(tmp_path / "prior.npz"), "--copies", "6"])
    assert llr_per_cipher_block(photo(), priors.unpack((tmp_path / "prior.npz").read_bytes())) > 15


def test_a_prior_of_another_format_is_refused(monkeypatch):
    stored = priors.pack(priors.trained_prior(), "")
    assert np.array_equal(priors.unpack(stored).weights, priors.trained_prior().weights)
    monkeypatch.setattr(priors, "FORMAT", priors.FORMAT + 1)
    with pytest.raises(ValueError, match="format"):
        priors.unpack(stored)
