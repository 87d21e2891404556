"""Solving and saving edits, for every kind of input."""

import base64
import io
import shlex
from pathlib import Path

import numpy as np
import pytest
from guided_cases import KEY, intact, with_one_flip
from PIL import Image
from review_cases import COLUMNS, MARKUP, restore_card, run, serving, stored_bytes, with_gap
from volume_cases import card, needs_tools, photos

import jpegmend
from jpegmend.experiments.benchmarks import disk_images
from jpegmend.jpeg.robust import decode_robust

TURN = [{"op": "orientation", "value": 6}]


def runs(client, name, edits=()):
    status, view = client.about(name, "solve", list(edits))
    assert status == 200, view
    return view["scans"][0]["runs"]


def moved(run, by):
    return {"op": "place", "byte": run["anchor"][0], "mcu": run["anchor"][1] + by}


def give(client, kind, secret):
    return client.request(
        "api/secret", {"kind": kind, "content": base64.b64encode(secret).decode()}
    )


def assert_command_repeats(answer, result):
    assert run(*shlex.split(answer["command"].replace("KEY", "key"))[1:], "--force") == 0
    assert Path("NEW.jpg").read_bytes() == Path(result).read_bytes()


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"mode": "L"}], ids=str)
def test_a_run_moves_by_just_what_was_asked_and_its_own_place_is_offered(tmp_path, options):
    data = intact(**options)
    restore_card(tmp_path, {"a.jpg": data[:1500] + data[1700:]})
    with serving("out") as client:
        last = runs(client, "a.jpg")[-1]
        edits = [moved(last, -3)]
        end = last["mcu"] + last["mcus"]
        after = runs(client, "a.jpg", edits)[-1]
        assert after["mcu"] + after["mcus"] == end - 3
        assert 3 in client.about("a.jpg", "rivals", edits, byte=last["anchor"][0])[1]


def test_matching_the_band_above_undoes_a_wrong_level(client):
    byte = runs(client, MARKUP)[0]["anchor"][0]
    split = {"op": "split", "byte": byte}
    last = runs(client, MARKUP, [split])[-1]
    wrong = {"op": "level", "byte": last["anchor"][0], "levels": [30, -12, 9]}
    assert runs(client, MARKUP, [split, wrong])[-1]["levels"] == pytest.approx([30, -12, 9], abs=1)
    matched = client.about(MARKUP, "match", [split, wrong], byte=wrong["byte"])[1]
    assert matched == pytest.approx([0, 0, 0], abs=1.5)


def test_a_marked_stretch_drops_just_its_blocks(client):
    first, last = 12 * COLUMNS + 5, 14 * COLUMNS + 20
    span = client.about(MARKUP, "locate", [], scan=0, first=first, last=last)[1]
    above, below = runs(client, MARKUP, [{"op": "drop", "bytes": span}])
    assert (above["mcus"], below["mcu"]) == pytest.approx((first, last + 1), abs=1)


def test_saving_keeps_every_surviving_block_and_restore_gives_the_same_bytes(client):
    time, last = Path("out/gap.jpg").stat().st_mtime_ns, runs(client, "gap.jpg")[-1]
    edits = [moved(last, -1), *TURN]
    shown = client.about("gap.jpg", "picture", edits)[1]
    assert_command_repeats(client.about("gap.jpg", "save", edits)[1], "out/gap.jpg")
    saved, truth = (decode_robust(d).coefficients for d in (Path("NEW.jpg").read_bytes(), intact()))
    assert np.array_equal(saved[last["mcu"] + 1 : -1, :, 1:], truth[last["mcu"] + 2 :, :, 1:])
    assert np.array_equal(saved, decode_robust(shown).coefficients)
    assert Path("out/gap.jpg").stat().st_mtime_ns == time


def test_a_rerun_keeps_an_edited_result_and_saving_no_edits_brings_the_first_back(client):
    automatic = Path("out/gap.jpg").read_bytes()
    client.about("gap.jpg", "save", TURN)
    run("restore", "card", "-o", "out", "--jobs", 1, "--no-thumbnail")
    assert Image.open("out/gap.jpg").getexif()[0x0112] == 6
    assert not client.about("gap.jpg", "save", [])[1]["row"]["isEdited"]
    assert Path("out/gap.jpg").read_bytes() == automatic
    assert not Path("out/gap.jpg.edits.json").exists()


@pytest.mark.parametrize("name", ["gap.jpg", "gap.jpg.edits.json"])
def test_what_somebody_else_wrote_is_replaced_only_when_asked(client, name):
    Path("out", name).write_bytes(b"mine")
    assert client.about("gap.jpg", "save", TURN)[1]["kind"] == "overwrite"
    assert Path("out", name).read_bytes() == b"mine"
    assert client.about("gap.jpg", "save", TURN, force=True)[0] == 200


