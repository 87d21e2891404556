"""Photos back from images of cards, by `jpegmend recover` and by PhotoRec; time and memory."""

import argparse
import hashlib
import io
import itertools
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps

from jpegmend.experiments.benchmarks import disk_images as disks
from jpegmend.experiments.benchmarks.disk_images import Files
from jpegmend.experiments.benchmarks.speed.command import JPEGMEND, Cost, meter
from jpegmend.files import OWN_PREFIX

CARD_SIZE = 272 * 2**20
BER = 1e-5

_CAMERA_SIZE = 1280, 960
_SHAKE = 24  # in pixels
_PHOTOREC_SECONDS = 120  # its brute force may not end


class Case(NamedTuple):
    system: str = "FAT"
    photos: int = 12
    most_fragments: int | None = None  # by default, four photos are in two
    deleted: bool = False
    formatted: bool = False
    luks: tuple[str, ...] = ()  # and then with flips
    shots: int = 0  # if not 0: all from one camera, and so many of each scene


CASES = {
    "sound": Case(),
    "formatted": Case(formatted=True),
    "luks2": Case(luks=disks.LUKS2),
    "luks2-formatted": Case(formatted=True, luks=disks.LUKS2),
    "luks1-cbc": Case(luks=disks.LUKS1_CBC),
    "deleted": Case(deleted=True),
    "eight": Case(most_fragments=8),
    "eight-luks2": Case(most_fragments=8, luks=disks.LUKS2),
    "eight-formatted": Case(most_fragments=8, formatted=True),
    **{
        f"{system.lower()}{suffix}": case._replace(system=system)
        for system in ("exFAT", "ext4", "NTFS")
        for suffix, case in {
            "": Case(),
            "-deleted": Case(deleted=True),
            "-luks2": Case(luks=disks.LUKS2),
        }.items()
    },
    "camera": Case(formatted=True, shots=1),
    "camera-eight": Case(most_fragments=8, formatted=True, shots=1),
    "camera-luks2": Case(formatted=True, luks=disks.LUKS2, shots=1),
    "camera-eight-luks2": Case(most_fragments=8, formatted=True, luks=disks.LUKS2, shots=1),
    "bursts": Case(formatted=True, shots=4),
    "bursts-eight": Case(most_fragments=8, formatted=True, shots=4),
    "dfrws": Case("", photos=9),
}


def build(case: Case, files: Files, image: Path, seed: int, size: int = CARD_SIZE) -> None:
    """Beside an encrypted image, NAME.open is its plaintext, for PhotoRec, which unlocks none."""
    rng = np.random.default_rng(seed)
    if not case.system:
        image.write_bytes(disks.carving_challenge(list(files.values()), rng))
        return
    most = case.most_fragments
    pieces = disks.scattered(files, most, rng) if most else disks.four_fragmented(files, rng)
    disks.blank(image, size)
    disks.MAKERS[case.system](image, files, pieces, files if case.deleted else ())
    if case.formatted:
        disks.format_fat(image)
    if case.luks:
        disks.encrypt(image, (*case.luks, *disks.QUICK_DERIVATION))
        disks.flip(image, BER, rng, disks.LUKS_HEADER_SIZE)
        disks.decrypt(image, image.with_suffix(".open"))


def run_jpegmend(image: Path, out: Path) -> Cost:
    passphrase = image.with_suffix(".passphrase")
    secret: list[str | Path] = ["--passphrase-file", passphrase] if passphrase.exists() else []
    return meter([*JPEGMEND, "recover", image, "-o", out, *secret])


def run_photorec(
    image: Path, out: Path, mode: str = "paranoid", formats: str = "everything,disable,jpg,enable"
) -> Cost:
    out.mkdir()
    plain = image.with_suffix(".open")
    script = f"partition_none,options,{mode},fileopt,{formats},wholespace,search"
    source = plain if plain.exists() else image
    limited = ["timeout", str(_PHOTOREC_SECONDS), "photorec"]
    return meter([*limited, "/d", out / "found", "/cmd", source, script])


def _pixels(data: bytes) -> bytes | None:
    try:
        return hashlib.sha256(Image.open(io.BytesIO(data)).tobytes()).digest()
    except (OSError, ValueError, SyntaxError):
        return None


def _results(out: Path) -> list[bytes]:
    paths = (path for path in out.rglob("*") if path.is_file() and path.name != "report.xml")
    return [path.read_bytes() for path in paths if not path.name.startswith(OWN_PREFIX)]


def count(files: Files, out: Path) -> np.ndarray:
    """Photos back byte for byte, with identical pixels, and files beyond one for each photo."""
    results = _results(out)
    pictures = set(map(_pixels, results))
    identical = sum(data in results for data in files.values())
    alike = sum(_pixels(data) in pictures for data in files.values())
    return np.array([identical, alike, max(0, len(results) - len(files))])


def choose(photos: list[Path], number: int, seed: int) -> Files:
    chosen = np.random.default_rng(seed).choice(len(photos), number, replace=False)
    return {f"IMG_{n:04}.JPG": photos[index].read_bytes() for n, index in enumerate(chosen)}


