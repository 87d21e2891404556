"""Commands that make one photo of several files, or several of one."""

import json
from pathlib import Path

from decoder_cases import encode
from salvage_cases import overwritten, scan_start, scene


def write(files):
    for name, content in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(content)


def entries():
    return json.loads(Path("r.json").read_bytes())["files"]


def test_two_files_are_merged_and_neither_is_overwritten(jpegmend, intact, damaged):
    write({"a.jpg": damaged, "b.jpg": intact[:-900]})
    assert jpegmend("merge a.jpg b.jpg -o c.jpg --report r.json").status == 0
    assert Path("c.jpg").read_bytes() == intact
    assert [copy["name"] for copy in entries()[0]["copies"]] == ["a.jpg", "b.jpg"]
    assert jpegmend("merge a.jpg b.jpg -o b.jpg --force").status == 1
    assert Path("b.jpg").read_bytes() == intact[:-900]
    assert jpegmend("merge a.jpg -o d.jpg").status == jpegmend("merge a.jpg . -o d").status == 2


def test_folders_are_merged_by_relative_path(jpegmend, intact, damaged):
    other = encode(scene())
    write({"a/x/1.jpg": damaged, "b/x/1.jpg": intact[:-900], "b/2.jpg": other})
    write({"a/3.jpg": intact, "b/3.jpg": other})
    assert jpegmend("merge a b -o out --jobs 1 --report r.json").status == 1
    assert [entry["status"] for entry in entries()] == ["intact", "failed", "corrected"]
    assert "b/3.jpg shares no picture data with a/3.jpg" in entries()[1]["message"]
    assert (Path("out/x/1.jpg").read_bytes(), Path("out/2.jpg").read_bytes()) == (intact, other)


def test_a_folder_gives_further_photos_and_a_reference(jpegmend, intact):
    first, second = encode(scene(), quality=88), encode(scene("coffee"), quality=88)
    locked = overwritten(second, 0, bytes(scan_start(second)))
    write({"in/F.CHK": first + bytes(-len(first) % 512) + intact, "in/F-2.jpg": first})
    write({"in/IMG_2.jpg.locked": locked})
    assert jpegmend("restore in -o out --jobs 1 --report r.json").status == 0
    outputs = [Path(entry["output"]).name for entry in entries()]
    assert outputs == ["F-2.jpg", "F.jpg", "F-3.jpg", "IMG_2.jpg"]
    assert Path("out/F-3.jpg").read_bytes() == intact
    assert "taken from F-2.jpg" in entries()[-1]["message"]


def test_strict_reports_and_rewrites(jpegmend, intact):
    write({"a.jpg": intact})
    assert jpegmend("corrupt a.jpg -o b.jpg --kind stray-bytes").status == 0
    assert (jpegmend("check b.jpg").status, jpegmend("check b.jpg --strict").status) == (0, 1)
    assert jpegmend("restore b.jpg -o c.jpg --strict").status == 0
    assert Path("c.jpg").read_bytes() == intact


def test_a_burst_has_the_flips_asked_for(jpegmend, intact):
    write({"a.jpg": intact})
    assert "bits flipped: 7," in jpegmend("corrupt a.jpg -o b.jpg --kind burst --flips 7").out
