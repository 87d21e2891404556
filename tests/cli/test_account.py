"""What `recover` does beside restoring photos: other files, the account, and the order of work."""

import hashlib
import json
import pickle
import tracemalloc
from pathlib import Path

import pytest
from format_cases import NOISE, box, others
from volume_cases import card, needs_tools, padded, photo, photos

import jpegmend as library
from jpegmend.batch import joins
from jpegmend.carving.carver import Carver


def image(*pieces):
    Path("card.img").write_bytes(b"".join(map(padded, pieces)))


def written(folder="out"):
    return sorted(path.read_bytes() for path in Path(folder).rglob("[!.]*") if path.is_file())


def report():
    return json.loads(Path("r.json").read_text("utf-8"))


def fragments():
    """Three photos in two fragments each, and a whole one."""
    return [*(photo(n)[:20480] for n in range(3)), photo(3), *(photo(n)[20480:] for n in (2, 0, 1))]


@needs_tools
def test_other_files_are_copied_and_other_kinds_are_named(jpegmend, tmp_path):
    copied = {"CLIP.MP4": others()["F.MP4"], "CUT.HEIC": others()["H.HEIC"][:9000]}
    card(tmp_path, files=photos(2) | copied | {"X.TXT": b"text" * 3000})
    status, out, _ = jpegmend("recover card.img -o out --jobs 1 --report r.json")
    assert (status, written()) == (0, sorted([*photos(2).values(), *copied.values()]))
    assert "copied and not repaired: 1 MP4, 1 HEIC; 1 broken" in out
    assert "CUT.HEIC: damaged" in out and "X.TXT: a file of 12.0 kB" in out
    entries = {Path(entry["output"]).name: entry for entry in report()["other_files"]}
    assert {name: entry["sha256"] for name, entry in entries.items()} == {
        name: hashlib.sha256(data).hexdigest() for name, data in copied.items()
    }
    assert [each["cause"] for each in report()["left_behind"]] == ["other-kind"]
    assert jpegmend("recover card.img -o out --jobs 1 --report r.html").status == 0
    assert all(name in Path("r.html").read_text("utf-8") for name in (*copied, "X.TXT"))


@needs_tools
def test_a_sound_card_leaves_nothing_behind(jpegmend, tmp_path):
    card(tmp_path)
    jpegmend("recover card.img -o out --jobs 1 --report r.json")
    assert (report()["other_files"], report()["left_behind"]) == ([], [])


def test_only_jpeg_leaves_the_others_out_and_says_so(jpegmend):
    image(photo(0), others()["I.AVI"])
    _, out, _ = jpegmend("recover card.img -o out --jobs 1 --only-jpeg")
    assert written() == [photo(0)] and "in AVI format" in out
    found = library.recover("card.img")
    assert [each.jpeg for each in found] == [photo(0)]
    assert [each["cause"] for each in found.left_behind] == ["only-jpeg"]
    _, video = sorted(library.recover("card.img", other_files=True), key=lambda each: each.name)
    name, _, data, described = video
    assert (name.suffix, described["format"]) == (".avi", "AVI")
    assert data == b"".join(video.chunks()) == others()["I.AVI"]


@pytest.mark.parametrize(
    ("pieces", "cause"),
    [
        ([bytes(2**18)], "blank"),
        ([bytes(2**17), NOISE, NOISE], "random-data"),
        ([b"some text, " * 20_000], "other-data"),
        ([photo(0, progressive=True)[8192:]], "scan-data"),
        ([b"%PDF-1.7"], "other-kind"),
        ([photo(0)[:20], bytes(2**17)], "header-only"),
    ],
    ids=range(6),
)
def test_no_files_is_never_the_whole_answer(jpegmend, pieces, cause):
    image(bytes(4096), *pieces)
    _, out, _ = jpegmend("recover card.img -o out --jobs 1 --report r.json")
    assert out.startswith("no files\nnot saved: ")
    assert cause in [each["cause"] for each in report()["left_behind"]]


