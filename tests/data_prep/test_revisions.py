"""A stage whose bytes change must get a new number, or caches and runs would mix old and new."""

import numpy as np
import pytest
from stage_outputs import RECORD, differs, outputs_now, record_name

from jpegmend.data_prep.revisions import REVISIONS
from jpegmend.sca import stage as sca_stage

STAGES = [stage for stage in REVISIONS if stage not in ("training", "scoring")]


@pytest.fixture(scope="module")
def now(tmp_path_factory):
    return outputs_now(tmp_path_factory.mktemp("stages"))


@pytest.mark.parametrize("stage", STAGES)
def test_a_stage_gives_what_was_recorded_under_its_number(now, stage):
    recorded = np.load(RECORD)
    assert record_name(stage) in recorded, "the number is new: run tests/stage_outputs.py"
    assert not differs(now[stage], recorded[record_name(stage)]), (
        "raise the stage's number in data_prep/revisions.py, then run tests/stage_outputs.py"
    )


def test_a_change_to_one_stage_shows_there_alone(now, tmp_path, monkeypatch):
    monkeypatch.setattr(sca_stage, "starts_beside", lambda *_: set())
    changed = outputs_now(tmp_path)
    assert [s for s in STAGES if differs(changed[s], now[s])] == ["sca", "sca_unaligned"]
