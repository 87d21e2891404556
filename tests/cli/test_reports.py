import base64
import html
import io
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from jpegmend.batch.actions import Check, Limits
from jpegmend.batch.html_report import Run, render_html
from jpegmend.batch.outputs import Saved
from jpegmend.batch.pictures import previews
from jpegmend.batch.plan import Task
from jpegmend.report import encode_block_map

CHECK = Check(Limits(10**7, 10**7))
MARKUP = "\"'><img src=x onerror=document.title='hit'><b>&amp;.jpg"
VERSION_1 = """{"format": 1, "complete": true, "files": [
{"input": "a.jpg", "output": null, "status": "failed", "method": "auto", "message": "empty"}
]}
"""


@pytest.fixture
def page(jpegmend, damaged):
    Path(MARKUP).write_bytes(damaged)
    assert jpegmend("restore -o out --report r.html", MARKUP).status == 0
    return Path("r.html").resolve()


def test_the_page_holds_four_upright_pictures_and_needs_no_other_file(page):
    text = page.read_text("utf-8")
    sources = re.findall(r'(?:src|href)="([^"]*)"', text)
    pictures = [Image.open(io.BytesIO(base64.b64decode(src.split(",")[1]))) for src in sources]
    assert [picture.size for picture in pictures] == [(240, 320)] * 3 + [(240, 288)]
    assert html.escape(MARKUP) in text
    assert "<b>" not in text


def test_a_browser_shows_markup_in_a_name_as_text(page, tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("needs chromium")
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-sync",
        "--disable-background-networking",
        "--disable-component-update",
        "--dump-dom",
    ]
    flags += ["--no-sandbox"] if os.geteuid() == 0 else []
    command = [browser, *flags, f"--user-data-dir={tmp_path / 'profile'}", page.as_uri()]
    document = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    assert "<title>jpegmend report</title>" in document
    assert document.count("<img") == 4
    assert html.unescape(re.search(r"<bdi>([^<]*)</bdi>", document)[1]) == MARKUP


def test_one_estimated_block_of_a_large_picture_shows_at_its_place():
    stream = io.BytesIO()
    Image.new("L", (8000, 800)).save(stream, "JPEG")
    cells = np.zeros((100, 1000), bool)
    cells[50, 250] = True
    report = {"status": "repaired", "estimated_blocks": encode_block_map(cells)}
    drawn = previews(b"", stream.getvalue(), report, 10**7)
    pixels = np.asarray(Image.open(io.BytesIO(drawn.damage_map)), int)
    redness = pixels[..., 0] - pixels[..., 1]
    assert drawn.before is None
    assert np.unravel_index(redness.argmax(), redness.shape) == pytest.approx((19, 96), abs=1)
    assert redness.max() > 20


def test_adjusted_blocks_have_their_own_colour(intact):
    cells = np.zeros((2, 30, 40), bool)
    cells[0, :10], cells[1, 20:] = True, True
    maps = dict(
        zip(("estimated_blocks", "adjusted_blocks"), map(encode_block_map, cells), strict=True)
    )
    drawn = previews(b"", intact, {"status": "repaired", **maps}, 10**7).damage_map
    upright = np.asarray(Image.open(io.BytesIO(drawn)), int)
    adjusted, untouched, estimated = (
        upright[160, x, 0] - upright[160, x, 2] for x in (40, 120, 200)
    )
    assert (adjusted < -80, abs(untouched) < 5, estimated > 150) == (True, True, True)


def test_doubtful_files_come_first_and_only_damaged_ones_have_pictures():
    files = [("intact", "sure"), ("failed", None), ("repaired", "doubtful"), ("repaired", "sure")]
    reports = [{"status": s, "confidence": c, "method": "", "message": ""} for s, c in files]
    results = [(Task(Path(str(n))), Saved(None, report)) for n, report in enumerate(reports)]
    pictured, table = render_html(Run(CHECK, results, True, []), 1).split("All files")
    assert re.findall(r"<bdi>(.)</bdi>", pictured) == ["2", "3"]
    assert re.findall(r"<bdi>(.)</bdi>", table) == ["1", "2", "3", "0"]


def test_the_page_says_all_that_the_summary_does(jpegmend, card):
    summary = jpegmend("restore card -o out --report r.html").out.splitlines()[-1]
    assert "left out as not JPEG: 1" in summary
    assert summary in Path("r.html").read_text("utf-8")


def test_two_thousand_files_with_twenty_noisy_damaged_ones_take_under_4_mb(tmp_path):
    noise = np.random.default_rng(0).integers(256, size=(400, 400, 3), dtype=np.uint8)
    Image.fromarray(noise).save(path := tmp_path / "IMG_0001.JPG", quality=98)
    blocks = encode_block_map(np.arange(2500).reshape(50, 50) // 100 == 9)
    intact = {"status": "intact", "method": "guided", "message": "no damage found"}
    repaired = intact | {"status": "repaired", "estimated_blocks": blocks}
    reports = [repaired | {"width": 400, "height": 400}] * 20 + [intact] * 1980
    text = render_html(Run(CHECK, [(Task(path), Saved(path, r)) for r in reports], True, []), 1)
    assert (text.count("<img"), text.count("<tr>")) == (80, 2001)
    assert len(text.encode()) < 4_000_000


@pytest.mark.parametrize(
    ("existing", "status"),
    [(VERSION_1, 0), (VERSION_1.replace('"format": 1', '"format": 2'), 2), ('{"mine": 1}', 2)],
    ids=["version 1", "newer", "foreign"],
)
def test_a_report_replaces_only_a_report_that_it_knows(jpegmend, card, existing, status):
    Path("r.json").write_text(existing)
    assert jpegmend("check card/DCIM/good.JPG --report r.json").status == status
    assert (Path("r.json").read_text() == existing) == bool(status)