def test_a_wrong_edit_is_refused_by_its_number_and_changes_nothing(client):
    before = Path("out/gap.jpg").read_bytes()
    status, answer = client.about("gap.jpg", "save", [*TURN, {"op": "split", "byte": 3}])
    assert (status, answer["number"], Path("out/gap.jpg").read_bytes()) == (422, 2, before)


def test_an_input_that_has_moved_or_changed_is_named(client):
    Path("card/gap.jpg").unlink()
    Path("card/cut.jpg").write_bytes(intact())
    assert "card/gap.jpg is no longer there" in client.about("gap.jpg", "solve", [])[1]["message"]
    assert "card/cut.jpg has changed" in client.about("cut.jpg", "before")[1]["message"]
    assert client.about("gap.jpg", "after")[0] == 200


def test_the_key_is_asked_for_again_and_never_stored(tmp_path):
    Path("key").write_text(KEY.hex())
    restore_card(tmp_path, {"a.jpg": with_one_flip(intact(), 30_000)}, "--key-file", "key")
    with serving("out") as client:
        assert client.about("a.jpg", "solve", [])[1]["kind"] == "key"
        give(client, "key", bytes(range(1, 17)))
        assert "is another" in client.about("a.jpg", "solve", [])[1]["message"]
        give(client, "key", KEY.hex().encode())
        assert_command_repeats(client.about("a.jpg", "save", TURN)[1], "out/a.jpg")
    assert np.array_equal(Image.open("out/a.jpg"), Image.open(io.BytesIO(intact())))
    assert not any(form in stored_bytes("out") for form in (KEY, KEY.hex().encode()))


def test_a_merged_photo_is_edited_in_its_merged_bytes():
    for name, start in (("a.jpg", 20_000), ("b.jpg", 21_000)):
        Path(name).write_bytes(intact()[:start] + bytes(4096) + intact()[start + 4096 :])
    run("merge", "a.jpg", "b.jpg", "-o", "out")
    with serving("out") as client:
        edits = [moved(runs(client, "a.jpg")[-1], -2)]
        assert_command_repeats(client.about("a.jpg", "save", edits)[1], "out/a.jpg")


@needs_tools
def test_a_photo_on_an_encrypted_disk_is_edited_once_the_passphrase_is_given(tmp_path):
    damaged, passphrase = with_gap(intact()), disk_images.PASSPHRASE.encode()
    disk_images.encrypt(image := card(tmp_path, files=photos(4) | {"A.JPG": damaged}))
    Path("secret").write_bytes(passphrase)
    run("recover", image, "-o", "out", "--passphrase-file", "secret", "--jobs", 1)
    with serving("out") as client:
        name = "DCIM/A.JPG"
        assert client.about(name, "before")[1]["kind"] == "secret"
        give(client, "passphrase", b"another")
        assert client.about(name, "solve", [])[1]["kind"] == "secret"
        give(client, "passphrase", passphrase)
        assert client.about(name, "damaged")[1] == damaged
        edits = [moved(runs(client, name)[-1], -2)]
        answer = client.about(name, "save", edits)[1]
        assert answer.get("command", answer) is None
    copy = [("DCIM/IMG_1.JPG", photos(4)["IMG_1.JPG"])]  # the same scene, also on the card
    again = jpegmend.restore(damaged, edits={"format": 1, "edits": edits}, companions=copy)
    assert Path("out", name).read_bytes() == again.jpeg
    assert passphrase not in stored_bytes("out")


def test_nothing_is_said_of_a_result_that_the_page_has_not_shown(client):
    seen = client.rows()["gap.jpg"]["version"]
    client.about("gap.jpg", "save", TURN, version=seen)
    assert client.about("gap.jpg", "save", [], version=seen)[0] == 422
    assert client.about("gap.jpg", "mark", mark="accepted", version=seen)[0] == 422
    assert Image.open("out/gap.jpg").getexif()[0x0112] == 6


def test_the_companion_of_the_run_guides_the_edits_too(tmp_path):
    Path("sent").mkdir()
    Image.open(io.BytesIO(intact())).resize((400, 300)).save("sent/copy.png")
    restore_card(tmp_path, {"a.jpg": with_gap(intact())}, "--companions", "sent")
    with serving("out") as client:
        assert client.about("a.jpg", "solve", [])[1]["companion"] == "copy.png"
        assert client.about("a.jpg", "picture", [])[1] == Path("out/a.jpg").read_bytes()
        assert_command_repeats(client.about("a.jpg", "save", TURN)[1], "out/a.jpg")
