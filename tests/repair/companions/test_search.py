from functools import cache

import numpy as np
import pytest
from companion_cases import (
    SIZE,
    copy_of,
    cut,
    faults,
    guided,
    holed,
    in_raw_file,
    original,
    other_shot,
    picture,
    score,
    tags,
)
from decoder_cases import by_pillow, encode
from PIL import Image, ImageEnhance, ImageOps
from salvage_cases import camera_file, noise, overwritten, scan_start, segment

import jpegmend
from jpegmend.files import Source
from jpegmend.jpeg import markers
from jpegmend.pipeline import OpenPhoto
from jpegmend.repair.companions.shelf import Shelf


def toned():
    return ImageEnhance.Color(picture().point(lambda v: 255 * (v / 255) ** 0.7)).enhance(1.2)


def painted(box, image=None):
    image = (image or picture()).copy()
    image.paste("blue", box)
    return image


COPIES = {
    "scaled": copy_of,
    "enlarged": lambda: copy_of(scale=1.6),
    "turned": lambda: copy_of(picture().rotate(90, expand=True), file_format="PNG"),
    "mirrored": lambda: copy_of(ImageOps.mirror(picture()), file_format="WEBP"),
    "cropped above": lambda: copy_of(picture().crop((0, 70, *SIZE))),
    "framed": lambda: copy_of(ImageOps.expand(picture(), 40, "white")),
    "toned": lambda: copy_of(toned()),
    "in a RAW file": lambda: in_raw_file(copy_of()),
}


@cache
def alone(damage):
    return jpegmend.restore(damage(original()))


@pytest.mark.parametrize("kind", COPIES)
def test_a_copy_fills_what_is_cut_off(kind):
    restored = guided(cut(original()), COPIES[kind]())
    assert (restored.report["companion"], restored.report["confidence"]) == ("copy", "sure")
    assert score(restored) > 32 > score(alone(cut)) + 10
    assert restored.report["expected_psnr"] > alone(cut).report["expected_psnr"] + 8
    assert np.array_equal(by_pillow(restored.jpeg)[:150], by_pillow(original())[:150])
    assert "filled in from the copy copy" in restored.report["message"]


@pytest.mark.parametrize("kind", ["turned", "toned"])
def test_a_given_thumbnail_is_fitted_like_a_companion(kind):
    damaged, copy = holed(original()), COPIES[kind]()
    given = jpegmend.restore(damaged, thumbnail=copy)
    assert given.jpeg == guided(damaged, copy).jpeg and score(given) > 33
    assert given.report["thumbnail"] == "given thumbnail" and "companion-used" in faults(given)


WRONG = {
    "another scene": lambda: copy_of(picture("chelsea")),
    "another shot": lambda: copy_of(other_shot()),
    "another capture time": lambda: copy_of(exif=tags("2021:06:05 04:03:03")),
}


@pytest.mark.parametrize("cause", WRONG)
@pytest.mark.parametrize("damage", [cut, holed])
def test_a_wrong_picture_changes_nothing_and_the_message_says_why(cause, damage):
    given = jpegmend.restore(damage(original()), thumbnail=WRONG[cause]())
    assert given.jpeg == alone(damage).jpeg and given.report["thumbnail"] is None
    assert cause in faults(given)["companion-refused"] and cause in given.report["message"]
    found = guided(damage(original()), WRONG[cause]())
    assert found.jpeg == alone(damage).jpeg and "companion" not in found.report
    assert "copy is not used" in found.report["message"]


def test_a_small_wrong_thumbnail_leaves_the_files_own_in_use():
    damaged = cut(camera_file(picture()))
    given = jpegmend.restore(damaged, thumbnail=copy_of(other_shot().rotate(2), 0.3))
    assert given.jpeg == jpegmend.restore(damaged).jpeg
    assert given.report["thumbnail"] == "Exif thumbnail"


def test_the_best_copy_wins_among_many_and_gives_the_same_alone():
    rng = np.random.default_rng(0)
    strangers = [picture("chelsea").rotate(rng.uniform(0, 360)) for _ in range(18)]
    files = [(f"{n}", copy_of(image, 0.4)) for n, image in enumerate([*strangers, other_shot()])]
    files += [("notes", b"text"), ("small", copy_of(scale=0.3)), ("half", copy_of()[:5000])]
    files += [("copy", copy_of()), ("part", copy_of(picture().crop((0, 0, 300, 300)), 1))]
    restored = jpegmend.restore(cut(original()), companions=files)
    assert restored.report["companion"] == "copy"
    assert restored.jpeg == guided(cut(original()), copy_of()).jpeg


