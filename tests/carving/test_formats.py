"""Pictures and videos that are no JPEG."""

import shutil
import subprocess

import pytest
from format_cases import NOISE, avi, box, content, movie, nal_units, others, raw, run_case, rw2
from volume_cases import card, carve, found, needs_tools, padded, photo, photos

import jpegmend
from jpegmend.carving.formats import known
from jpegmend.carving.photo import OtherFile
from jpegmend.experiments.benchmarks import disk_images as disks


def spoilt(data, share=0.5, length=8192):
    at = int(share * len(data))
    return data[:at] + NOISE[-length:] + data[at + length :]


@pytest.mark.parametrize("name", others())
def test_a_files_structure_gives_its_length_and_suffix(name):
    data = others()[name]
    structure = known.describe(content(data + NOISE))
    assert (structure.length, structure.fault) == (len(data), None)
    assert name.lower().endswith(structure.suffix)


def test_files_of_real_cameras(shared_data):
    paths = [path for path in (shared_data / "others").iterdir() if path.suffix != ".tsv"]
    for path in paths:
        structure = known.describe(content(path.read_bytes() + bytes(4096)))
        described = structure.length, structure.suffix, structure.fault
        assert described == (path.stat().st_size, path.suffix, None)
    assert len(paths) >= 7


@pytest.mark.skipif(not shutil.which("exiftool"), reason="needs exiftool")
def test_exiftool_names_the_formats_alike(tmp_path):
    files = {name: data for name, data in others().items() if name != "E.TIF"}
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    command = ["exiftool", "-T", "-FileTypeExtension", *(tmp_path / name for name in files)]
    theirs = subprocess.run(command, capture_output=True, text=True).stdout.lower().split()
    assert theirs == [known.describe(content(data)).suffix[1:] for data in files.values()]


@pytest.mark.parametrize("name", ["A.PNG", "D.TIF", "F.MP4", "H.HEIC", "I.AVI", "J.NEF", "M.RAF"])
def test_damage_shows_in_the_structure(name):
    data = others()[name]
    share = {"I.AVI": 0.3, "D.TIF": 0.1, "J.NEF": 0.3}.get(name, 0.4)
    damaged = spoilt(data, share, len(data) // 4)
    assert known.describe(content(damaged)).fault.offset < (share + 0.26) * len(data)


def test_all_are_carved_and_their_previews_and_frames_are_not(tmp_path):
    files = [photo(3), *others().values(), photo(4)]
    results = carve(tmp_path, *(data + NOISE[:700] for data in files))
    assert sorted(data for _, data in results) == sorted(files)


@needs_tools
@pytest.mark.parametrize("system", ["FAT", "NTFS"])
def test_live_and_deleted_ones_keep_their_names(tmp_path, system):
    files = {f"X{name}": others()[name] for name in ("A.PNG", "F.MP4", "I.AVI", "J.NEF", "H.HEIC")}
    image = tmp_path / "card.img"
    disks.blank(image, 20 * 2**20)
    pieces = [disks.Piece(name, -(-len(data) // disks.CLUSTER)) for name, data in files.items()]
    disks.MAKERS[system](image, files, pieces, ["XF.MP4", "XJ.NEF"])
    results = {(file.path[-1][1:], file.source == "file", data) for file, data in found(image)}
    assert results == {(n[1:], n[1] not in "FJ", data) for n, data in files.items()}


@needs_tools
def test_a_live_file_in_fragments_is_copied_whatever_is_wrong_with_it(tmp_path):
    files = {"CUT.MP4": others()["F.MP4"][:30_000], "BAD.NEF": bytes(512) + raw()[512:]}
    results = {
        file.path[-1]: (file, data) for file, data in found(card(tmp_path, files=photos(2) | files))
    }
    assert {name: results[name][1] for name in files} == files
    assert "end is missing" in results["CUT.MP4"][0].fault
    assert "does not begin" in results["BAD.NEF"][0].fault
    assert results["BAD-preview.jpg"][1] == photo(1)


def test_a_file_ends_where_a_later_one_begins_and_a_raw_file_gives_its_preview(tmp_path):
    head = raw()[: len(raw()) // 512 * 512 - 20 * 512]
    (broken, kept), *rest = carve(tmp_path, head, photo(5))
    assert (kept, "another file has overwritten it" in broken.fault) == (head, True)
    assert [(file.form, data) for file, data in rest] == [
        ("preview", photo(1)),
        ("photo", photo(5)),
    ]


@pytest.mark.parametrize("name", ["N.CR2", "P.RW2"])
def test_a_raw_file_that_is_cut_in_its_sensor_data_gives_its_preview(tmp_path, name):
    head = others()[name][: 2**17 + 8192]
    assert [data for _, data in carve(tmp_path, head, photo(5))] == [head, photo(1), photo(5)]


def test_an_rw2_file_that_states_no_length_ends_at_the_next_file(tmp_path):
    (file, data), *rest = carve(tmp_path, rw2(states_length=False), photo(5))
    assert (file.format, data, rest[-1][1]) == ("RW2", rw2(states_length=False), photo(5))


@needs_tools
@pytest.mark.skipif(not shutil.which("jpegtran"), reason="needs jpegtran")
@pytest.mark.parametrize("is_listed", [True, False])
def test_an_arithmetic_coded_jpeg_is_copied_as_it_is(tmp_path, is_listed):
    command = ["jpegtran", "-arithmetic"]
    files = {"A.JPG": subprocess.run(command, input=photo(0), capture_output=True).stdout}
    files |= {f"B{number}.JPG": photo(number) for number in range(1, 6)}
    (image := tmp_path / "raw").write_bytes(b"".join(map(padded, files.values())))
    results = list(jpegmend.recover(card(tmp_path, files=files) if is_listed else image))
    [copy] = [one for one in results if "format" in one.report]
    assert sorted(one.jpeg for one in results) == sorted(files.values())
    assert (copy.jpeg, copy.report["format"]) == (files["A.JPG"], "arithmetic-coded JPEG")
    assert copy.name.name == ("A.JPG" if is_listed else "0000000000.jpg")


def test_a_recording_that_was_never_finished_ends_at_blank_space(tmp_path):
    data = padded(box(b"ftyp", b"isom", bytes(4)) + b"\0\0\0\0mdat" + NOISE)
    [(file, kept)] = carve(tmp_path, data, bytes(2**16), NOISE)
    assert (kept, "index is missing" in file.fault or "not known" in file.fault) == (data, True)


def test_a_photos_fragment_inside_a_broken_video_is_joined(tmp_path):
    video, rest = padded(movie(nal_units(20))), padded(photo(0)[20480:])
    results = carve(tmp_path, photo(0)[:20480], video[:8192] + rest + video[8192 + len(rest) :])
    assert [data for file, data in results if not isinstance(file, OtherFile)] == [photo(0)]


def test_the_frames_of_a_video_without_its_beginning_are_no_photos(tmp_path):
    assert carve(tmp_path, bytes(32) + avi([photo(n) for n in range(3)])[32:]) == []


def test_mutated_files_are_described_or_passed_over():
    assert {run_case(number) for number in range(400)} == {"whole", "broken", "passed over"}
