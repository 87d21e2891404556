import numpy as np
import pytest
from decoder_cases import encode
from guided_cases import SIZE, intact, with_one_flip
from PIL import Image, ImageDraw, ImageOps
from salvage_cases import scan_start, scene

import jpegmend
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.robust import decode_robust
from jpegmend.repair.guided.scan_repair import find_damage


def _tiles():
    colours = np.random.default_rng(0).integers(0, 256, (12, 4, 3), np.uint8)
    return Image.fromarray(colours.repeat(16, axis=0).repeat(96, axis=1))


def _tilted_edge():
    picture = scene("coffee", SIZE).copy()
    ImageDraw.Draw(picture).polygon([(0, 208), (640, 216), (640, 480), (0, 480)], (230, 225, 210))
    return picture


def _lettered():
    picture = scene("rocket", SIZE).copy()
    ImageDraw.Draw(picture).text((40, 100), "2004 12 31", "orange", font_size=40)
    return picture


PICTURES = {
    "tiles": _tiles,
    "stripes": lambda: _tiles().crop((0, 0, 1, 48)).resize(SIZE, Image.Resampling.NEAREST),
    "tilted edge": _tilted_edge,
    "lettered": _lettered,
    "letterboxed": lambda: ImageOps.expand(scene("chelsea", SIZE), (0, 48)),
    "page": lambda: scene("page", SIZE),
}


@pytest.mark.parametrize("interval", [0, 25])
@pytest.mark.parametrize("name", PICTURES)
def test_edges_on_the_block_grid_are_no_damage(name, interval):
    data = encode(PICTURES[name](), quality=90, subsampling=1, restart_marker_blocks=interval)
    assert find_damage(data, parse_header(data)) == []


def test_garbage_that_breaks_no_rule_is_found_where_it_lies():
    data = intact()
    places = np.random.default_rng(0).integers(scan_start(data) + 32, len(data) - 48, 80)
    silent = [(at, bad) for at in places if decode_robust(bad := with_one_flip(data, at)).sound]
    found = [
        any(start - 200 < at < end + 200 for start, end in find_damage(bad, parse_header(bad)))
        for at, bad in silent
    ]
    assert len(found) >= 10 and np.mean(found) >= 0.9


def test_no_intact_camera_file_is_flagged(shared_data):
    paths = sorted((shared_data / "camera").glob("*.jpg"))
    flagged = [p.name for p in paths if jpegmend.check(p.read_bytes())["status"] != "intact"]
    assert paths and not flagged
