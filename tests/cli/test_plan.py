import os
from pathlib import Path

import pytest

from jpegmend.batch.errors import UsageError
from jpegmend.batch.plan import make_plan

JPEG = b"\xff\xd8\xff\xe0"


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def create(*names, content=JPEG):
    for path in map(Path, names):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)


def planned(inputs, out, **options):
    plan = make_plan([Path(name) for name in inputs], Path(out), **options)
    return {str(task.input): str(task.output) for task in plan.tasks}


def test_a_folder_is_mirrored_whatever_its_photos_are_called():
    photos = ["a.JPG", "a.jpg", "d/e/b.JpEg", "FILE0001", "FOUND.CHK", "é 写真.jpg", "\udcff.jpg"]
    create(*(f"card/{name}" for name in photos))
    create("card/zeroed.jpg", content=bytes(9))
    create("card/junk_first", content=bytes(512) + JPEG)
    create("card/README", "card/clip.mov", "card/.DS_Store", content=b"text")
    create("card/._a.JPG", content=b"\x00\x05\x16\x07")
    os.mkfifo("card/pipe")
    expected = [*photos, "zeroed.jpg", "junk_first"]
    mirrored = planned(["card"], "out", keep_names=True)
    assert mirrored == {f"card/{name}": f"out/{name}" for name in expected}
    assert make_plan([Path("card")], None).left_out == 5
    assert "card/README" in planned(["card"], "out", take_unrecognised=True)


def test_renamed_photos_are_taken_and_every_output_has_a_name_that_viewers_open():
    names = {
        "IMG_1.JPG": "IMG_1.JPG",
        "IMG_1.JPG.bak": "IMG_1-2.JPG",
        "IMG_2.jpg.locked": "IMG_2.jpg",
        "IMG_3.jpeg.id-7.[a@example.org].crypt": "IMG_3.jpeg",
    }
    create(*(f"card/{name}" for name in names), content=b"overwritten")
    create("card/IMG_1.JPG.xmp", "card/IMG_1.JPG.json", "card/._IMG_2.jpg.locked", content=b"x")
    create("card/FILE0001.CHK", "card/2024.05.17")
    names |= {"FILE0001.CHK": "FILE0001.jpg", "2024.05.17": "2024.05.17.jpg"}
    assert planned(["card"], "out") == {f"card/{a}": f"out/{b}" for a, b in names.items()}


def test_a_result_is_also_found_under_its_inputs_name(jpegmend, intact):
    create("card/FILE0001.CHK", content=intact)
    for command in ("restore card -o out", "restore card/FILE0001.CHK -o out --force"):
        assert jpegmend(command).status == 0
        assert Path("out/FILE0001.CHK").readlink() == Path("FILE0001.jpg")
        assert Path("out/FILE0001.jpg").read_bytes() == intact


@pytest.mark.parametrize(
    ("out", "expected", "png"),
    [("b.JPEG", "b.JPEG", False), ("b.PNG", "b.PNG", True), ("b.v2", "b.v2/a.jpg", False)],
)
def test_out_is_a_file_only_with_a_pictures_extension(out, expected, png):
    [task] = make_plan([Path("a.jpg")], Path(out)).tasks
    assert (task.output, task.png) == (Path(expected), png)


def test_several_inputs_never_share_an_output():
    create("x/a.jpg", "y/a.jpg", "y/a-2.jpg", "x/DCIM/b.jpg", "y/DCIM/b.jpg", "z/DCIM")
    inputs = ["x/a.jpg", "y/a.jpg", "x/a.jpg", "y/a-2.jpg", "z/DCIM", "x/DCIM", "y/DCIM"]
    assert planned(inputs, "out") == {
        "x/a.jpg": "out/a.jpg",
        "y/a.jpg": "out/a-3.jpg",
        "y/a-2.jpg": "out/a-2.jpg",
        "z/DCIM": "out/DCIM-2.jpg",
        "x/DCIM/b.jpg": "out/DCIM/b.jpg",
        "y/DCIM/b.jpg": "out/DCIM/b-2.jpg",
    }


def test_out_inside_the_input_is_not_walked():
    create("card/a.jpg", "card/fixed/a.jpg")
    assert planned(["card"], "card/fixed") == {"card/a.jpg": "card/fixed/a.jpg"}


def test_links_to_files_are_followed_and_links_to_folders_are_not():
    create("card/a.jpg")
    Path("card/loop").symlink_to(".")
    Path("card/b.jpg").symlink_to("a.jpg")
    assert list(planned(["card"], "out")) == ["card/a.jpg", "card/b.jpg"]


def test_out_must_be_another_folder():
    create("card/a.jpg", "file")
    Path("link").symlink_to("card")
    with pytest.raises(UsageError, match="is the input folder"):
        planned(["card"], "link")
    with pytest.raises(UsageError, match="need a folder"):
        planned(["card"], "file")
