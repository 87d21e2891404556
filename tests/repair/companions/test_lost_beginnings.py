import io

import numpy as np
import pytest
from companion_cases import (
    TIME,
    copy_of,
    faults,
    guided,
    original,
    other_shot,
    picture,
    ransomed,
    score,
    tags,
)
from decoder_cases import by_pillow, encode
from PIL import ExifTags, Image, ImageOps
from salvage_cases import camera_file, noise, overwritten, segment

import jpegmend
from jpegmend.jpeg import markers
from jpegmend.jpeg.header import parse_header
from jpegmend.repair.companions.files import Copy
from jpegmend.repair.companions.lending import lent_orientation
from jpegmend.repair.conceal.framing import turned
from jpegmend.repair.container.trailer import end_of_remains

LOWER_HALF = np.s_[180:]


def test_a_copy_lends_size_steps_levels_orientation_and_date():
    image = picture().crop((0, 0, 474, 357))
    data = encode(image, quality=80)
    restored = guided(ransomed(data), copy_of(image.rotate(-90, expand=True), exif=tags()))
    assert score(restored, data) > 33
    exif = Image.open(io.BytesIO(restored.jpeg)).getexif()
    assert exif[ExifTags.Base.Orientation] == 6
    assert exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.DateTimeOriginal] == TIME
    lent = "the size, quantisation steps, levels, orientation and date"
    assert lent in faults(restored)["companion-lent"]
    assert not faults(restored).keys() & {"size-guessed", "levels-lost", "date-lost"}


@pytest.mark.parametrize(("quality", "is_kept"), [(90, True), (75, False)])
def test_a_neighbours_steps_stay_unless_the_copy_shows_others(quality, is_kept):
    neighbours = [("next.jpg", original("chelsea", quality=quality))]
    restored = guided(ransomed(original()), copy_of(), neighbours=neighbours)
    assert ("steps-borrowed" in faults(restored)) == is_kept and score(restored) > 35


def test_a_copy_lends_the_date_where_only_the_metadata_is_lost():
    data = camera_file(picture())
    damaged = overwritten(data, 0, noise(segment(data, markers.APP1).end - 4))
    restored = guided(damaged, copy_of(exif=tags()))
    assert np.array_equal(by_pillow(restored.jpeg), by_pillow(data))
    assert "orientation and date" in faults(restored)["companion-lent"]
    assert TIME.encode() in restored.jpeg and restored.report["status"] == "corrected"


@pytest.mark.parametrize("interval", [7, 11])
def test_restart_markers_do_not_keep_a_copy_from_lending_the_size(interval):
    data = original(restart_marker_blocks=interval)
    assert score(guided(ransomed(data), copy_of()), data) > 33


def test_a_copy_that_is_cropped_below_lends_no_size():
    restored = guided(ransomed(original()), copy_of(picture().crop((0, 0, 480, 320))))
    assert "size-guessed" in faults(restored) and restored.report["height"] >= 352


def test_a_file_without_beginning_or_end_is_placed_by_the_copy():
    restored = guided(ransomed(original())[:-12_000], copy_of(), reference=original("chelsea"))
    assert score(restored) > 32


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("turn", range(8))
def test_the_lent_orientation_shows_the_copys_top_on_top(orientation, turn):
    def shown(pixels, value):
        image = Image.fromarray(np.ascontiguousarray(pixels))
        image.getexif()[ExifTags.Base.Orientation] = value
        return np.asarray(ImageOps.exif_transpose(image))

    stored = np.arange(6, dtype=np.uint8).reshape(2, 3)
    lent = lent_orientation(Copy(stored, orientation=orientation), turn)
    assert {*shown(turned(stored, turn), lent)[0]} == {*shown(stored, orientation)[0]}
    assert lent in (1, 3, 6, 8)


@pytest.mark.parametrize("padding", [0, 64])
def test_whatever_follows_the_end_marker_the_remains_end_the_picture(padding):
    data = encode(picture().reduce(2), quality=90)
    for seed in range(12):
        damaged = ransomed(data, seed) + bytes(padding) + noise(334, seed)
        last = jpegmend.restore(damaged, method="guided", reference=data).report["runs"][-1]
        assert last["mcu"] + last["mcus"] == parse_header(data).frame.mcu_count
        assert last["mcus"] > 100


@pytest.mark.parametrize("interval", [1, 4, 7, 11, 30, 50])
def test_restart_markers_move_nothing_sideways_in_a_picture_of_unknown_height(interval):
    data = original(restart_marker_blocks=interval)
    ours, theirs = by_pillow(jpegmend.restore(ransomed(data)).jpeg), by_pillow(data)
    assert 250 < len(ours) <= 368
    bottom = len(ours) - 8  # the last MCUs reach past the true height
    assert np.corrcoef(ours[bottom - 200 : bottom].ravel(), theirs[-200:].ravel())[0, 1] > 0.95


def hazy(image):
    """Its range says nothing about black or white."""
    return Image.blend(image, Image.new("RGB", image.size, (120, 140, 160)), 0.45)


def test_another_shot_gives_the_levels_and_another_scene_does_no_harm():
    data, scores = encode(hazy(picture()), quality=90), []
    shots = hazy(other_shot().resize(picture().size)), picture("chelsea")
    for shot in (None, *shots):
        neighbours = [("next.jpg", encode(shot, quality=90))] if shot else []
        restored = jpegmend.restore(ransomed(data), reference=data, neighbours=neighbours)
        scores.append(score(restored, data, LOWER_HALF))
    assert scores[1] > max(scores[0] + 6, 35) and scores[2] > scores[0] - 1


def test_clipped_highlights_give_the_levels():
    data = encode(hazy(picture("chelsea")).point(lambda value: 1.8 * value), quality=90)
    assert score(jpegmend.restore(ransomed(data), reference=data), data, LOWER_HALF) > 35


def test_the_owner_hears_that_the_top_is_lost():
    assert (
        jpegmend.restore(ransomed(original())).report["message"].startswith("the file's beginning")
    )


def test_remains_without_stuffed_bytes_end_at_their_padded_end_marker():
    remains = bytes(range(1, 200)) * 9 + markers.END_OF_IMAGE
    assert end_of_remains(remains + bytes(64) + original("chelsea")[2000:], 0) == len(remains)
