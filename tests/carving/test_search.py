import io
import struct

import numpy as np
import pytest
from PIL import Image
from salvage_cases import with_mpf_preview
from volume_cases import card, carve, found, needs_tools, padded, photo, photos
from volume_fuzzing import run_case

from jpegmend.carving.names import name_of
from jpegmend.carving.photo import Photo
from jpegmend.carving.picture_fit import PictureFit
from jpegmend.experiments.benchmarks import disk_images as disks
from jpegmend.files import distinct_paths
from jpegmend.jpeg.markers import APP1, pack_segment
from jpegmend.volumes.disk import Disk
from jpegmend.volumes.fat import read_geometry
from jpegmend.volumes.volume import Volume

ALL = sorted(photos().values())


def carved(folder, *pieces):
    return sorted(data for _, data in carve(folder, *pieces))


@needs_tools
@pytest.mark.parametrize("system", disks.MAKERS)
def test_live_and_deleted_files_keep_their_names_and_dates(tmp_path, system):
    deleted = ["IMG_1.JPG", "IMG_2.JPG", "IMG_3.JPG"]
    results = found(card(tmp_path, system, deleted=deleted))
    folder = ("DCIM",) if system in ("FAT", "ext4") else ()
    assert {(each.path[:-1], each.path[-1][1:], each.source, data) for each, data in results} == {
        (folder, name[1:], "deleted" if name in deleted else "file", data)
        for name, data in photos().items()
    }
    assert len(results) == 6
    assert sum(len(each.spans) == 2 for each, _ in results) == 4
    assert all(each.modified > 1.5e9 for each, _ in results)


@needs_tools
def test_after_a_format_old_folders_give_names_and_sizes(tmp_path):
    files = photos() | {"Holiday by the sea.jpg": photo(6) + b"\1" * 5000}
    image = card(tmp_path, files=files)
    disks.format_fat(image)
    assert {each.path[-1]: data for each, data in found(image)} == files


@needs_tools
@pytest.mark.parametrize("copies", [1, 2])
def test_a_garbled_table_is_mended_by_its_copy_or_else_by_the_picture(tmp_path, copies):
    image = card(tmp_path)
    fat = read_geometry(Volume(Disk([image]), 0, image.stat().st_size))
    for copy in range(copies):  # the chains of several photos now lead astray
        disks.patch(image, fat.table + copy * fat.table_size + 32, struct.pack("<8H", *[60] * 8))
    results = found(image)
    assert sorted(data for _, data in results) == ALL
    assert {each.source for each, _ in results} == {"file"}


@pytest.mark.parametrize(("seed", "progressive"), [(0, False), (1, False), (2, False), (3, True)])
def test_the_cases_of_the_dfrws_challenge(tmp_path, seed, progressive):
    nine = [photo(number, progressive=progressive) for number in range(9)]
    assert carved(tmp_path, disks.carving_challenge(nine, np.random.default_rng(seed))) == sorted(
        nine
    )


@pytest.mark.parametrize("options", [{}, {"restart_marker_rows": 1, "subsampling": 1}])
def test_fragments_out_of_order_among_flips(tmp_path, options):
    a, b = (bytearray(padded(photo(number, **options), 4096)) for number in (0, 4))
    for data in (a, b):
        for at in (6000, 20000):
            data[at : at + 16] = np.random.default_rng(at).bytes(16)
    one, two = 12288, 28672
    results = carved(tmp_path, a[two:], a[:one], b[:one], a[one:two], b[one:])
    assert sorted(padded(each, 4096) for each in results) == sorted([a, b])


@pytest.mark.parametrize("seed", range(2))
def test_one_cameras_photos_in_many_fragments(tmp_path, seed):
    files, rng = photos(), np.random.default_rng(seed)
    streams = {name: io.BytesIO(padded(data, disks.CLUSTER)) for name, data in files.items()}
    pieces = disks.scattered(files, 5, rng)
    assert carved(tmp_path, *(streams[n].read(size * disks.CLUSTER) for n, size in pieces)) == ALL


def test_a_last_fragment_of_a_few_bytes_is_found_by_its_count_of_blocks(tmp_path):
    whole = photo(0)[:2] + pack_segment(APP1, bytes((36 - len(photo(0))) % 512)) + photo(0)[2:]
    gap = np.random.default_rng(0).bytes(4096)
    assert carved(tmp_path, whole[:-40], gap, whole[-40:]) == [whole]


def test_the_cheap_measure_joins_nothing_against_the_model(tmp_path, monkeypatch):
    pieces = photo(0)[:12288], np.random.default_rng(0).bytes(4096), photo(0)[12288:]
    assert carved(tmp_path, *pieces) == [photo(0)]
    monkeypatch.setattr(PictureFit, "gain", lambda *_: 0.0)
    assert photo(0) not in carved(tmp_path, *pieces)


def test_a_progressive_photo_takes_no_fragment_of_another(tmp_path):
    a, b = photo(0), photo(1, progressive=True)
    rest = padded(a[12288:], 4096)
    assert carved(tmp_path, a[:12288], b[:16384], rest, b[16384:]) == sorted([a, b])


