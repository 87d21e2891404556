import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import jpegmend as library
from jpegmend.jpeg.corrupt import corrupt
from jpegmend.storage.ciphers import SectorCipher

KEY = bytes(range(100, 132))
GOOD, HOLE = "card/DCIM/good.JPG", "card/DCIM/hole.jpeg"


def contents(folder):
    files = (path for path in Path(folder).rglob("[!.]*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def entries(report):
    return json.loads(Path(report).read_text())["files"]


def test_a_card_is_mirrored_and_one_bad_file_stops_nothing(jpegmend, card, intact, damaged):
    before = contents(card)
    status, out, err = jpegmend("restore card -o out --report r.json --jobs 2")
    assert status == 1
    assert err == "jpegmend: card/empty.jpg: failed: the file is empty\n"
    assert out.endswith("3 files: 1 intact, 1 repaired, 1 failed; left out as not JPEG: 1\n")
    assert contents(card) == before
    repaired = library.restore(damaged, companions=[("", intact)]).jpeg
    assert contents("out") == {"DCIM/good.JPG": intact, "DCIM/hole.jpeg": repaired}
    assert json.loads(Path("r.json").read_text())["format"] == 1
    assert [(entry["input"], entry["output"], entry["status"]) for entry in entries("r.json")] == [
        ("card/empty.jpg", None, "failed"),
        (GOOD, "out/DCIM/good.JPG", "intact"),
        (HOLE, "out/DCIM/hole.jpeg", "repaired"),
    ]
    assert all(entry["method"] and entry["message"] for entry in entries("r.json"))


def test_check_writes_no_picture_and_fails_on_damage(jpegmend, card):
    assert jpegmend("check", GOOD).status == 0
    status, out, _ = jpegmend("check --report r.json", HOLE)
    assert (status, out.split(": ")[:2]) == (1, [HOLE, "damaged"])
    assert [(entry["status"], entry["output"]) for entry in entries("r.json")] == [
        ("damaged", None)
    ]
    assert sorted(path.name for path in Path().iterdir()) == ["card", "r.json"]


@pytest.mark.parametrize("method", ["auto", "sca"])
def test_png_holds_the_stored_pixels_and_the_orientation(jpegmend, card, damaged, method):
    assert jpegmend("restore -o fixed.png --method", method, HOLE).status == 0
    with Image.open("fixed.png") as png:
        assert (png.format, png.getexif()[0x0112]) == ("PNG", 6)
        assert np.array_equal(png, library.restore(damaged, method=method).pixels)


def test_an_existing_output_needs_force(jpegmend, card, intact):
    Path("mine.jpg").write_bytes(b"mine")
    status, _, err = jpegmend("restore -o mine.jpg", GOOD)
    assert (status, "--force" in err, Path("mine.jpg").read_bytes()) == (1, True, b"mine")
    assert jpegmend("restore -o mine.jpg --force", GOOD).status == 0
    assert Path("mine.jpg").read_bytes() == intact


@pytest.mark.parametrize("out", [HOLE, "card/DCIM", "hard.jpg", "soft.jpg", GOOD])
def test_no_input_is_overwritten_even_by_force(jpegmend, card, out):
    Path("hard.jpg").hardlink_to(HOLE)
    Path("soft.jpg").symlink_to(HOLE)
    before = contents(".")
    status, _, err = jpegmend("restore --force --reference", GOOD, "-o", out, HOLE)
    assert (status, "never overwritten" in err) == (1, True)
    assert contents(".") == before


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (f"{GOOD} --max-megapixels 0.05", "limit"),
        (f"{GOOD} --max-file-mib 0.001", "--max-file-mib"),
        ("huge.jpg", "over the limit of 1024 MiB"),
        ("missing.jpg", "No such file"),
        ("card/x.txt", "JPEG"),
    ],
)
def test_an_unusable_file_gets_one_line(jpegmend, card, arguments, cause):
    with Path("huge.jpg").open("wb") as sparse:
        sparse.truncate(2**30 + 1)
    status, _, err = jpegmend(f"restore -o out {arguments}")
    assert (status, err.count("\n"), cause in err) == (1, 1, True), err
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--method magic", "choose from"),
        ("--method gca --checkpoint missing.ckpt", "no such file"),
        ("--checkpoint key", "no effect"),
        ("--method sca --refine", "guided repair"),
        ("--thumbnail key --no-thumbnail", "exclude"),
        ("--thumbnail missing.png", "No such file"),
        ("--encrypted", "--key-file"),
        ("--cipher two-acir", "--key-file"),
        ("--key-file key --cipher aes-xts-plain64", "32, 48 or 64 bytes"),
        ("--key-file key --sector-size 1000", "2048 or 4096"),
        (f"--key-file {KEY.hex()}", "not the key"),
        (f"--key={KEY.hex()}", "No such option"),
        ("--report r.txt", ".json or .html"),
        ("--report key/r.json", "not a writable folder"),
        ("--jobs 0", "--jobs"),
        ("--max-megapixels nan", "positive"),
    ],
)
def test_wrong_usage_does_nothing_and_shows_no_key(jpegmend, card, arguments, cause):
    Path("key").write_bytes(KEY[:16])
    status, out, err = jpegmend(f"restore card -o out {arguments}")
    assert (status, cause in err) == (2, True), err
    assert KEY.hex()[:16] not in out + err
    assert not Path("out").exists()


