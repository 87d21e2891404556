"""Each method's processor time, warm, as a multiple of Pillow's on the intact file."""

import io
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from PIL import Image

from jpegmend.experiments.benchmarks.figures import Figure
from jpegmend.experiments.benchmarks.speed.subjects import KEY, Subject
from jpegmend.jpeg.pixels import to_rgb
from jpegmend.jpeg.robust import decode_robust
from jpegmend.pipeline import Restoration, restore
from jpegmend.report import estimated_share
from jpegmend.sca.stage import self_compensate

# The method and whether it has the key, by the name of the benchmark's part.
REPAIRS = {
    "guided": ("guided", False),
    "exact": ("exact", True),
    "auto": ("auto", False),
    "auto-key": ("auto", True),
}
METHODS = ("robust", "sca", *REPAIRS)


def measure(method: str, subjects: list[Subject], seeds: int, ber: float) -> Iterator[Figure]:
    """The median over damage seeds. Peer and method take turns, so both meet the same load."""
    for subject in subjects:
        run = partial(_run, method, subject.thumbnail())
        run(subject.damaged())
        ratios, peers, results = [], [], []
        for seed in range(seeds):
            peers.append(pillow_seconds(subject.intact))
            seconds, restored = timed(run, subject.damaged(seed, ber))
            ratios.append(seconds / peers[-1])
            results += [_outcome(subject, restored)] if restored else []
        note = f"{min(ratios):.1f}–{max(ratios):.1f}; Pillow {1e3 * min(peers):.1f} ms"
        if results:  # a repair that gives up is fast too
            identical, estimated = zip(*results, strict=True)
            note += (
                f"; {sum(identical)} of {seeds} identical; at most {max(estimated):.2%} estimated"
            )
        ratio = statistics.median(ratios)
        yield Figure(subject.name, ratio, "× Pillow", note)


def _outcome(subject: Subject, restored: Restoration) -> tuple[bool, float]:
    """Whether the file came back, and the share of its blocks that were estimated."""
    return restored.jpeg == subject.intact, estimated_share(restored.report)


def pillow_seconds(data: bytes) -> float:
    return min(timed(lambda file: Image.open(io.BytesIO(file)).load(), data)[0] for _ in range(3))


def _run(method: str, thumbnail: bytes, damaged: bytes) -> Restoration | None:
    """Every method ends with pixels. The repairs also write their JPEG."""
    if method in ("robust", "sca"):
        decoded = decode_robust(damaged)
        if method == "sca":
            self_compensate(decoded)
        else:
            to_rgb(decoded.header, decoded.coefficients)
        return None
    method, has_key = REPAIRS[method]
    restored = restore(damaged, method=method, thumbnail=thumbnail, key=KEY if has_key else None)
    _ = restored.pixels, restored.jpeg  # made on first use
    return restored


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.process_time()
    result = function(*arguments)
    return time.process_time() - start, result
