"""Time and memory of whole `jpegmend restore` processes."""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jpegmend
from jpegmend.batch.terminal import printable
from jpegmend.experiments.benchmarks.figures import Figure
from jpegmend.experiments.benchmarks.speed.subjects import KEY, Subject, of_megapixels
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.markers import END_OF_IMAGE, SOF_BASELINE, read_segments

JPEGMEND = [sys.executable, "-c", "from jpegmend.cli.main import main; main()"]
# A child's peak memory starts from its parent's, so a small process stands between.
_METER = """
import json, resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.call(sys.argv[1:], stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
peak = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
print(json.dumps([time.perf_counter() - start, used.ru_utime + used.ru_stime, peak, status]))
"""
_FILES_FOR_THROUGHPUT = 120


class CommandError(Exception):
    """A measured command failed."""


class Cost(NamedTuple):
    seconds: float
    processor_seconds: float
    gigabytes: float
    status: int
    complaints: str


def start_up(subject: Subject, scratch: Path, repeats: int) -> Iterator[Figure]:
    damaged = subject.damaged()
    _restore(damaged, scratch)
    pairs = [
        (_restore(damaged, scratch), _meter([sys.executable, "-c", "import numba, PIL.Image"]))
        for _ in range(repeats)
    ]
    ratio = statistics.median(ours.seconds / peer.seconds for ours, peer in pairs)
    note = f"the imports take {min(peer.seconds for _, peer in pairs):.2f} s"
    yield Figure(subject.name, ratio, "× import numba, PIL.Image", note=note)


def two_jobs(subject: Subject, scratch: Path) -> Iterator[Figure]:
    card = scratch / "card"
    card.mkdir()
    for seed in range(_FILES_FOR_THROUGHPUT):
        (card / f"{seed}.jpg").write_bytes(subject.damaged(seed))
    _restore(subject.damaged(), scratch)
    one, two = (
        _meter([*JPEGMEND, "restore", card, "-o", scratch / f"jobs{jobs}", f"--jobs={jobs}"])
        for jobs in (1, 2)
    )
    name, ratio = f"{_FILES_FOR_THROUGHPUT} files, {subject.name}", one.seconds / two.seconds
    note = f"one job takes {one.seconds:.1f} s"
    yield Figure(name, ratio, "× one job", note=note)


def peak_memory(subject: Subject, scratch: Path) -> Iterator[Figure]:
    (key := scratch / "key").write_bytes(KEY)
    for method, extra in (("guided", []), ("exact", [f"--key-file={key}"])):
        options = [f"--method={method}", *extra]
        _restore_with_thumbnail(of_megapixels(1), scratch, *options)  # compiling takes memory too
        cost = _restore_with_thumbnail(subject, scratch, *options)
        note = f"{cost.seconds:.1f} s"
        yield Figure(f"{method}, {subject.name}", cost.gigabytes, "GB", note=note)


def gca_memory(subject: Subject, scratch: Path, network: Path | str) -> Iterator[Figure]:
    """Of a checkpoint, or of an untrained network of a named size, which takes the same memory."""
    checkpoint = network if isinstance(network, Path) else _untrained_gca(network, scratch)
    _restore(of_megapixels(1).damaged(), scratch, "--method=sca")
    cost = _restore_with_thumbnail(subject, scratch, "--method=gca", "--checkpoint", checkpoint)
    note = f"{printable(network)} network; {cost.seconds:.0f} s"
    yield Figure(subject.name, cost.gigabytes, "GB", note=note)


def _untrained_gca(size: str, scratch: Path) -> Path:
    from jpegmend.nets.gca import Gca
    from jpegmend.training.checkpoint import save_network

    if size == "paper":
        network = Gca(fusion_width=32, levels=4)  # as for 2K
    else:
        network = Gca(width=8, halvings=2, instance_norm=False, fusion_width=8)
    save_network(scratch / "gca.ckpt", network, "sca")
    return scratch / "gca.ckpt"


def growth(scratch: Path) -> Iterator[Figure]:
    """Time is warm, as a process's start varies too much. Memory is beyond a small file's."""
    subjects = [of_megapixels(megapixels) for megapixels in (0.1, 5, 50)]
    for name, damage in (("flips", Subject.damaged), ("garbage", _with_random_scan)):
        files = [damage(subject) for subject in subjects]
        times = [min(_warm_seconds(data) for _ in range(3)) for data in files]
        base, small, large = (_restore(data, scratch, may_fail=True) for data in files)
        peaks = [cost.gigabytes for cost in (base, small, large)]
        for (fixed, at_5, at_50), unit in ((times, "s"), (peaks, "GB")):
            note = f"{fixed:.2f}, {at_5:.2f} and {at_50:.2f} {unit} at 0.1, 5 and 50 MP"
            note += "; refused" if large.status else ""
            ratio = (at_50 - fixed) / (at_5 - fixed) if at_5 > fixed else float("nan")
            label = f"{name}, {'time' if unit == 's' else 'memory'}"
            yield Figure(label, ratio, "× 5 MP", note=note)
    for side in (15_000, 65_000):
        cost = _restore(_claiming(subjects[0], side), scratch, may_fail=True)
        note = f"{cost.gigabytes:.2f} GB; {'refused' if cost.status else 'restored'}"
        ratio = cost.processor_seconds / base.processor_seconds
        yield Figure(f"0.1 MP that claims {side}×{side}", ratio, "× 0.1 MP", note=note)


def _warm_seconds(data: bytes) -> float:
    start = time.process_time()
    with suppress(jpegmend.JpegError):
        jpegmend.restore(data)
    return time.process_time() - start


def _with_random_scan(subject: Subject) -> bytes:
    start = parse_header(subject.intact).scan_start
    garbage = np.random.default_rng(0).bytes(len(subject.intact) - start)
    return subject.intact[:start] + garbage + END_OF_IMAGE


def _claiming(subject: Subject, side: int) -> bytes:
    frame = next(each for each in read_segments(subject.intact) if each.marker == SOF_BASELINE)
    size_field = frame.start + 5
    return subject.intact[:size_field] + 2 * side.to_bytes(2) + subject.intact[size_field + 4 :]


def _restore_with_thumbnail(subject: Subject, scratch: Path, *options: str | Path) -> Cost:
    (thumbnail := scratch / "thumbnail.png").write_bytes(subject.thumbnail())
    return _restore(subject.damaged(), scratch, "--thumbnail", thumbnail, *options)


def _restore(data: bytes, scratch: Path, *options: str | Path, may_fail: bool = False) -> Cost:
    (source := scratch / "in.jpg").write_bytes(data)
    command = ["restore", source, "-o", scratch / "out.jpg", "--force", *options]
    return _meter([*JPEGMEND, *command], may_fail)


def meter(command: list[str | Path]) -> Cost:
    """Of a command and its children. The peak memory is that of the largest of them."""
    quiet = subprocess.run(
        [sys.executable, "-c", _METER, *command], capture_output=True, text=True, check=True
    )
    return Cost._make([*json.loads(quiet.stdout), quiet.stderr.strip()])


def _meter(command: list[str | Path], may_fail: bool = False) -> Cost:
    cost = meter(command)
    refused = may_fail and cost.status == 1 and "unexpected" not in cost.complaints
    if cost.status and not refused:
        raise CommandError(cost.complaints or f"exit status {cost.status}")
    return cost
