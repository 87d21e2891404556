import pytest
from fuzzing import run_case

FINDINGS = [600]


@pytest.mark.parametrize("number", FINDINGS)
def test_what_fuzzing_found(number):
    assert run_case(number) != "intact"


def test_a_short_fuzzing_run():
    assert {run_case(number) for number in range(48)} >= {"repaired", "partial", "failed"}
