"""Dead pages, lost beginnings, archives and stale entries."""

import io
import struct
import tarfile
import zipfile
from datetime import UTC, datetime

import numpy as np
import pytest
from format_cases import NOISE, others
from PIL import Image
from volume_cases import carve, found, needs_tools, padded, photo, photos

from jpegmend.carving import joining
from jpegmend.carving.dates import date_of_photo
from jpegmend.carving.entries import Entries
from jpegmend.carving.space import FreeSpace
from jpegmend.experiments.benchmarks import disk_images as disks
from jpegmend.experiments.benchmarks import used_cards
from jpegmend.files import JPEG_SUFFIXES
from jpegmend.jpeg.markers import APP1, pack_segment
from jpegmend.restoring import known_damage, with_origin
from jpegmend.volumes.disk import Disk
from jpegmend.volumes.filesystems import Entry
from jpegmend.volumes.volume import Volume

PAGES = {"zeros": bytes(4096), "erased": b"\xff" * 4096, "noise": NOISE[:4096]}


def with_thumbnail(number, before=0):
    Image.open(io.BytesIO(photo(number))).resize((160, 120)).save(small := io.BytesIO(), "JPEG")
    fields = struct.pack("<HHIIHHIII", 0x201, 4, 1, 44 + before, 0x202, 4, 1, small.tell(), 0)
    exif = (
        b"Exif\0\0II*\0" + struct.pack("<IHIH", 8, 0, 14, 2) + fields + (b"note" * before)[:before]
    )
    return photo(number)[:2] + pack_segment(APP1, exif + small.getvalue()) + photo(number)[2:]


def replaced(data, at, page):
    return data[:at] + page + data[at + len(page) :]


def volume_of(folder):
    return Volume(Disk([folder / "raw"]), 0, (folder / "raw").stat().st_size)


@pytest.mark.parametrize("page", PAGES)
@pytest.mark.parametrize(
    "options", [{}, {"restart_marker_rows": 1}, {"progressive": True}], ids=str
)
def test_a_photo_goes_on_behind_a_dead_page(tmp_path, page, options):
    damaged = replaced(photo(0, **options), 16384, PAGES[page])
    assert [data for _, data in carve(tmp_path, damaged, NOISE, photo(1))] == [damaged, photo(1)]


def test_two_dead_pages_are_handed_to_the_repair_and_make_it_doubtful(tmp_path):
    damaged = replaced(replaced(photo(0), 12288, PAGES["noise"]), 32768, PAGES["erased"])
    [(file, data)] = carve(tmp_path, damaged)
    holes = known_damage(volume_of(tmp_path), file).holes
    assert data == damaged
    assert np.abs(np.subtract(holes, [(12288, 16384), (32768, 36864)])).max() <= 1024
    report = {"status": "repaired", "message": "", "confidence": "sure"}
    assert with_origin(report, volume_of(tmp_path), file)["confidence"] == "doubtful"


def test_a_later_file_in_its_middle_is_a_hole(tmp_path):
    later = padded(others()["B.WEBP"])
    results = carve(tmp_path, replaced(with_thumbnail(0), 20480, later))
    assert results[0][1] == replaced(with_thumbnail(0), 20480, bytes(len(later)))
    assert [data for _, data in results[1:]] == [others()["B.WEBP"]]


@pytest.mark.parametrize(("other", "count"), [(0, 1), (1, 2)])
def test_without_an_end_the_thumbnail_tells_whose_data_follows(tmp_path, other, count):
    pieces = with_thumbnail(0)[:16384], PAGES["erased"], with_thumbnail(other)[20480:40960]
    assert len(carve(tmp_path, *pieces)) == count


@pytest.mark.parametrize("free", PAGES)
def test_a_lost_end_is_not_looked_for_in_space_that_holds_no_scan(tmp_path, monkeypatch, free):
    monkeypatch.setattr(joining.Joiner, "_weigh", None)
    [(file, data)] = carve(tmp_path, photo(0)[:20480], PAGES[free] * 256)
    assert file.unfinished and data == photo(0)[: len(data)] and len(data) >= 19968


@pytest.mark.parametrize("before", [0, 456, 1500])  # the thumbnail begins in, at or after the gap
def test_a_photo_without_its_first_sector_is_one_orphan(tmp_path, before):
    whole = with_thumbnail(0, before)
    [(file, data)] = carve(tmp_path, NOISE[:4096], bytes(512) + whole[512:])
    assert file.form == "orphan" and data.endswith(photo(0)[2:])
    assert not data.startswith(b"\xff\xd8")


def test_the_next_shots_thumbnail_is_no_trailer_of_the_one_before(tmp_path):
    results = carve(tmp_path, photo(0), bytes(512) + with_thumbnail(0, 1500)[512:])
    assert [file.form for file, _ in results] == ["photo", "orphan"]
    assert results[0][1] == photo(0)


def test_an_orphan_in_fragments_is_joined_with_a_neighbours_tables(tmp_path):
    first, second = photo(1)[8192:28672], photo(1)[28672:]
    results = carve(tmp_path, first, photo(0), second)
    assert [(file.form, data) for file, data in results] == [
        ("orphan", first + second),
        ("photo", photo(0)),
    ]


def test_a_thumbnail_without_its_photo_is_no_intact_photo(tmp_path):
    whole = with_thumbnail(0, 1500)
    [(file, _)] = carve(tmp_path, bytes(512) + whole[512 : whole.index(b"\xff\xd9") + 2], NOISE)
    report = with_origin({"status": "intact", "message": ""}, volume_of(tmp_path), file)
    assert (file.form, report["status"]) == ("preview", "partial")


