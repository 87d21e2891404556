"""The cache, as jpegmend-prepare fills it."""

import json
from collections import Counter

import numpy as np
import pytest
from experiment_cases import SMOKE, modification_times, run, write_pictures
from PIL import Image

from jpegmend.data_prep import cache, stages
from jpegmend.data_prep.revisions import REVISIONS
from jpegmend.jpeg.corrupt import KINDS


@pytest.fixture
def pictures(tmp_path):
    return write_pictures(tmp_path / "my phötos, [2]", 4, size=(160, 128))


def prepare(root, pictures, *arguments, **expected):
    return run("prepare", root, *SMOKE, f"data.folder={pictures}", *arguments, **expected)


def contents(root):
    folders = [root / "cache" / stage for stage in REVISIONS]
    return {p.relative_to(root): p.read_bytes() for f in folders for p in f.glob("*/*")}


def manifest(root):
    return json.loads(
        max(root.glob("cache/manifests/*"), key=lambda p: p.stat().st_mtime).read_bytes()
    )


def remade(root, action):
    """How many entries of each stage an action wrote."""
    before = modification_times(root, "cache")
    action()
    changed = [p for p, time in modification_times(root, "cache").items() if before.get(p) != time]
    entries = {(p.parts[-3], p.name.partition(".")[0]) for p in changed}
    return Counter(stage for stage, _ in entries if stage in REVISIONS)


def test_the_manifest_lists_every_ber_copy_and_stage(tmp_path, pictures):
    (pictures / "broken.jpg").write_bytes(b"\xff\xd8\xff")
    options = ("damage.ber=[1e-3,2e-3]", "data.copies.train=2", "prepare.downscales=[1,2]")
    assert "Skipped 'broken.jpg'" in prepare(tmp_path, pictures, *options)
    listed = manifest(tmp_path)
    assert (listed["format"], list(listed["skipped"])) == (1, ["broken.jpg"])
    train = listed["splits"]["train"]
    assert Counter(case["stage"] for case in train) == dict.fromkeys(
        ("robust", "sca", "sca_unaligned"), 2 * 2 * 2 * 2
    )
    damaged = {(tmp_path / "cache" / case["files"]["damaged"][0]).read_bytes() for case in train}
    assert len(damaged) == 2 * 2 * 2
    for case in train:
        truth, image, thumbnail = (
            np.load(tmp_path / "cache" / case["files"][role][0])
            for role in ("truth", "image", "thumbnail")
        )
        assert truth.shape == image.shape == (*case["size"][::-1], 3)
        assert np.array_equal(thumbnail, Image.fromarray(truth).resize((32, 26), Image.BICUBIC))


def test_workers_and_shards_give_the_same_bytes(tmp_path, pictures):
    prepare(tmp_path / "one", pictures)
    prepare(tmp_path / "three", pictures, "workers=3")
    prepare(tmp_path / "shards", pictures, "prepare.shards=2", "prepare.shard=0")
    assert 0 < len(contents(tmp_path / "shards")) < len(contents(tmp_path / "one"))
    prepare(tmp_path / "shards", pictures, "prepare.shards=2", "prepare.shard=1")
    assert contents(tmp_path / "one") == contents(tmp_path / "three")
    assert contents(tmp_path / "one") == contents(tmp_path / "shards")


def test_only_what_changed_is_redone(tmp_path, pictures, monkeypatch):
    def again(*arguments):
        return remade(tmp_path, lambda: prepare(tmp_path, pictures, *arguments))

    decoders = ("robust", "sca", "sca_unaligned")
    again()
    assert again() == {}
    assert again("data.thumbnail_side=20") == {"thumbnail": 4}
    next(tmp_path.glob("cache/sca/*/*.npy")).unlink()
    next(tmp_path.glob("cache/robust/*/*.json")).write_text('{"form')
    assert again() == {"sca": 1, "robust": 1}
    assert again("damage.ber=1e-3") == dict.fromkeys(("damaged", *decoders), 4)
    Image.open(pictures / "0.png").rotate(180).save(pictures / "0.png")
    assert again() == dict.fromkeys(("original", "truth", "thumbnail", "damaged", *decoders), 1)
    monkeypatch.setitem(REVISIONS, "sca", REVISIONS["sca"] + 1)
    assert again() == {"sca": 4, "sca_unaligned": 4}


def test_an_interrupted_preparation_goes_on(tmp_path, pictures, monkeypatch):
    prepare(tmp_path / "whole", pictures)
    written, write = [], cache.write_record

    def write_until_full(path, record):
        if len(written) == 9:
            raise OSError(28, "No space left on device")
        written.append(write(path, record))

    with monkeypatch.context() as patch:
        patch.setattr(cache, "write_record", write_until_full)
        output = prepare(tmp_path / "cut", pictures, status=1)
    assert "No space left" in output and "Traceback" not in output
    assert remade(tmp_path / "cut", lambda: prepare(tmp_path / "cut", pictures)).total() == 28 - 9
    assert contents(tmp_path / "cut") == contents(tmp_path / "whole")


def test_a_crash_names_its_picture_and_spares_the_others(tmp_path, pictures, monkeypatch):
    calls = iter(range(99))

    def crash_once(original, damaged):
        return 1 / next(calls) and stages.make_standard(original, damaged)

    monkeypatch.setitem(stages.DECODERS, "standard", crash_once)
    output = prepare(tmp_path, pictures, "prepare.stages=[standard]", status=1)
    assert ".png ber=0.0003 #0 failed: ZeroDivisionError" in output
    assert len(list(tmp_path.glob("cache/standard/*/*.json"))) == 3


def test_a_cache_of_a_later_version_is_refused(tmp_path, pictures):
    prepare(tmp_path, pictures, "prepare.stages=[standard]")
    next(tmp_path.glob("cache/truth/*/*.json")).write_text('{"format": 2}')
    assert "upgrade jpegmend" in prepare(tmp_path, pictures, "prepare.stages=[standard]", status=1)


def test_every_kind_of_damage_has_a_config_that_guided_repair_gets_a_picture_from(tmp_path):
    folder = write_pictures(tmp_path / "pictures", 1, size=(384, 320))
    options = ("profile=smoke", "data.max_side=null", f"data.folder={folder}")
    run("prepare", tmp_path, "-m", f"damage={','.join(KINDS)}", *options, "prepare.stages=[guided]")
    damaged, repaired = (
        [json.loads(path.read_bytes()) for path in tmp_path.glob(f"cache/{stage}/*/*.json")]
        for stage in ("damaged", "guided")
    )
    assert sorted(record["settings"]["kind"] for record in damaged) == sorted(KINDS)
    assert [record["refusal"] for record in repaired] == [None] * len(KINDS)
