"""Where each data set keeps its pictures. A file in conf/data names one of these functions."""

import os
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

from jpegmend.data_prep.records import Record, SetupError, read_record
from jpegmend.storage.ciphers import CIPHER_NAMES, SECTOR_SIZES

SUFFIXES = {".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}
PAIR_FOLDERS = ("intact", "damaged")
RELEASE_TRUTH, RELEASE_STAGES = "GT", {"sca": "Input_S", "sca_unaligned": "Input"}
EXPORT_MANIFEST, EXPORT_KIND = "manifest.json", "jpegmend test set"

# Only files that lie in scikit-image's wheel: its other samples are downloads.
EMBEDDED_TRAIN = (
    "astronaut.png",
    "brick.png",
    "camera.png",
    "grass.png",
    "hubble_deep_field.jpg",
    "ihc.png",
    "motorcycle_left.png",
)
EMBEDDED_VAL = ("gravel.png",)
EMBEDDED_TEST = ("coffee.png", "chelsea.png", "rocket.jpg")


class Listing(NamedTuple):
    """Pictures under `folder`. An empty `val` or `test` is held out from `train`."""

    name: str
    folder: Path
    train: list[Path]
    val: list[Path]
    test: list[Path]
    damaged: Mapping[Path, Path] = {}  # each picture's damaged file, where the user has one
    left_out: Mapping[str, str] = {}  # the reason, by name
    given: Mapping[Path, Mapping[str, Path]] = {}  # its "thumbnail", or its pictures by stage
    disks: Mapping[Path, Record] = {}  # the cipher, sector size and seed of its damaged file
    checksums: Mapping[Path, str] = {}  # the SHA-256 that any of these files must have


def find_pictures(folder: Path) -> list[Path]:
    """Every picture in a folder and below it, except hidden ones, in a fixed order."""
    found, visited = [], set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        real = os.path.realpath(parent)
        if real in visited:  # links may form a loop
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        paths = (Path(parent, name) for name in sorted(names) if not name.startswith("."))
        found += [path for path in paths if path.suffix.lower() in SUFFIXES]
    return found


def any_folder(folder: str | None) -> Listing:
    if not folder:
        raise SetupError("name a folder of pictures: data.folder=FOLDER, or DATA=FOLDER for make")
    path = Path(folder).expanduser()
    if not path.is_dir():
        raise SetupError(f"the data folder {path} does not exist")
    if not (pictures := find_pictures(path)):
        raise SetupError(f"the data folder {path} holds no pictures ({' '.join(sorted(SUFFIXES))})")
    return Listing(path.resolve().name, path, pictures, [], [])


def pairs(folder: str | None) -> Listing:
    """Files of equal names in `intact` and `damaged`, which may be an exported test set."""
    if not folder:
        raise SetupError("name a folder that holds intact/ and damaged/: data.folder=FOLDER")
    path = Path(folder).expanduser()
    intact, damaged = (
        {
            file.relative_to(path / side).as_posix(): file
            for file in any_folder(str(path / side)).train
        }
        for side in PAIR_FOLDERS
    )
    alone = {f"intact/{name}": "no partner in damaged/" for name in intact if name not in damaged}
    alone |= {f"damaged/{name}": "no partner in intact/" for name in damaged if name not in intact}
    partners = {file: damaged[name] for name, file in intact.items() if name in damaged}
    if not partners:
        raise SetupError(
            f"no file in {path} has a partner of its name: {', '.join(list(alone)[:6])}"
        )
    listing = Listing(path.resolve().name, path / "intact", list(partners), [], [], partners, alone)
    manifest = read_record(path / EXPORT_MANIFEST) or {}
    if manifest.get("kind") == EXPORT_KIND:
        return _as_exported(listing, manifest)
    if (path / EXPORT_MANIFEST).exists() and (path / "thumbnails").is_dir():
        alone[EXPORT_MANIFEST] = "not an export's, so thumbnails are made from the intact files"
    return listing


def _as_exported(listing: Listing, manifest: Record) -> Listing:
    """Only the manifest's cases, with their own thumbnails, disks and checksums."""
    root, left_out = listing.folder.parent, dict(listing.left_out)
    given, disks = {}, {}
    checksums: dict[Path, str] = {}
    if not isinstance(cases := manifest.get("cases"), list):
        raise SetupError(f"{root / EXPORT_MANIFEST} is damaged: it lists no cases")
    for number, case in enumerate(cases, 1):
        match case:
            case {"name": str(name), "files": dict(digests)}:
                intact = listing.folder / f"{name}.jpg"
            case _:
                raise SetupError(f"{root / EXPORT_MANIFEST} is damaged in its case {number}")
        if intact not in listing.damaged:
            left_out[f"{name}.jpg"] = str(case.get("refusal", "its files are missing"))
            continue
        given[intact] = {"thumbnail": root / "thumbnails" / f"{name}.png"}
        checksums |= {root / file: digest for file, digest in digests.items()}
        match case.get("disk"):
            case {"cipher": str(cipher), "sector_size": int(size), "seed": int(seed)}:
                if cipher in CIPHER_NAMES and size in SECTOR_SIZES:
                    disks[intact] = {"cipher": cipher, "sector_size": size, "seed": seed}
    for intact in listing.damaged.keys() - given:
        left_out[intact.relative_to(listing.folder).as_posix()] = f"not in {EXPORT_MANIFEST}"
    return listing._replace(
        train=list(given), left_out=left_out, given=given, disks=disks, checksums=checksums
    )


def release(folder: str | None) -> Listing:
    """A test folder of the authors' release: the truth and their SCA's pictures, by name."""
    if not folder:
        raise SetupError("name a folder that holds GT/ and Input_S/: data.folder=FOLDER")
    path = Path(folder).expanduser()
    truths = any_folder(str(path / RELEASE_TRUTH))
    given: dict[Path, dict[str, Path]] = {truth: {} for truth in truths.train}
    by_stem = {truth.relative_to(truths.folder).with_suffix(""): truth for truth in truths.train}
    for stage, name in RELEASE_STAGES.items():
        for picture in find_pictures(path / name):
            if truth := by_stem.get(picture.relative_to(path / name).with_suffix("")):
                given[truth][stage] = picture
    alone = {
        truth.relative_to(path).as_posix(): f"no partner in {RELEASE_STAGES['sca']}/"
        for truth, stages in given.items()
        if "sca" not in stages
    }
    if not (paired := [truth for truth, stages in given.items() if "sca" in stages]):
        raise SetupError(f"no picture in {truths.folder} has one of its name in ../Input_S")
    return Listing(path.resolve().name, truths.folder, paired, [], [], left_out=alone, given=given)


def pairs_or_release(folder: str) -> Listing:
    return (
        release(folder) if _holds(folder, RELEASE_TRUTH, RELEASE_STAGES["sca"]) else pairs(folder)
    )


def any_layout(folder: str) -> Listing:
    if _holds(folder, *PAIR_FOLDERS) or _holds(folder, RELEASE_TRUTH, RELEASE_STAGES["sca"]):
        return pairs_or_release(folder)
    return any_folder(folder)


def _holds(folder: str, *names: str) -> bool:
    return all(Path(folder, name).expanduser().is_dir() for name in names)


def embedded(folder: str | None) -> Listing:
    """scikit-image's sample photographs, unless a folder of others is named."""
    if folder:
        return any_folder(folder)
    path = Path(str(files("skimage") / "data"))
    splits = (EMBEDDED_TRAIN, EMBEDDED_VAL, EMBEDDED_TEST)
    train, val, test = ([path / name for name in names] for names in splits)
    return Listing("scikit-image's photographs", path, train, val, test)


def cityscapes(folder: str | None) -> Listing:
    places = ("leftImg8bit", "cityscapes/leftImg8bit", "leftImg8bit_trainvaltest/leftImg8bit")
    for path in _places(folder, places):
        train, val, test = (find_pictures(path / split) for split in ("train", "val", "test"))
        if train:
            return Listing("Cityscapes", path, train, val, test)
    raise _missing(
        "Cityscapes",
        "leftImg8bit_trainvaltest.zip from https://www.cityscapes-dataset.com/downloads/",
        folder,
        "leftImg8bit/train",
    )


def afhq(folder: str | None) -> Listing:
    for path in _places(folder, ("afhq", "afhq_v2")):
        if listing := _by_class("AFHQ", path, ("cat", "dog", "wild")):
            return listing
    source = "afhq.zip as https://github.com/clovaai/stargan-v2 describes"
    raise _missing("AFHQ", source, folder, "afhq/train")


def celeba_hq(folder: str | None) -> Listing:
    for path in _places(folder, ("celeba_hq",)):
        if listing := _by_class("CelebA-HQ", path, ("female", "male")):
            return listing
    for path in _places(folder, ("CelebA-HQ-img", "CelebAMask-HQ/CelebA-HQ-img")):
        if path.name == "CelebA-HQ-img" and (pictures := find_pictures(path)):
            return Listing("CelebA-HQ", path, pictures, [], [])
    source = "celeba_hq.zip as https://github.com/clovaai/stargan-v2 describes"
    raise _missing("CelebA-HQ", source, folder, "celeba_hq/train")


def _places(folder: str | None, below: tuple[str, ...]) -> list[Path]:
    """`folder` may be where the download was unpacked, or the data set's own folder."""
    path = Path(folder or ".").expanduser()
    return [*(path / name for name in below), path]


def _by_class(name: str, path: Path, classes: tuple[str, ...]) -> Listing | None:
    """StarGAN v2's layout. Its held-out folder, `val` or `test`, is our test split."""

    def pictures(*splits: str) -> list[Path]:
        folders = [path / split / label for split in splits for label in classes]
        return [picture for folder in folders for picture in find_pictures(folder)]

    train = pictures("train")
    return Listing(name, path, train, [], pictures("val", "test")) if train else None


def _missing(name: str, download: str, folder: str | None, expected: str) -> SetupError:
    return SetupError(
        f"{name} is missing: download {download} and unpack it so that "
        f"{Path(folder or '.', expected)} exists, or name another folder with data.folder= (DATA=)"
    )