@pytest.mark.parametrize("kind", ["zip", "tar"])
def test_an_archive_gives_its_photos_with_their_names_and_trailers(tmp_path, kind):
    files = photos(3) | {"trip/IMG_9.JPG": photo(4, progressive=True) + b"trailer" * 200}
    stream = io.BytesIO()
    with (
        zipfile.ZipFile(stream, "w")
        if kind == "zip"
        else tarfile.open(fileobj=stream, mode="w") as archive
    ):
        for name, data in files.items():
            if kind == "zip":
                archive.writestr(name, data)
            else:
                (member := tarfile.TarInfo(name)).size = len(data)
                archive.addfile(member, io.BytesIO(data))
    results = carve(tmp_path, bytes(4096), stream.getvalue())
    assert {"/".join(file.path[1:]): data for file, data in results} == files


def test_photos_back_to_back_in_a_backup_that_lies_in_fragments(tmp_path):
    backup = b"BACKUP" + photo(0) + photo(1) + photo(2)
    at = (len(photo(0)) + 20_000) // 512 * 512
    results = carve(tmp_path, backup[:at], NOISE[:8192], backup[at:])
    assert [data for _, data in results] == [photo(0), photo(1), photo(2)]


@needs_tools
@pytest.mark.parametrize("seed", range(3))
def test_on_a_reused_card_no_file_gets_anothers_name(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(used_cards, "CLUSTER", 4096)
    monkeypatch.setattr(used_cards, "SIZE", 20 * 2**20)
    files, image = photos(12), tmp_path / "card.img"
    whole = used_cards.reused(image, files, np.random.default_rng(seed)).whole
    named = {file.path[-1][1:]: data for file, data in found(image) if file.path}
    assert {name[1:]: data for name, data in whole.items()}.items() <= named.items()
    assert all(data in files[f"I{name}"] for name, data in named.items())


@pytest.mark.parametrize(
    ("following", "extra", "result"),
    [
        (bytes(4096), -100, None),  # smaller
        (bytes(4096), 700, "doubtful"),
        (bytes(4096), 1024 - len(photo(0)) % 512, "sure"),  # padded to whole sectors
        (photo(1)[-9000:], 9000, None),  # an earlier photo's end
        (bytes(-len(photo(0)) % 512) + photo(1), 20_000, None),  # over another file's start
    ],
    ids=range(5),
)
def test_what_an_entry_may_add_to_a_photo(tmp_path, following, extra, result):
    (tmp_path / "raw").write_bytes(data := photo(0) + following)
    space, size = FreeSpace(len(data)), len(photo(0)) + extra
    space.starts = [at for at in range(0, len(data), 512) if data.startswith(b"\xff\xd8\xff", at)]
    entry = Entry(("OLD.JPG",), False, ((0, size),), size, None, None)
    entries = Entries(volume_of(tmp_path), space, [entry])
    naming = entries.with_trailer(((0, len(photo(0))),), JPEG_SUFFIXES, None, 512)
    assert (naming and ("doubtful" if naming.is_doubtful else "sure")) == result


@needs_tools
def test_a_live_archive_is_searched_too(tmp_path):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("IMG_1.JPG", photo(1))
    disks.blank(image := tmp_path / "card.img", 20 * 2**20)
    disks.make_fat(image, {"OLD.ZIP": stream.getvalue()}, [disks.Piece("OLD.ZIP", 20)])
    assert [data for _, data in found(image)] == [photo(1)]


@pytest.mark.parametrize(
    ("date", "zone", "expected"),
    [
        ("2019:07:14 12:30:05", "+02:00", datetime(2019, 7, 14, 10, 30, 5, tzinfo=UTC)),
        ("2019:07:14 12:30:05", "", datetime(2019, 7, 14, 12, 30, 5)),
        ("0000:00:00 00:00:00", "", None),
        ("    :  :     :  :  ", "", None),
    ],
)
def test_a_carved_photo_has_its_exif_date(tmp_path, date, zone, expected):
    exif = Image.Exif()
    exif.get_ifd(0x8769).update({0x9003: date, 0x9011: zone})
    dated = photo(0)[:2] + pack_segment(APP1, exif.tobytes()) + photo(0)[2:]
    [(file, _)] = carve(tmp_path, dated)
    assert file.modified == date_of_photo(dated) == (expected and expected.timestamp())


def test_each_cameras_photo_without_its_first_sector_is_one_file(tmp_path, shared_data):
    for path in sorted((shared_data / "camera").glob("[CFKMNS]*.jpg")):
        if (
            len(whole := path.read_bytes()) < 2**20 and "4900" not in path.name
        ):  # it holds another's
            [(_, data)] = carve(tmp_path, bytes(512) + whole[512:])
            assert data.endswith(whole[-50_000:]), path.name


def test_a_short_fragment_without_any_sign_of_being_a_scan_is_found(tmp_path):
    Image.open(io.BytesIO(photo(2))).resize((896, 672)).save(stream := io.BytesIO(), "JPEG")
    data, noise = stream.getvalue(), NOISE[:8192]
    start = next(at for at in range(16384, len(data), 512) if b"\xff" not in data[at : at + 1536])
    pieces = data[start + 1536 :], noise, data[start : start + 1536], noise, data[:start], noise
    assert [kept for _, kept in carve(tmp_path, *pieces)] == [data]


def test_shots_of_one_scene_each_keep_their_own_attached_picture(tmp_path):
    files = [photo(0, comment=f"shot {n}") + b"depth" * 300 + photo(0) for n in range(3)]
    assert [data for _, data in carve(tmp_path, *files)] == files