def test_ciphertext_comes_back_exactly_and_the_key_is_not_reported(jpegmend, card, intact):
    Path("key").write_text(KEY.hex(" ").upper() + "\r\n", "utf-16")
    disk = "--key-file key --cipher aes-xts-plain64 --first-sector 80 --encrypted"
    assert jpegmend(f"corrupt {GOOD} -o bad.jpg --ber 2e-5 --seed 1 {disk}").status == 0
    cipher = SectorCipher("aes-xts-plain64", KEY, 80)
    expected = corrupt(intact, seed=1, ber=2e-5, cipher=cipher, encrypted=True)
    assert len(expected.flips) > 0
    assert Path("bad.jpg").read_bytes() == expected.data

    status, out, err = jpegmend(f"restore bad.jpg -o good.jpg --report r.json {disk}")
    assert (status, Path("good.jpg").read_bytes()) == (0, intact)
    shown = (out + err + Path("r.json").read_text()).lower()
    assert KEY.hex()[:16] not in shown
    assert KEY[:8].decode() not in shown


def test_corrupt_gives_each_file_of_a_folder_its_own_seeded_damage(jpegmend, intact):
    Path("in").mkdir()
    for name in ("a.jpg", "b.jpg"):
        Path("in", name).write_bytes(intact)
    for out in ("first", "second"):
        assert jpegmend("corrupt in --kind drop --length 10 --seed 7 -o", out).status == 0
    first = contents("first")
    assert first == contents("second")
    assert first["a.jpg"] != first["b.jpg"]
    assert len(first["a.jpg"]) == len(intact) - 10


def test_a_name_cannot_drive_the_terminal(jpegmend):
    name = "\x1b[2J[bold]\n\udcff写真.jpg"
    Path(name).touch()
    _, _, err = jpegmend("check --report r.json", name)
    assert err.startswith("jpegmend: \\x1b[2J[bold]\\n\\xff写真.jpg: failed")
    assert entries("r.json")[0]["input"] == name


def test_edits_are_applied_and_each_decision_can_be_shown(jpegmend, card):
    jpegmend("restore -o first.jpg --report r.json", HOLE)
    run = entries("r.json")[0]["runs"][-1]
    edit = {"op": "level", "byte": run["bytes"][0], "levels": [40, 0, 0]}
    Path("e.json").write_text(json.dumps({"format": 1, "edits": [edit]}), "utf-8-sig")
    status, _, err = jpegmend("restore -o second.jpg --edits e.json --report r.json -v", HOLE)
    assert entries("r.json")[0]["runs"][-1]["levels"] == pytest.approx([40, 0, 0], abs=1)
    assert status == 0 and f"jpegmend: {HOLE}: scan 0: bytes {run['bytes'][0]} to" in err


@pytest.mark.parametrize(
    ("source", "edits", "status", "reason"),
    [
        (HOLE, '[{"op": "split", "byte": 900},]', 2, "not valid JSON"),
        (HOLE, '[{"op": "split", "byte": 900}, {"op": "turn"}]', 2, "edit 2: "),
        (HOLE, '[{"op": "split", "byte": 3}]', 1, "edit 1: byte 3 lies outside"),
        ("card", "[]", 2, "one file"),
    ],
)
def test_wrong_edits_are_refused(jpegmend, card, source, edits, status, reason):
    Path("e.json").write_text(f'{{"format": 1, "edits": {edits}}}')
    result = jpegmend("restore -o out --edits e.json", source)
    assert result.status == status and reason in result.err and not Path("out").exists()
