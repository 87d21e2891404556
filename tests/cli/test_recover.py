import errno
import html
import json
import os
from pathlib import Path

import numpy as np
import pytest
from volume_cases import card, needs_tools, padded, photo, photos

import jpegmend as library
from jpegmend.batch import disk_run
from jpegmend.batch.keys import parse_passphrase
from jpegmend.carving import cluster_map
from jpegmend.experiments.benchmarks import disk_images as disks
from jpegmend.volumes.secret import Passphrase
from jpegmend.volumes.volume import Volume

pytestmark = needs_tools


def written(folder="out"):
    files = (path for path in Path(folder).rglob("[!.]*") if path.is_file())
    return {path.name: path.read_bytes() for path in files}


def failing_card(folder, options, formatted):
    image = card(folder)
    if formatted:
        disks.format_fat(image)
    (folder / "key").write_bytes(bytes(range(32)))  # what a flip garbles depends on it
    key = "--volume-key-file", folder / "key", "--key-size", 256
    disks.encrypt(image, (*options, *disks.QUICK_DERIVATION, *key))
    disks.flip(image, 1e-5, np.random.default_rng(0), disks.LUKS_HEADER_SIZE)
    return image


def test_an_encrypted_failing_card_gives_its_photos_and_a_report(jpegmend, tmp_path):
    image = failing_card(tmp_path, disks.LUKS2, formatted=False)
    before = image.read_bytes()
    Path("secret").write_text(f"{disks.PASSPHRASE}\r\n", "utf-16")
    run = jpegmend("recover card.img -o out --passphrase-file secret --report r.json --jobs 1")
    assert (run.status, written(), image.read_bytes() == before) == (0, photos(), True)
    text = Path("r.json").read_text()
    assert "horse" not in run.out + run.err + text
    for entry in json.loads(text)["files"]:
        output = Path(entry["output"])
        assert (entry["source"], output.parent) == ("file", Path("out/DCIM"))
        assert sum(end - start for start, end in entry["extents"]) == output.stat().st_size
        assert entry["extents"][0][0] > disks.LUKS_HEADER_SIZE


def test_in_python_a_formatted_failing_card_gives_its_photos(tmp_path):
    image = failing_card(tmp_path, disks.LUKS1_CBC, formatted=True)
    results = list(library.recover(image, passphrase=disks.PASSPHRASE))
    assert sorted(each.jpeg for each in results) == sorted(photos().values())
    assert sum(len(each.report["extents"]) == 2 for each in results) == 4
    with pytest.raises(ValueError, match="encrypted with LUKS1"):
        library.recover(image)


def test_a_wrong_passphrase_is_asked_for_once_and_nothing_is_written(
    jpegmend, tmp_path, monkeypatch
):
    failing_card(tmp_path, disks.LUKS2, formatted=False)
    questions = []
    answer = Passphrase("battery")
    monkeypatch.setattr(disk_run, "ask_on_terminal", lambda text: questions.append(text) or answer)
    status, _, err = jpegmend("recover card.img -o out")
    assert (status, len(questions), Path("out").exists()) == (2, 1, False)
    assert "opens no LUKS key slot" in err
    assert "battery" not in err


def test_a_stopped_search_and_a_full_disk_each_go_on(jpegmend, tmp_path, monkeypatch):
    card(tmp_path)
    offsets, read = [], Volume.read

    def stop_once(volume, offset, length):
        if length > cluster_map._CHUNK and length % 2**20:
            offsets.append(offset)
            if len(offsets) == 3:
                raise KeyboardInterrupt
        return read(volume, offset, length)

    def fill_up(_):
        if len(list(Path("out").rglob("*.JPG"))) == 2 and not Path("full").exists():
            Path("full").touch()
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(Volume, "read", stop_once)
    monkeypatch.setattr(os, "fsync", fill_up)
    command = "recover card.img -o out --jobs 1"
    assert jpegmend(command).status == 130
    status, _, err = jpegmend(command)
    assert (status, "disk is full" in err, offsets[3]) == (1, True, offsets[2])
    searched = len(offsets)
    status, out, _ = jpegmend(command)
    assert (status, "4 intact, 2 done earlier" in out, len(offsets)) == (0, True, searched)
    assert written() == photos()


@pytest.mark.parametrize("is_listed", [True, False])
@pytest.mark.parametrize("second", [photo(1), bytes(-len(photo(0)) % 512) + photo(1)], ids=len)
def test_a_file_that_holds_two_photos_gives_each_once(jpegmend, tmp_path, is_listed, second):
    both = photo(0) + second
    if is_listed:
        card(tmp_path, files={"BOTH.JPG": both} | {f"{n}.JPG": photo(n) for n in (2, 3, 4)})
    else:
        Path("card.img").write_bytes(padded(both))
    assert jpegmend("recover card.img -o out --jobs 1 --report r.json").status == 0
    image, results = Path("card.img").read_bytes(), written()
    assert [sum(data.startswith(photo(n)) for data in results.values()) for n in (0, 1)] == [1, 1]
    for entry in json.loads(Path("r.json").read_text())["files"]:
        extents = b"".join(image[start:end] for start, end in entry["extents"])
        assert extents == Path(entry["output"]).read_bytes()
    assert {each.name.name: each.jpeg for each in library.recover("card.img")} == results


def test_a_photo_that_lost_its_header_borrows_one_from_the_card(jpegmend, tmp_path):
    files = photos()
    card(tmp_path, files=files | {"IMG_2.JPG": bytes(1024) + files["IMG_2.JPG"][1024:]})
    status, out, _ = jpegmend("recover card.img -o out --jobs 1")
    assert (status, "taken from IMG_1.JPG" in out, len(written())) == (0, True, 6)


def test_hostile_names_stay_inside_out_and_stay_text(jpegmend, tmp_path):
    names = ["../../up.jpg", "<b>&.jpg", "/tmp/root.jpg", "a.jpg"]
    card(tmp_path, "exFAT", {name: photo(n) for n, name in enumerate(names)})
    assert jpegmend("recover card.img -o deep/out --report r.html --jobs 1").status == 0
    assert sorted(map(str, Path().rglob("*.jpg"))) == [
        f"deep/out/{name}" for name in (".._.._up.jpg", "_b_&.jpg", "_tmp_root.jpg", "a.jpg")
    ]
    page = Path("r.html").read_text("utf-8")
    assert (html.escape("<b>&.jpg") in page, "<b>" in page) == (True, False)
    assert page.count("Source: file") == 4


def test_a_link_in_out_is_not_followed_out_of_it(jpegmend, tmp_path):
    card(tmp_path)
    Path("elsewhere").mkdir()
    Path("out").mkdir()
    Path("out/DCIM").symlink_to("../elsewhere")
    assert (jpegmend("recover card.img -o out --jobs 1").status, written("elsewhere")) == (1, {})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("ending", ["", "\n", "\r\n\r\n"])
def test_a_passphrase_as_editors_save_it(encoding, ending):
    content = f" pässword £ {ending}".encode(encoding)
    assert parse_passphrase(content) == (" pässword £ ", content)
