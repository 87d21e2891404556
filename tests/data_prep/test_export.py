"""A test set for another lab, and the scoring of what that lab sends back."""

import hashlib
import io
import json
import shutil

import experiment_fuzzing
import numpy as np
import pytest
from Crypto.Cipher import AES
from experiment_cases import SMOKE, metrics_under, run, write_pictures
from PIL import Image
from training_cases import photograph

from jpegmend.data_prep.masks import destroyed_pixels
from jpegmend.data_prep.pictures import encode
from jpegmend.jpeg.corrupt import corrupt
from jpegmend.storage.damage import Damaged

QUIET = (*SMOKE, "logger=csv")
FOLDERS = {"intact", "damaged", "thumbnails", "sca", "masks"}


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    root = tmp_path_factory.mktemp("export")
    pictures = write_pictures(root / "pictures", 2, size=(160, 128))
    test_set = (f"data.test_folder={pictures}", "data.copies.test=2", "data.quality=95")
    arguments = (*QUIET, *test_set, "damage.ber=1e-4")
    run("prepare", root, *arguments, f"export={root / 'the set, é'}")
    return root / "the set, é", arguments


@pytest.fixture
def folder(exported, tmp_path):
    return shutil.copytree(exported[0], tmp_path / "set")


def cases_of(folder):
    return json.loads((folder / "manifest.json").read_bytes())["cases"]


def scores(root, *arguments, **expected):
    output = run("eval", root, *arguments, **expected)
    [record] = metrics_under(root / "eval")
    return record["test"], output


def test_the_manifest_has_every_files_checksum(folder):
    assert {path.name for path in folder.iterdir()} == {*FOLDERS, "manifest.json"}
    assert [case["name"] for case in cases_of(folder)] == ["0_0", "0_1", "1_0", "1_1"]
    listed = {path: digest for case in cases_of(folder) for path, digest in case["files"].items()}
    assert listed == {
        path.relative_to(folder).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in folder.glob("*/*")
    }


def test_the_key_and_the_flips_explain_the_damage_without_jpegmend(folder):
    def stored(path, key):
        """dm-crypt's aes-cbc-essiv:sha256, on the whole sectors."""
        data, salt = path.read_bytes(), AES.new(hashlib.sha256(key).digest(), AES.MODE_ECB)
        sectors = [
            AES.new(key, AES.MODE_CBC, salt.encrypt(n.to_bytes(16, "little"))).encrypt(sector)
            for n in range(len(data) // 512)
            for sector in [data[512 * n : 512 * (n + 1)]]
        ]
        return np.unpackbits(np.frombuffer(b"".join(sectors), np.uint8), bitorder="little")

    for case in cases_of(folder):
        key, name = bytes.fromhex(case["disk"]["key"]), f"{case['name']}.jpg"
        before, after = (stored(folder / side / name, key) for side in ("intact", "damaged"))
        listed = [8 * flip["byte"] + flip["bit"] for flip in case["flips"]]
        assert listed and np.flatnonzero(before != after).tolist() == listed


@pytest.mark.parametrize("subsampling", ["4:2:0", "4:4:4"])
def test_the_mask_is_what_libjpeg_decodes_otherwise_where_no_error_can_spread(subsampling):
    # With a restart marker after each MCU, damage changes its own MCU and no other.
    picture = Image.fromarray(photograph(72, 100))
    intact = encode(picture, quality=90, subsampling=subsampling, restart_marker_blocks=1)
    side, markers = 16 if subsampling == "4:2:0" else 8, []
    while (found := intact.find(bytes([0xFF, 0xD0 + len(markers) % 8]), max([700, *markers]))) > 0:
        markers.append(found)
    damaged = bytearray(intact)
    for at in (markers[3] + 2, markers[17] + 3):
        damaged[at] ^= 0x40

    def luma(data):
        image = Image.open(io.BytesIO(data))
        image.draft("YCbCr", image.size)
        return np.asarray(image)[..., 0]

    mask, changed = destroyed_pixels(intact, Damaged(bytes(damaged))), luma(intact) != luma(damaged)
    assert mask.shape == (72, 100) and mask[::side, ::side].sum() == 2
    assert changed.any() and not changed[~mask].any()


def test_a_cut_destroys_all_from_one_mcu_on_and_junk_in_front_nothing():
    intact = encode(Image.fromarray(photograph(64, 96)))
    mcus = destroyed_pixels(intact, corrupt(intact, "cut", seed=0, position=0.5))[
        ::16, ::16
    ].ravel()
    assert 8 < mcus.sum() < 16 and mcus[mcus.argmax() :].all()
    assert not destroyed_pixels(intact, corrupt(intact, "junk-in-front", seed=0)).any()
    assert destroyed_pixels(intact, Damaged(intact[:900])) is None


@pytest.mark.parametrize("method", ["sca", "exact", "bicubic"])
def test_pairs_read_it_back_with_its_thumbnails_and_its_key(exported, folder, tmp_path, method):
    made, _ = scores(tmp_path / "made", *exported[1], f"method={method}")
    pairs = ("data=pairs", f"data.folder={folder}", "data.thumbnail_side=20")
    read, _ = scores(tmp_path / "read", *QUIET, *pairs, f"method={method}")
    assert read["psnr"] == pytest.approx(made["psnr"]) and read["count"] == 4
    assert read.get("identical") == made.get("identical")


def test_a_changed_file_is_left_out_by_name(folder, tmp_path):
    with (folder / "damaged/1_0.jpg").open("ab") as stream:
        stream.write(b"\0")
    test, output = scores(tmp_path, *QUIET, "data=pairs", f"data.folder={folder}", "method=sca")
    assert test["count"] == 3 and "1_0.jpg differs from its checksum" in output


def test_an_export_goes_on_but_overwrites_nothing(exported, folder, tmp_path):
    (folder / "sca/0_1.png").unlink()
    run("prepare", tmp_path, *exported[1], f"export={folder}")
    assert (folder / "sca/0_1.png").is_file()
    other = run("prepare", tmp_path, *exported[1], f"export={folder}", "data.seed=1", status=1)
    assert "exists with other content" in other


def test_a_folder_of_outputs_scores_what_its_method_scores(exported, folder, tmp_path):
    own, _ = scores(tmp_path / "own", *exported[1], "method=sca")
    given, _ = scores(tmp_path, *exported[1], "method=folder", f"test.outputs={folder / 'sca'}")
    assert given["files"] == own["files"]


def test_missing_names_and_wrong_sizes_are_listed(exported, folder, tmp_path):
    (outputs := tmp_path / "theirs").mkdir()
    shutil.copy(folder / "sca/0_0.png", outputs / "x0_0_Ours.png")
    shutil.copy(folder / "thumbnails/0_1.png", outputs / "x0_1_Ours.png")
    (outputs / "x1_0_Ours.png").write_text("no picture")
    arguments = (*exported[1], "method=folder")
    for _ in range(2):  # also when the run is finished
        test, output = scores(tmp_path, *arguments, f"test.outputs={outputs}/x*_Ours.png")
        assert (test["count"], test["refused"]) == (4, 3)
        for words in ("'0_1' (output: wrong size: 32×26, not 160×128)", "'1_1' (output: missing)"):
            assert words in output
    unmatched = run("eval", tmp_path, *arguments, f"test.outputs={outputs}", status=1)
    assert "they are called '0_0', '0_1'" in unmatched and "'x0_0_Ours'" in unmatched


def test_a_mutated_manifest_gives_a_listing_or_a_clear_error():
    for number in range(300):
        experiment_fuzzing.run_case(number)
