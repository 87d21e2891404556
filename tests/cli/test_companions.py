import json
from collections import Counter
from pathlib import Path

import pytest
from companion_cases import copy_of, cut, holed, original, other_shot, picture, ransomed, tags
from decoder_cases import encode

import jpegmend as library
from jpegmend.batch import neighbours, run
from jpegmend.batch.actions import Limits, Restore
from jpegmend.batch.companions import Companions
from jpegmend.batch.manifest import Manifest
from jpegmend.batch.plan import Task


def write(files):
    for name, content in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(content)


def companions_in(report="r.json"):
    files = json.loads(Path(report).read_bytes())["files"]
    return {Path(one["input"]).name: one.get("companion") for one in files}


def strangers(folder):
    images = (picture("rocket").reduce(4).rotate(15 * n) for n in range(17))
    return {f"{folder}/{n}.png": encode(image, "PNG") for n, image in enumerate(images)}


@pytest.fixture
def indexings(monkeypatch):
    calls, read_cards = [], run.read_cards
    monkeypatch.setattr(run, "read_cards", lambda *given: calls.append(read_cards(*given)))
    return calls


def test_copies_are_found_in_several_folders_which_are_read_once(jpegmend, indexings):
    cat = copy_of(picture("chelsea"), file_format="WEBP")
    write({"card/a.jpg": cut(original()), "card/b.jpg": holed(original("chelsea"))})
    write({"sent/shot.jpg": copy_of(other_shot()), "sent/x/1": copy_of(), "cloud/c.webp": cat})
    write(strangers("cloud"))
    assert jpegmend("restore card -o out --jobs 2").status == 0
    command = "restore card -o out --companions sent --companions cloud --report r.json --jobs 2"
    assert jpegmend(command).status == 0
    assert companions_in() == {"a.jpg": "x/1", "b.jpg": "c.webp"} and len(indexings) == 1
    expected = library.restore(cut(original()), companions=[("x/1", copy_of())])
    assert Path("out/a.jpg").read_bytes() == expected.jpeg


def test_the_input_folder_is_searched_and_a_later_process_gets_the_same(jpegmend):
    write({"card/DCIM/a.jpg": cut(original()), "card/sent/a.png": copy_of(file_format="PNG")})
    assert jpegmend("restore card -o out --report r.json --jobs 1").status == 0
    assert companions_in() == {"a.jpg": "sent/a.png"}
    result = Path("out/DCIM/a.jpg").read_bytes()
    recorded = Companions.recorded(Manifest(Path("out")).owner_of("DCIM/a.jpg").origin.companion)
    disk = {"key": None, "cipher": None, "first_sector": 0, "sector_size": 512, "encrypted": False}
    action = Restore("auto", Limits(10**8, 10**8), disk, companions=recorded)
    assert action.open(cut(original()), Task(Path("a.jpg"))).restore().jpeg == result
    Path("out/DCIM/a.jpg.edits.json").write_text('{"format": 1, "edits": []}')
    jpegmend("restore card/DCIM/a.jpg -o again.jpg --edits out/DCIM/a.jpg.edits.json")
    assert Path("again.jpg").read_bytes() == result
    jpegmend("restore card -o bare --no-thumbnail --report bare.json --jobs 1")
    assert companions_in("bare.json") == {"a.jpg": None}


def test_a_lone_file_looks_around_only_under_edits(jpegmend, indexings):
    write({"card/a.jpg": cut(original()), "card/b.jpg": copy_of(), **strangers("card")})
    Path("e.json").write_text('{"format": 1, "edits": []}')
    jpegmend("restore card/a.jpg -o plain.jpg --report plain.json")
    assert companions_in("plain.json") == {"a.jpg": None} and not indexings
    jpegmend("restore card/a.jpg -o edited.jpg --edits e.json --report r.json --jobs 1")
    assert companions_in() == {"a.jpg": "b.jpg"}


def test_sound_photos_need_no_index(jpegmend, indexings):
    write({"card/a.jpg": original(), **strangers("sent")})
    assert jpegmend("restore card -o out --companions sent --jobs 1").status == 0
    assert Path("out/a.jpg").read_bytes() == original() and not indexings


@pytest.mark.parametrize(
    ("options", "cause"),
    [("--companions nowhere", "no such folder"), ("--companions . --method sca", "doesn't use")],
)
def test_wrong_usage(jpegmend, options, cause):
    write({"a.jpg": cut(original())})
    finished = jpegmend(f"restore a.jpg -o out {options}")
    assert finished.status == 2 and cause in finished.err


def test_a_folder_of_headerless_files_reads_each_neighbour_once(tmp_path, monkeypatch):
    paths = [tmp_path / f"{n}.jpg" for n in range(6)]
    write({path: ransomed(original()) for path in paths} | {tmp_path / "9.jpg": original()})
    reads, sizes, read_if = Counter(), [], neighbours.read_if

    def counted(accepts, path, *rest):
        reads[path.name] += 1
        sizes.append(len(data := read_if(accepts, path, *rest)))
        return data

    monkeypatch.setattr(neighbours, "read_if", counted)
    folders = neighbours.Folders()
    for path in paths:
        assert [one.name for one in folders.neighbours_of(path, 10**8)] == ["9.jpg"]
    assert set(reads.values()) == {1} and sum(sizes) == len(original())


def test_a_card_lends_its_other_pictures(jpegmend):
    copy = copy_of(file_format="PNG", exif=tags())
    files = holed(original()), copy, cut(original("chelsea")), copy_of(picture("chelsea"))
    Path("card.img").write_bytes(bytes(4096) + b"".join(f + bytes(-len(f) % 4096) for f in files))
    jpegmend("recover card.img -o out --report r.json --jobs 1")
    found = sorted(Path(name).suffix for name in companions_in().values() if name)
    assert found == [".jpg", ".png"]
    reports = [one.report for one in library.recover("card.img", other_files=True)]
    assert sum("companion" in report for report in reports) == 2
