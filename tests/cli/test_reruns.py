"""What a second run into the same folder keeps, replaces and names anew, and `--sort`."""

import hashlib
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from guided_cases import KEY, intact, with_one_flip
from PIL import Image
from volume_cases import padded, photo

from jpegmend.batch import manifest
from jpegmend.batch.manifest import Manifest, Notes

MANIFEST = Path("out", manifest.NAME)


def put(name, content, time=10**18):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(content)
    os.utime(name, ns=(time, time))


def results():
    files = (path for path in Path("out").rglob("[!.]*") if path.is_file())
    return {path.relative_to("out").as_posix(): path.read_bytes() for path in files}


@pytest.fixture
def flipped(jpegmend):
    put("card/a.jpg", with_one_flip(intact(), 30_000))
    put("key", KEY.hex().encode())
    assert jpegmend("restore card -o out --jobs 1").status == 0
    assert results()["a.jpg"] != intact()


@pytest.mark.parametrize("has_manifest", [True, False], ids=["today", "earlier release"])
def test_the_key_improves_a_result_and_a_run_without_it_keeps_that(jpegmend, flipped, has_manifest):
    if not has_manifest:
        MANIFEST.unlink()
    assert "1 corrected" in jpegmend("restore card -o out --jobs 1 --key-file key").out
    assert results() == {"a.jpg": intact()}
    status, out, _ = jpegmend("restore card -o out --jobs 1")
    assert (status, "is kept" in out, results()) == (0, True, {"a.jpg": intact()})
    assert KEY.hex() not in MANIFEST.read_text()


def test_a_changed_result_is_replaced_only_by_force(jpegmend, flipped):
    put("out/a.jpg", retouched := intact("astronaut"))
    status, _, err = jpegmend("restore card -o out --jobs 1 --key-file key")
    assert (status, "changed after it was saved" in err) == (1, True)
    assert results() == {"a.jpg": retouched}
    assert jpegmend("restore card -o out --jobs 1 --key-file key --force").status == 0
    assert results() == {"a.jpg": intact()}


def test_an_edited_result_is_replaced_only_by_force(jpegmend, flipped):
    put("turn.json", b'{"format": 1, "edits": [{"op": "orientation", "value": 3}]}')
    assert jpegmend("restore card -o out --jobs 1 --edits turn.json").status == 0
    turned = results()
    assert Image.open("out/a.jpg").getexif()[0x0112] == 3
    status, out, _ = jpegmend("restore card -o out --jobs 1 --key-file key")
    assert (status, "corrected by hand" in out, results()) == (0, True, turned)


@pytest.mark.parametrize("has_manifest", [True, False], ids=["today", "earlier release"])
def test_a_second_card_with_the_same_names_and_dates_is_saved_too(jpegmend, has_manifest):
    one, other = intact(), intact("astronaut")
    for content in (one, other, one):
        shutil.rmtree("card", ignore_errors=True)
        put("card/DCIM/a.jpg", content)
        assert jpegmend("restore card -o out --jobs 1").status == 0
        if not has_manifest:
            MANIFEST.unlink()
    assert results() == {"DCIM/a.jpg": one, "DCIM/a-2.jpg": other}


def test_a_second_disk_with_the_same_names_is_saved_too(jpegmend):
    for number in (0, 1, 0):
        put("card.img", padded(photo(number)))
        assert jpegmend("recover card.img -o out --jobs 1").status == 0
    assert sorted(results().values()) == sorted([photo(0), photo(1)])


def test_a_deleted_result_is_made_again_and_the_others_are_not_read(jpegmend, card):
    jpegmend("restore card/DCIM -o out --jobs 1")
    before = results()
    Path("out/hole.jpeg").unlink()
    assert "1 repaired, 1 done earlier" in jpegmend("restore card/DCIM -o out --jobs 1").out
    assert results() == before


def test_a_rerun_reports_every_file_with_its_digest(jpegmend, card):
    jpegmend("restore card/DCIM -o out --jobs 1")
    jpegmend("restore card/DCIM -o out --jobs 1 --report r.json")
    reported = {e["output"]: e["sha256"] for e in json.loads(Path("r.json").read_text())["files"]}
    assert reported == {f"out/{n}": hashlib.sha256(c).hexdigest() for n, c in results().items()}


@pytest.mark.parametrize("spoil", [lambda b: b[:-40], lambda b: b.replace(b'"rows"', b'"rowr"')])
def test_a_cut_off_or_damaged_line_costs_nothing_but_time(jpegmend, card, spoil):
    jpegmend("restore card/DCIM -o out --jobs 1")
    before = results()
    MANIFEST.write_bytes(spoil(MANIFEST.read_bytes()))
    assert jpegmend("restore card/DCIM -o out --jobs 1 --report r.html").status == 0
    assert (results(), len(Manifest(Path("out")).entries)) == (before, 2)


def test_a_manifest_of_a_later_format_is_refused(jpegmend, card):
    put(MANIFEST, b'{"format": 2, "id": "a", "value": {}}')
    status, _, err = jpegmend("restore card -o out")
    assert (status, "newer jpegmend" in err, results()) == (2, True, {})


