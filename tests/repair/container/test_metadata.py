"""What a result's metadata says is true of the result."""

import pytest
from decoder_cases import encode
from metadata_cases import VIDEO, exiftool, motion_photo, ultra_hdr, with_maker_note_preview
from salvage_cases import DATE, camera_file, noise, overwritten, scan_start, scene, segment, small

import jpegmend
from jpegmend.jpeg import markers

LOSSES = {"date-lost", "orientation-lost"}


def codes(result):
    return {fault["code"] for fault in result.report["faults"]}


def edited(data, *edits):
    return jpegmend.restore(data, edits={"format": 1, "edits": list(edits)})


@pytest.mark.parametrize("maker", ["Minolta", "Olympus"])
def test_a_maker_note_still_points_to_its_preview(maker):
    data, preview = with_maker_note_preview(scene(), maker), small(scene(), 64)
    assert exiftool(data, "-b", "-PreviewImage") == preview
    grown = edited(data, {"op": "size", "width": 384, "height": 512}).jpeg
    assert len(grown) > len(data)
    moved = [data[:6000] + data[9000:], data[:6000] + noise(3000) + data[6000:], bytes(99) + data]
    for result in [grown, *(jpegmend.restore(damaged).jpeg for damaged in moved)]:
        start = int(exiftool(result, "-s3", "-PreviewImageStart"))
        assert result[start:] == preview


@pytest.mark.parametrize("make", [ultra_hdr, motion_photo])
def test_a_cut_file_no_longer_announces_what_followed_its_picture(make):
    data, tags = make(scene()), ("-s", "-XMP:all", "-MPF:all", "-Warning")
    assert b"Semantic" in exiftool(data, *tags)
    result = jpegmend.restore(data[: len(data) // 2])
    assert "trailer-lost" in codes(result)
    left = [line.split()[0] for line in exiftool(result.jpeg, *tags).decode().splitlines()]
    assert left == ["Rating", "ExifImageWidth", "ExifImageHeight"]


def test_what_survives_stays_announced():
    for data, end in ((ultra_hdr(scene()), b"\xff\xd9"), (motion_photo(scene()), VIDEO)):
        result = jpegmend.restore(overwritten(data, 5000, bytes(512)))
        assert "trailer-lost" not in codes(result)
        assert segment(result.jpeg, markers.APP1) == segment(data, markers.APP1)
        assert result.jpeg.endswith(end)


@pytest.mark.parametrize("progressive", [False, True])
def test_the_stated_size_follows_the_picture_and_the_thumbnail_stays_whole(progressive):
    data = camera_file(progressive=progressive)
    results = [
        edited(data, {"op": "crop", "box": [16, 32, 200, 130]}),
        edited(data, {"op": "size", "width": 384, "height": 128}),
        jpegmend.restore(data[: scan_start(data) + 300], crop=True),
    ]
    for result in results:
        height, width, _ = result.pixels.shape
        assert height < 256
        stated = exiftool(result.jpeg, "-s3", "-ExifImageWidth", "-ExifImageHeight").split()
        assert [*map(int, stated)] == [width, height]
        assert small(scene()) in result.jpeg


def test_so_does_the_size_in_xmp():
    result = edited(motion_photo(scene()), {"op": "crop", "box": [0, 0, 96, 40]})
    stated = exiftool(result.jpeg, "-s3", "-XMP:ExifImageWidth", "-XMP:ExifImageHeight")
    assert (stated.split(), result.jpeg.endswith(VIDEO)) == ([b"96", b"40"], True)


def test_a_result_says_that_it_has_lost_its_date_and_orientation():
    data = camera_file()
    damaged = overwritten(data, 0, noise(segment(data, markers.APP1).end))
    result = jpegmend.restore(damaged)
    assert codes(result) >= LOSSES
    assert "the date on which it was taken is lost" in result.report["message"]
    assert codes(edited(damaged, {"op": "orientation", "value": 6})) & LOSSES == {"date-lost"}


def test_a_date_that_no_program_can_reach_is_lost():
    data = camera_file()
    result = jpegmend.restore(overwritten(data, 34, bytes(24))[:-500])
    assert DATE in data[58:]
    assert exiftool(result.jpeg, "-s3", "-ModifyDate") == b""
    assert codes(result) & LOSSES == {"date-lost"}


def test_nothing_is_called_lost_that_is_there_or_never_was():
    for data in (camera_file(), camera_file(date=b"0000:00:00 00:00:00"), encode(scene())):
        for damaged in (data[:-2000], overwritten(data, 0, bytes(2)), bytes(100) + data):
            assert not codes(jpegmend.restore(damaged)) & LOSSES