def test_identical_carved_copies_are_saved_once(jpegmend):
    image(*[photo(0), others()["A.PNG"]] * 3)
    jpegmend("recover card.img -o out --jobs 1 --report r.json")
    assert written() == sorted([photo(0), others()["A.PNG"]])
    assert [each["cause"] for each in report()["left_behind"]] == ["duplicate"] * 4


def test_a_video_is_copied_in_bounded_memory(jpegmend):
    size = 2**26
    with Path("card.img").open("wb") as stream:
        stream.write(box(b"ftyp", b"isom", bytes(4)) + box(b"moov") + size.to_bytes(4) + b"mdat")
        stream.truncate(size + 2**20)
    jpegmend("recover card.img -o first --jobs 1")  # loads all that a run needs
    tracemalloc.start()
    jpegmend("recover card.img -o out --jobs 1")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    [video] = Path("out/carved").iterdir()
    assert (video.stat().st_size, peak < size / 3) == (size + 24, True)


def test_sound_photos_are_written_first_and_no_join_is_made_twice(jpegmend, monkeypatch):
    image(*fragments())
    join, calls = Carver.join, []

    def stop_at_the_second(carver, lead):
        calls.append(lead.start)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return join(carver, lead)

    monkeypatch.setattr(Carver, "join", stop_at_the_second)
    assert (jpegmend("recover card.img -o out --jobs 1").status, written()) == (130, [photo(3)])
    status, out, _ = jpegmend("recover card.img -o out --jobs 1")
    assert (status, written()) == (0, sorted(photos(4).values()))
    assert calls[:4] == [0, 20480, 20480, 40960] and "1 done earlier" in out


def test_joins_run_in_other_processes_with_the_same_result(jpegmend, monkeypatch):
    image(*fragments())
    run_tasks = joins.run_tasks

    def as_if_spawned(action, *arguments):
        Path("spread").touch()
        return run_tasks(pickle.loads(pickle.dumps(action)), *arguments)

    monkeypatch.setattr(joins, "run_tasks", as_if_spawned)
    assert jpegmend("recover card.img -o out --jobs 2").status == 0
    assert Path("spread").exists() and written() == sorted(photos(4).values())


def test_a_journal_of_format_1_skips_only_results_of_the_same_extent(jpegmend, monkeypatch):
    image(photo(0), photo(1))
    with monkeypatch.context() as patched:
        patched.setattr("jpegmend.batch.journal.Journal.remove", lambda journal: journal.save())
        jpegmend("recover card.img -o out --jobs 1")
    [journal], results = Path("out").glob(".*.json"), sorted(Path("out/carved").iterdir())
    second = len(padded(photo(0)))
    spans = [[0, len(photo(0))], [second, second + 9000]]  # that search cut the second one short
    stored = [{"path": [], "source": "carved", "spans": [span]} for span in spans]
    done = [str(path.relative_to("out")) for path in results]
    journal.write_text(json.dumps({"format": 1, "surveys": [], "photos": [stored], "done": done}))
    Path("out/.jpegmend-manifest.jsonl").unlink()
    for path in results:
        path.write_bytes(b"earlier")
    status, out, err = jpegmend("recover card.img -o out --jobs 1")
    assert (status, "1 done earlier" in out, "exists with other content" in err) == (1, True, True)


def test_what_a_mapfile_marks_as_unread_is_told_to_the_repair(jpegmend):
    image(photo(0), others()["C.TIF"])
    end, inside = Path("card.img").stat().st_size, len(padded(photo(0))) + 4096
    edges = [0, 16384, 18432, inside, inside + 512, end]
    rows = zip(edges, edges[1:], "+-+-+", strict=False)
    lines = [f"{start:#x} {stop - start:#x} {state}\n" for start, stop, state in rows]
    Path("map").write_text("0x0 + 1\n" + "".join(lines))
    assert jpegmend("recover card.img -o out --jobs 1 --mapfile map --report r.json").status == 1
    [restored], [copied] = report()["files"], report()["other_files"]
    assert restored["unreadable"] == [[16384, 18432]] and restored["extents"] == [
        [0, len(photo(0))]
    ]
    assert "512 of its bytes could not be read" in copied["message"]
    assert "unreadable" in [each["cause"] for each in report()["left_behind"]]
