import shutil

import numpy as np
import pytest
from experiment_cases import write_pictures
from PIL import Image

from jpegmend.data_prep import datasets
from jpegmend.data_prep.cache import Cache
from jpegmend.data_prep.pictures import read_source
from jpegmend.data_prep.records import SetupError
from jpegmend.data_prep.sources import load_dataset


def load(folder, test_folder=None):
    tests = test_folder and datasets.any_folder(test_folder)
    cache = Cache(folder.parent / "cache")
    listing = datasets.any_folder(folder)
    return load_dataset(listing, tests, cache, val_share=0.1, test_share=0.2, workers=2)


def names(dataset, split):
    return {source.name for source in dataset.splits[split]}


@pytest.mark.parametrize(
    ("find", "folders", "counts"),
    [
        (datasets.cityscapes, [f"leftImg8bit/{s}/bonn" for s in ("train", "val", "test")], [2] * 3),
        (datasets.afhq, ["afhq/train/cat", "afhq/train/dog", "afhq/val/wild"], [4, 0, 2]),
        (datasets.afhq, ["train/cat", "test/cat"], [2, 0, 2]),
        (datasets.celeba_hq, ["celeba_hq/train/male", "celeba_hq/val/female"], [2, 0, 2]),
        (datasets.celeba_hq, ["CelebAMask-HQ/CelebA-HQ-img", "CelebAMask-HQ/masks"], [2, 0, 0]),
    ],
)
def test_official_layouts(tmp_path, find, folders, counts):
    with pytest.raises(SetupError, match=r"download .* https://.* unpack it so that"):
        find(str(tmp_path))
    for folder in folders:
        write_pictures(tmp_path / folder, 2)
    listing = find(str(tmp_path))
    assert [len(listing.train), len(listing.val), len(listing.test)] == counts


def test_the_embedded_photographs_lie_in_the_wheel():
    listing = datasets.embedded(None)
    paths = [*listing.train, *listing.val, *listing.test]
    assert len(set(paths)) == len(paths) > 8
    assert all(path.is_file() for path in paths)


def test_hidden_files_are_left_out_and_loops_end(tmp_path):
    write_pictures(tmp_path / "a", 1)
    write_pictures(tmp_path / ".hidden", 1)
    shutil.copy(tmp_path / "a/0.png", tmp_path / "a/B.PNG")
    shutil.copy(tmp_path / "a/0.png", tmp_path / "a/._0.png")
    (tmp_path / "a/loop").symlink_to(tmp_path)
    assert [path.name for path in datasets.find_pictures(tmp_path)] == ["0.png", "B.PNG"]


def test_splits_share_no_picture_even_under_another_name(tmp_path):
    folder = write_pictures(tmp_path / "pictures", 10)
    shutil.copytree(folder, tmp_path / "copies")
    shutil.move(tmp_path / "copies", folder)
    digests = [{source.digest for source in split} for split in load(folder).splits.values()]
    assert [len(split) for split in digests] == [7, 1, 2]
    assert len(set.union(*digests)) == 10


def test_a_picture_of_the_test_folder_is_not_trained_on(tmp_path):
    dataset = load(write_pictures(tmp_path / "a", 5), write_pictures(tmp_path / "b", 2, first=4))
    assert names(dataset, "test") == {"4.png", "5.png"}
    assert "4.png" not in names(dataset, "train") | names(dataset, "val")
    assert "held out" in dataset.skipped["4.png"]


def test_unreadable_sources_are_named_and_skipped(tmp_path):
    folder = write_pictures(tmp_path / "pictures", 4)
    (folder / "empty.jpg").touch()
    (folder / "cut.png").write_bytes((folder / "0.png").read_bytes()[:500])
    (folder / "gone.png").symlink_to("nowhere")
    Image.new("RGB", (4, 4)).save(folder / "tiny.png")
    dataset = load(folder)
    assert set(dataset.skipped) == {"empty.jpg", "cut.png", "gone.png", "tiny.png"}
    assert sum(map(len, dataset.splits.values())) == 4


def test_a_folder_of_unreadable_files_says_why(tmp_path):
    (tmp_path / "a").mkdir()
    (tmp_path / "a/x.jpg").write_text("text")
    with pytest.raises(SetupError, match=r"x\.jpg: not a picture"):
        load(tmp_path / "a")


def test_sources_are_upright_and_eight_bits_deep(tmp_path):
    Image.fromarray(np.full((20, 30), 0x8000, np.uint16)).save(tmp_path / "deep.png")
    assert read_source(tmp_path / "deep.png").getpixel((0, 0)) == (128, 128, 128)
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.new("CMYK", (30, 20)).save(tmp_path / "turned.jpg", exif=exif)
    turned = read_source(tmp_path / "turned.jpg")
    assert (turned.size, turned.mode) == ((20, 30), "RGB")