def test_sorting_moves_earlier_results_and_follows_marks(jpegmend, card):
    jpegmend("restore card/DCIM -o out --jobs 1")
    entry = Manifest(Path("out")).owner_of("hole.jpeg")
    note = {"mark": "accepted", "sha256": entry.report["sha256"]}
    for mark, folder in (("accepted", "repaired"), ("rejected", "rejected")):
        Notes(Path("out")).put(entry.id, note | {"mark": mark})
        assert jpegmend("restore card/DCIM -o out --jobs 1 --sort").status == 0
        assert sorted(results()) == ["intact/good.JPG", f"{folder}/hole.jpeg"]
    assert not Path("out/repaired").exists()


def test_sorting_needs_a_folder(jpegmend, card):
    assert jpegmend("restore card/DCIM/good.JPG -o a.jpg --sort").status == 2


def test_crop_cuts_off_a_lost_bottom_and_keeps_the_rest(jpegmend):
    put("card/a.jpg", intact()[: 2 * len(intact()) // 3])
    put("card/b.jpg", intact())
    assert jpegmend("restore card -o out --jobs 1 --crop").status == 0
    cropped, whole = (np.asarray(Image.open(f"out/{name}.jpg")) for name in "ab")
    assert 200 < len(cropped) < 400
    assert np.array_equal(cropped[:-18], whole[: len(cropped) - 18])
    assert results()["b.jpg"] == intact()


def test_a_crop_keeps_a_mark_says_what_was_lost_and_outlasts_a_plain_rerun(jpegmend):
    put("card/a.jpg", intact()[: 2 * len(intact()) // 3])
    jpegmend("restore card -o out --jobs 1")
    entry = Manifest(Path("out")).owner_of("a.jpg")
    Notes(Path("out")).put(entry.id, {"mark": "rejected", "sha256": entry.picture})
    out = jpegmend("restore card -o out --jobs 1 --crop --sort").out
    assert "the lower third was lost, and is cut off" in out
    assert "replaces the earlier result\n" in out
    cropped = results()
    assert "is kept" in jpegmend("restore card -o out --jobs 1 --report r.html").out
    assert (list(cropped), results()) == (["rejected/a.jpg"], cropped)
    assert ">rejected</span>" in Path("r.html").read_text("utf-8")


def test_a_second_photo_of_a_file_is_made_again_when_it_is_missing(jpegmend):
    put("card/a.jpg", intact() + intact("astronaut"))
    jpegmend("restore card -o out --jobs 1")
    both = results()
    Path("out/a-2.jpg").unlink()
    jpegmend("restore card -o out --jobs 1")
    assert results() == both


def test_a_new_neighbour_can_improve_a_result(jpegmend):
    put("card/a.jpg", bytes(4096) + intact()[4096:])
    jpegmend("restore card -o out --jobs 1")
    put("card/b.jpg", intact("astronaut"))
    out = jpegmend("restore card -o out --jobs 1").out
    assert ("taken from b.jpg" in out, "replaces the earlier result" in out) == (True, True)


def test_edits_beside_a_result_protect_it_without_a_manifest(jpegmend, flipped):
    put("out/a.jpg.edits.json", b'{"format": 1, "edits": [{"op": "orientation", "value": 3}]}')
    jpegmend("restore card -o out --jobs 1 --edits out/a.jpg.edits.json")
    turned = results()
    MANIFEST.unlink()
    assert "corrected by hand" in jpegmend("restore card -o out --jobs 1 --key-file key").out
    assert results() == turned


def test_an_edited_result_that_is_gone_keeps_its_name_from_another_photo(jpegmend, flipped):
    put("turn.json", b'{"format": 1, "edits": [{"op": "orientation", "value": 3}]}')
    jpegmend("restore card -o out --jobs 1 --edits turn.json")
    Path("out/a.jpg").unlink()
    put("other/a.jpg", intact("astronaut"))
    jpegmend("restore other -o out --jobs 1")
    assert "has none of its edits" in jpegmend("restore card -o out --jobs 1").out
    assert (sorted(results()), results()["a-2.jpg"]) == (["a-2.jpg", "a.jpg"], intact("astronaut"))


def test_a_photo_is_recognised_when_a_new_file_wants_its_name(jpegmend):
    put("card/a.jpg.locked", intact())
    jpegmend("restore card -o out --jobs 1")
    put("card/a.jpg", intact("astronaut"))
    assert jpegmend("restore card -o out --jobs 1").status == 0
    Path("out/a.jpg.locked").unlink()  # the link for scripts
    assert results() == {"a.jpg": intact(), "a-2.jpg": intact("astronaut")}


def test_other_files_of_a_renamed_image_are_not_copied_twice(jpegmend):
    Image.effect_noise((200, 200), 60).save("picture.png")
    put("card.img", padded(photo(0)) + padded(Path("picture.png").read_bytes()))
    jpegmend("recover card.img -o out --jobs 1")
    Path("card.img").rename("job.img")
    jpegmend("recover job.img -o out --jobs 1 --sort")
    assert sorted(name.split("/")[0] for name in results()) == ["intact", "other"]
