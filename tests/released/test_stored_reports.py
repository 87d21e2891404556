"""The release's reports are replaced, and today's say the same things in the same fields."""

from pathlib import Path

import numpy as np
import pytest
from released.commands import read_json, read_pixels, run

pytestmark = pytest.mark.usefixtures("in_stored_copy")

RESTORE = "jpegmend restore card -o out --jobs 1 --thumbnail thumbnail.png"
COMMANDS = {
    "restore.json": (RESTORE, 1),
    "check.json": ("jpegmend check card --jobs 1", 1),
    "exact.json": ("jpegmend restore flips.jpg -o out --key-file volume.key", 0),
}
FIXED_FIELDS = ("input", "output", "status", "method", "width", "height")


def cells(block_map):
    marked = np.zeros(block_map["rows"] * block_map["columns"], bool)
    for first, length in block_map["runs"]:
        marked[first : first + length] = True
    assert marked.sum() == block_map["count"]
    return marked.reshape(block_map["rows"], block_map["columns"])


def offsets(ranges):
    return {offset for start, end in ranges for offset in range(start, end)}


def assert_same_meaning(ours, released):
    """A better repair may word its message otherwise, and draw the damage tighter."""
    for field, value in released.items():
        if field in FIXED_FIELDS:
            assert ours[field] == value
        elif value and field != "estimated_blocks":  # the others stand only where they apply
            assert type(ours[field]) is type(value) and ours[field]
    if released.get("estimated_blocks", {}).get("count"):
        now, then = cells(ours["estimated_blocks"]), cells(released["estimated_blocks"])
        assert now.shape == then.shape
        assert (now & then).sum() > (now | then).sum() / 3
    if released["input"] == "card/hole.jpg":
        files = (np.fromfile(f"card/{name}.jpg", np.uint8) for name in ("hole", "intact"))
        changed, named = set(np.flatnonzero(np.not_equal(*files))), offsets(ours["damaged_bytes"])
        assert len(changed & named) > 0.9 * len(changed) and len(named) < 4 * len(changed)
    for flip, known in zip(ours.get("flips", []), released.get("flips", []), strict=True):
        assert (flip["byte"], flip["bit"]) == (known["byte"], known["bit"])
        assert flip["margin"] > 4


@pytest.mark.parametrize("name", COMMANDS)
def test_a_json_report_is_replaced_by_one_with_every_released_field(name, stored):
    (command, status), path = COMMANDS[name], Path("reports", name)
    path.write_text(path.read_text().replace('"message": "', '"message": "earlier: '))
    run(command, "--report", path, status=status)
    assert "earlier: " not in path.read_text()
    ours, released = read_json(path), read_json(stored / path)
    assert ours["format"] >= released["format"] == 1
    assert ours["complete"] is True
    for entry, known in zip(ours["files"], released["files"], strict=True):
        assert_same_meaning(entry, known)


@pytest.mark.parametrize("name", ["restore.json", "restore.html"])
def test_a_report_is_replaced_as_it_stands(name):
    path = Path("reports", name)
    run("jpegmend check card/intact.jpg --report", path)
    assert "intact.jpg" in path.read_text("utf-8")
    assert "hole.jpg" not in path.read_text("utf-8")


def test_estimated_blocks_are_cells_of_8_pixels_in_raster_order():
    run("jpegmend restore card/cut.jpg -o cut.png --no-thumbnail --report cut.json")
    [entry] = read_json("cut.json")["files"]
    estimated = np.kron(cells(entry["estimated_blocks"]), np.ones((8, 8), bool))
    error = np.abs(read_pixels("cut.png").astype(int) - read_pixels("card/intact.jpg"))
    assert error[~estimated].mean() < 0.5 < 5 < error[estimated].mean()
