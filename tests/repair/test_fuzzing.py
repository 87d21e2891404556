import pytest
from fuzzing import run_case
from salvage_cases import camera_file, repair, scan_start


@pytest.mark.parametrize("scan", [b"", b"\xff\xd9", bytes(200), bytes(2000)], ids=len)
def test_a_preview_with_an_empty_scan(scan):
    data = camera_file()
    assert repair(data[: scan_start(data)] + scan).report["status"] == "partial"


def test_a_short_fuzzing_run():
    assert {run_case(number) for number in range(48)} >= {"repaired", "partial", "failed"}


def test_a_scan_that_is_written_anew_is_not_called_intact():
    assert run_case(985) != "intact"


def test_a_preview_is_saved_without_its_stray_bytes():
    assert run_case(467) == "partial"


@pytest.mark.parametrize("number", [20024, 20086, 20150])
def test_a_stretch_of_which_no_block_can_be_read_is_not_screened_out_of_bounds(number):
    assert run_case(number) in ("repaired", "corrected")


def test_a_usb_command_that_the_file_ends_in_reaches_no_further_than_the_file():
    assert run_case(50705) == "partial"


@pytest.mark.parametrize("number", [51093, 51465])
def test_a_picture_that_is_too_tall_for_libjpeg_is_cropped_to_what_survives(number):
    assert run_case(number) == "partial"