def test_a_cropped_copy_fills_its_part_and_the_preview_the_rest():
    data = camera_file(picture())
    restored, plain = (
        guided(cut(data), copy_of(picture().crop((0, 0, 300, 360)))),
        jpegmend.restore(cut(data)),
    )
    assert score(restored, data, np.s_[240:, :280]) > score(plain, data, np.s_[240:, :280]) + 5
    assert score(restored, plain.jpeg, np.s_[260:, 340:]) > 40
    assert "of what is lost" in faults(restored)["companion-used"]


def test_a_grey_copy_lends_no_colour():
    data = camera_file(picture())
    restored = guided(cut(data), copy_of(picture().convert("L")))
    assert score(restored, data) > score(jpegmend.restore(cut(data)), data) + 2


def blue_share(restored):
    pixels = by_pillow(restored.jpeg).astype(int)
    return (pixels[..., 2] > pixels[..., 0] + 100).mean()


def test_what_was_painted_across_the_edge_of_a_hole_is_not_taken():
    restored = guided(cut(original()), copy_of(painted((180, 170, 300, 270))))
    assert blue_share(restored) == 0 and score(restored, part=np.s_[:, :140]) > 32
    assert "companion-doubt" in faults(restored) and restored.report["confidence"] == "doubtful"


def test_the_preview_shows_what_was_painted_inside_a_hole():
    restored = guided(cut(camera_file(picture())), copy_of(painted((180, 260, 300, 325))))
    assert blue_share(restored) < 1e-3 and restored.report["companion"] == "copy"


def test_with_next_to_nothing_left_the_preview_identifies_the_copy():
    data = camera_file(picture())
    damaged = data[: scan_start(data) + 300]
    restored = guided(damaged, copy_of())
    assert score(restored, data) > 29 and restored.report["confidence"] == "doubtful"
    assert "companion" not in guided(damaged, copy_of(picture("chelsea"))).report


def test_copies_that_lack_the_same_part_are_refused():
    damaged = holed(original())
    for copy in (alone(holed).jpeg, copy_of(Image.fromarray(alone(holed).pixels)), damaged + b"\0"):
        assert guided(damaged, copy).jpeg == alone(holed).jpeg


def test_a_copy_gives_a_progressive_file_its_lost_bands():
    data = original(progressive=True)
    damaged = data[: len(data) // 12]
    assert score(guided(damaged, copy_of()), data) > score(jpegmend.restore(damaged), data) + 3


def test_edits_keep_the_companion():
    damaged = overwritten(original(), 20_000, noise(3000))
    edits = {"format": 1, "edits": [{"op": "drop", "bytes": [30_000, 36_000]}]}
    restored = guided(damaged, copy_of(), edits=edits)
    assert restored.report["companion"] == "copy" and score(restored) > 35


def test_only_what_a_photo_needs_is_read_and_only_once():
    files = {"copy": copy_of(), "later": encode(picture(), exif=tags("2022:01:01 00:00:00"))}
    reads = []

    def source(name):
        return Source(name, lambda count: reads.append((name, count)) or files[name][:count])

    shelf = Shelf([*map(source, files)])
    assert OpenPhoto(original(), companions=shelf).restore().jpeg == original() and not reads
    for damage in (cut, holed):
        assert OpenPhoto(damage(original()), companions=shelf).restore().report["companion"]
    assert reads.count(("copy", Source.HEAD)) == 1 and ("later", None) not in reads


def test_a_files_own_preview_of_another_scene_is_not_used():
    data = camera_file(picture(), thumbnail=False)
    stale = camera_file(picture("chelsea"))
    damaged = cut(
        stale[: segment(stale, markers.APP1).end] + data[segment(data, markers.APP1).end :]
    )
    restored = jpegmend.restore(damaged)
    assert restored.jpeg == jpegmend.restore(damaged, thumbnail=False).jpeg
    assert "own preview is not used" in restored.report["message"]
    assert score(guided(damaged, copy_of()), data) > 30


def test_where_only_blank_sky_survives_a_given_picture_needs_its_level_and_stays_in_doubt():
    skies = [picture().copy() for _ in range(2)]
    for image, colour in zip(skies, ("skyblue", "lightblue"), strict=True):
        image.paste(colour, (0, 0, 480, 200))
    data = encode(skies[0], quality=90)
    damaged = data[: scan_start(data) + 1200]
    right, wrong = (jpegmend.restore(damaged, thumbnail=copy_of(one)) for one in skies)
    assert score(right, data) > 30 and right.report["confidence"] == "doubtful"
    assert "too little" in faults(wrong)["companion-refused"]
    assert "companion" not in guided(damaged, copy_of(skies[0])).report