def test_a_gap_inside_the_metadata(tmp_path):
    whole = photo(0)[:2] + pack_segment(APP1, b"Exif\0\0".ljust(900) + photo(1)) + photo(0)[2:]
    gap = np.random.default_rng(0).bytes(1536)
    assert carved(tmp_path, whole[:8192], gap, whole[8192:]) == [whole]


def test_previews_stay_inside_their_photos_and_trailers_with_them(tmp_path):
    thumbnail = pack_segment(APP1, b"Exif\0\0".ljust(506) + photo(1))  # at byte 512
    video = b"\0\0\0\x0cftypmp42\0\0\4\0mdat".ljust(1036, b"v")
    record = b"\0\0\1\x0a\x0e\0\0\0Image_UTC_Data123SEFH".ljust(700, b"s") + b"\x18\0\0\0SEFT"
    files = [
        photo(0)[:2] + thumbnail + photo(0)[2:],
        with_mpf_preview(Image.open(io.BytesIO(photo(2))), 200),
        photo(3) + video,
        photo(4) + record,
        photo(5, progressive=True),
    ]
    slack = np.random.default_rng(0).bytes(700)
    assert carved(tmp_path, *(data + slack for data in files)) == sorted(files)


def test_a_motion_photo_keeps_the_video_behind_its_stated_padding(tmp_path):
    video = b"\0\0\0\x0cftypmp42\0\0\4\0mdat".ljust(1036, b"v")
    record = b"\0\0\x30\x0a\x10\0\0\0MotionPhoto_Data"
    files = []
    for number, (padding, end) in enumerate([(bytes(700), b""), (record, b"SEFH\4\0\0\0SEFT")]):
        xmp = b'http://ns.adobe.com/xap/1.0/\0<Container:Item Item:Padding="%d"/>' % len(padding)
        image = photo(number)[:2] + pack_segment(APP1, xmp) + photo(number)[2:]
        files.append(image + padding + video + end)
    slack = np.random.default_rng(0).bytes(700)
    assert carved(tmp_path, *(data + slack for data in files)) == sorted(files)


def test_a_picture_behind_opaque_data_belongs_to_a_photo_of_its_scene(tmp_path):
    opaque = np.random.default_rng(0).bytes(5000)
    stereo = photo(0) + opaque + photo(0, subsampling=0)
    preview = photo(1, subsampling=0)
    raw_file = b"II*\0" + opaque + preview
    assert carved(tmp_path, stereo, photo(1), raw_file) == sorted([stereo, photo(1), preview])
    at = len(padded(photo(0))) + 1024
    assert carved(tmp_path, stereo[:at], photo(1), stereo[at:]) == sorted([stereo, photo(1)])
    assert carved(tmp_path, photo(0) + opaque + photo(1)) == sorted([photo(0), photo(1)])


def test_a_photo_that_was_overwritten_takes_nothing_of_another(tmp_path):
    junk = np.random.default_rng(0).bytes(8192)
    results = carved(tmp_path, photo(0)[:20480], junk, photo(1)[24576:], photo(2))
    [cut_off] = set(results) - {photo(2), photo(1)[24576:]}
    assert (len(results), cut_off) == (3, photo(0)[: len(cut_off)])
    assert len(cut_off) >= 19968


def test_a_carved_photo_goes_on_after_blank_sectors(tmp_path):
    holed = photo(0)[:12288] + bytes(8192) + photo(0)[20480:]
    assert carved(tmp_path, holed, photo(1)) == sorted([holed, photo(1)])


def test_names_stay_inside_the_folder():
    paths = [("..", "..", "a.jpg"), ("/etc", "b\\c\n"), ("", ".."), ("é" * 300,) * 30, ("\udcff",)]
    paths += [("x.jpg",), ("x.jpg", "y.jpg")]
    volume = Volume(None, 0, 0)
    names = distinct_paths([name_of(volume, Photo(path, "file", ()), False) for path in paths])
    short = [str(name) for name in names if len(str(name)) < 100]
    assert short == ["_/_/a.jpg", "_etc/b_c_.jpg", "_/_.jpg", "_.jpg", "x-2.jpg", "x.jpg/y.jpg"]
    assert max(len(part.encode()) for part in names[3].parts) < 256
    assert len(bytes(names[3])) < 3000


@needs_tools
def test_mutated_images_give_photos_or_a_named_refusal():
    assert {run_case(number) for number in range(22)} == {"searched", "refused"}


def test_a_fragment_shorter_than_a_row_where_two_starts_suggest_larger_clusters(tmp_path):
    whole, noise = photo(0), np.random.default_rng(0).bytes(8192)
    pieces = whole[22016:], noise, whole[20992:22016], noise, whole[:20992], noise
    before = padded(photo(1), 4096) + noise[: -sum(len(padded(each)) for each in pieces[:4]) % 4096]
    assert carved(tmp_path, before, *pieces) == sorted([whole, photo(1)])
