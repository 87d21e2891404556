import pytest
from decoder_cases import by_djpeg, by_pillow, encode, psnr
from salvage_cases import camera_file, check, repair, scene

from jpegmend.jpeg.header import parse_header
from jpegmend.report import decode_block_map


@pytest.mark.parametrize("options", [{}, {"restart_marker_blocks": 6}, {"optimize": True}])
def test_dropped_returns_are_put_back(options):
    data = encode(scene("coffee", (240, 160)), quality=80, **options)
    damaged = data.replace(b"\r", b"")
    repaired = repair(damaged)
    assert psnr(by_djpeg(repaired.jpeg), by_pillow(data)) > 30
    assert repaired.report["status"] == "repaired"
    assert decode_block_map(repaired.report["estimated_blocks"]).all()
    assert "text mode" in check(damaged)["message"]


def test_steps_of_13_go_back_into_an_unknown_table():
    steps = [5 + row + column for row in range(8) for column in range(8)]
    data = encode(scene("coffee", (240, 160)), qtables=[steps, steps])
    ours = parse_header(repair(data.replace(b"\r", b"")).jpeg).quantisation
    assert (ours == parse_header(data).quantisation).all()


def test_added_returns_are_taken_out():
    data = camera_file()
    repaired = repair(data.replace(b"\n", b"\r\n"))
    assert (repaired.jpeg, repaired.report["status"]) == (data, "corrected")


def test_of_a_download_that_began_again_the_whole_copy_is_kept():
    data = camera_file()
    assert repair(data[:5000] + data[:9000] + data).jpeg == data
    assert check(data[:9000] + data)["damaged_bytes"] == [[0, 9000]]


def test_a_file_of_endless_beginnings_is_read_once():
    assert check(encode(scene())[:700] * 20_000)["status"] == "damaged"


def test_files_that_were_found_damaged_come_out_valid(shared_data):
    for path in (shared_data / "damaged").glob("[ft]*/*"):
        assert check(path.read_bytes())["status"] == "damaged"
        assert by_djpeg(repair(path.read_bytes()).jpeg).size