def from_one_camera(files: Files, shots: int, seed: int) -> Files:
    """With one size and one set of tables. Shots of a scene differ by a small shift and noise."""
    rng, scenes, (width, height) = np.random.default_rng(seed), list(files.values()), _CAMERA_SIZE
    taken = {}
    for number, name in enumerate(files):
        scene = Image.open(io.BytesIO(scenes[number // shots])).convert("RGB")
        pixels = np.asarray(ImageOps.fit(scene, (width + _SHAKE, height + _SHAKE)))
        top, left = rng.integers(_SHAKE, size=2)
        noise = rng.normal(0, 2, (height, width, 1))
        shot = pixels[top : top + height, left : left + width] + noise
        stream = io.BytesIO()
        picture = Image.fromarray(shot.clip(0, 255).astype(np.uint8))
        picture.save(stream, "JPEG", quality=92, subsampling="4:2:2")
        taken[name] = stream.getvalue()
    return taken


def compare(name: str, photos: list[Path], seeds: range, brute_force: bool) -> None:
    case = CASES[name]
    tools: dict[str, Callable[..., Cost]] = {"jpegmend": run_jpegmend, "PhotoRec": run_photorec}
    if brute_force:
        tools["brute force"] = lambda image, out: run_photorec(image, out, "paranoid_bf")
    counts: dict[str, list[np.ndarray]] = {tool: [] for tool in tools}
    seconds = dict.fromkeys(tools, 0.0)
    for seed in seeds:
        with tempfile.TemporaryDirectory() as scratch:
            files, image = choose(photos, case.photos, seed), Path(scratch, "card.img")
            files = from_one_camera(files, case.shots, seed) if case.shots else files
            build(case, files, image, seed)
            for tool, run in tools.items():
                seconds[tool] += run(image, Path(scratch, tool)).processor_seconds / len(seeds)
                counts[tool].append(count(files, Path(scratch, tool)))
    for tool, rows in counts.items():
        identical, alike, others = np.transpose(rows).tolist()
        print(
            f"{name}, {tool}: of {case.photos}, bytes {identical}, pixels {alike}, "
            f"further files {others}, {seconds[tool]:.1f} s",
            flush=True,
        )


def filled(photos: list[Path], size: int) -> Files:
    """As many as fit, over and over."""
    files: dict[str, bytes] = {}
    for number, path in enumerate(itertools.cycle(photos)):
        data = path.read_bytes()
        if (size := size - len(data) - disks.CLUSTER) < 0:
            break
        files[f"IMG_{number:04}.JPG"] = data
    return files


def scale(photos: list[Path], seed: int) -> None:
    """The same photos on ever larger sparse cards."""
    for size, formatted in itertools.product((CARD_SIZE, 2 * 10**9, 20 * 10**9), (False, True)):
        _measure(choose(photos, 12, seed), Case(formatted=formatted), size, seed)


def full(photos: list[Path], seed: int) -> None:
    for formatted in (False, True):
        _measure(filled(photos, int(0.9 * CARD_SIZE)), Case(formatted=formatted), CARD_SIZE, seed)


def _measure(files: Files, case: Case, size: int, seed: int) -> None:
    title = (
        f"{size / 1e9:.1f} GB, {len(files)} photos, {'formatted' if case.formatted else 'sound'}"
    )
    with tempfile.TemporaryDirectory() as scratch:
        build(case, files, image := Path(scratch, "card.img"), seed, size)
        for tool, run in (("jpegmend", run_jpegmend), ("PhotoRec", run_photorec)):
            cost = run(image, Path(scratch, tool))
            back = Counter(_results(Path(scratch, tool))) & Counter(files.values())
            print(
                f"{title}, {tool}: {cost.processor_seconds:.1f} s of processor, "
                f"{cost.seconds:.1f} s of wall time, {cost.gigabytes:.2f} GB, "
                f"bytes {back.total()}",
                flush=True,
            )


COSTS = {"scale": scale, "full": full}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path, help="a folder of at least 12 intact camera files")
    parser.add_argument(
        "cases", nargs="*", help=f"any of {', '.join([*CASES, *COSTS])}; by default all"
    )
    parser.add_argument("--seeds", type=int, default=3, help="images of each case")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--brute-force", action="store_true", help="also run PhotoRec with it")
    arguments = parser.parse_args()
    photos = sorted(path for path in arguments.photos.glob("*") if path.suffix.lower() == ".jpg")
    if len(photos) < 12:
        parser.error(f"{arguments.photos} holds {len(photos)} .jpg files, and 12 are needed")
    if unknown := set(arguments.cases) - {*CASES, *COSTS}:
        parser.error(f"unknown case {min(unknown)}")
    if not shutil.which("photorec"):
        parser.error("PhotoRec is missing: .ci/run names the packages that this needs")
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    for name in arguments.cases or [*CASES, *COSTS]:
        if name in COSTS:
            COSTS[name](photos, seeds[0])
        else:
            compare(name, photos, seeds, arguments.brute_force)


if __name__ == "__main__":
    main()
