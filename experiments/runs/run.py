"""A run's folder, and the metrics.json that marks it as finished."""

import io
import logging
import math
import subprocess
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path
from statistics import fmean, stdev
from typing import NamedTuple

from filelock import FileLock, Timeout
from PIL import Image

from jpegmend.data_prep.build import Prepared
from jpegmend.data_prep.records import Record, read_record, write_record
from jpegmend.files import write_atomically
from jpegmend.jpeg.pictures import Picture

log = logging.getLogger(__name__)

METRICS, FAILURE, EXAMPLE = "metrics.json", "failure.json", "example.jpg"
EXAMPLE_SIDE = 768
FIRST_RELEASE = "was trained by version 0.1, whose edge and feature losses had other scales."
EARLIER_SCA = "learnt from an earlier SCA, which leaves more colour bands, and is tested on it."


class Run(NamedTuple):
    """Named by all that its result depends on, so a rerun or a requeued job finds it again."""

    folder: Path
    key: str
    test_key: str

    @classmethod
    def under(cls, parent: Path, name: str, key: str, test_key: str) -> "Run":
        safe = "".join(c if c.isalnum() or c in "-_" else "_" for c in name)
        return cls(parent / f"{safe}-{key[:12]}", key, test_key)

    @property
    def checkpoint(self) -> Path:
        return self.folder / "model.ckpt"

    @property
    def started(self) -> bool:
        return any((self.folder / name).is_file() for name in ("last.ckpt", "model.ckpt", METRICS))

    def metrics(self) -> Record | None:
        record = read_record(self.folder / METRICS)
        if record is None or record.get("test_key") != self.test_key:
            return None
        return record if record["job"] != "train" or self.checkpoint.is_file() else None

    def failure(self) -> str | None:
        record = read_record(self.folder / FAILURE)
        return record["error"] if record else None

    def finish(self, record: Record) -> None:
        identity = {"run": self.folder.name, "test_key": self.test_key, "commit": commit()}
        write_record(self.folder / METRICS, identity | record)

    def save_example(self, picture: Picture) -> None:
        write_atomically(self.folder / EXAMPLE, as_example(picture))

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Keeps equal jobs from running at once, and notes a failure for the tables."""
        self.folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.folder / "lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            log.info("Waiting for another job that is running %s", self.folder.name)
            lock.acquire()
        try:
            (self.folder / FAILURE).unlink(missing_ok=True)
            yield
        except Exception as error:
            write_record(self.folder / FAILURE, {"error": f"{type(error).__name__}: {error}"})
            raise
        finally:
            lock.release()


def by_first_release(metrics: Record) -> bool:
    return "optimizer" not in metrics["config"]


def as_example(picture: Picture) -> bytes:
    image = Image.fromarray(picture)
    image.thumbnail((EXAMPLE_SIDE, EXAMPLE_SIDE))
    image.save(stream := io.BytesIO(), "JPEG", quality=90)
    return stream.getvalue()


def summarise(
    cases: Sequence[Prepared], scores: Mapping[str, Sequence[float]], extra: Iterable[str] = ()
) -> Record:
    """Means over the files that have a score. `spread` is the deviation between source images.

    A score is PSNR, SSIM, and a figure for each name in `extra`.
    """
    from jpegmend.training.metrics import PSNR_CAP

    files: Record = {}
    by_image = defaultdict(list)
    for case in cases:
        if case.refusal:
            files[case.name] = {"refusal": case.refusal}
            continue
        psnr, ssim, *more = scores[case.name]
        files[case.name] = {"psnr": _finite(psnr), "ssim": ssim}
        files[case.name] |= {name: _finite(f) for name, f in zip(extra, more, strict=True)}
        by_image[case.source].append(min(psnr, PSNR_CAP))
    images = {source: fmean(values) for source, values in by_image.items()}
    means = {
        name: _finite(fmean(figures[column] for figures in scores.values())) if scores else None
        for column, name in enumerate(extra, 2)
    }
    return {
        **({"extra": means} if means else {}),
        "psnr": fmean(v for values in by_image.values() for v in values) if scores else None,
        "ssim": fmean(figures[1] for figures in scores.values()) if scores else None,
        "spread": stdev(images.values()) if len(images) > 1 else None,
        "count": len(cases),
        "refused": len(cases) - len(scores),
        "undamaged": sum(bool(c.damaged and c.damaged.facts.get("undamaged")) for c in cases),
        "images": images,
        "files": files,
    }


def _finite(figure: float) -> float | None:
    return figure if math.isfinite(figure) else None


def describe(test: Record) -> str:
    if test["psnr"] is None:
        return f"all {test['count']} files refused"
    scored = test["count"] - test["refused"]
    return f"{test['psnr']:.2f} dB, SSIM {test['ssim']:.3f} on {scored} of {test['count']} files"


@cache
def commit() -> str:
    """The checkout's commit, or an installed package's version."""
    here = Path(__file__).resolve()

    def git(*arguments: str) -> str:
        command = ["git", "-C", str(here.parent), *arguments]
        return subprocess.run(command, capture_output=True, check=True, text=True).stdout.strip()

    try:
        git("ls-files", "--error-unmatch", here.name)  # not just any repository around a .venv
        changed = git("status", "--porcelain", "--untracked-files=no")
        return git("rev-parse", "--short", "HEAD") + ("-modified" if changed else "")
    except (OSError, subprocess.CalledProcessError):
        return f"jpegmend {version('jpegmend')}"
