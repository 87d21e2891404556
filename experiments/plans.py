"""From a job's settings to its cases and its run. Only the sources are read."""

import math
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from jpegmend.cli.workers import available_cores
from jpegmend.data_prep.build import Prepared, prepare
from jpegmend.data_prep.cache import Cache
from jpegmend.data_prep.cases import THUMBNAIL_ONLY, Case, Recipe, cases_key, plan_cases
from jpegmend.data_prep.records import Record, SetupError, file_digest, fingerprint
from jpegmend.data_prep.revisions import REVISIONS
from jpegmend.data_prep.sources import Dataset, load_dataset
from jpegmend.experiments.runs import Run
from jpegmend.experiments.settings import (
    BICUBIC,
    NETWORK,
    Settings,
    as_list,
    building,
    list_pictures,
    world_size,
)

KINDS_NEEDING_EXIF = ("preview-only", "broken-metadata")

# The trainer's arguments that leave the weights as they are, or that the key holds in another form.
NEUTRAL = (
    "accelerator strategy devices num_nodes max_steps val_check_interval log_every_n_steps "
    "enable_progress_bar"
)


class Subject(NamedTuple):
    """What an evaluation measures."""

    name: str
    identity: str
    stage: str
    scale: int | None = None  # of super-resolution
    checkpoint: Path | None = None


class Plan:
    def __init__(self, settings: Settings, dataset: Dataset | None = None) -> None:
        self.settings = settings
        self.root = Path(settings["paths"]["root"])
        self.cache = Cache(Path(settings["paths"]["cache"]))
        self.workers = settings["workers"] or available_cores()
        self.dataset = dataset or self._load_dataset()

    def _load_dataset(self) -> Dataset:
        data, shards = self.settings["data"], self.settings.get("prepare")
        return load_dataset(
            *list_pictures(self.settings),
            self.cache,
            val_share=data["val_share"],
            test_share=data["test_share"],
            workers=self.workers,
            start=shards["shard"] / shards["shards"] if shards else 0.0,
        )

    def cases(self, split: str, stage: str, ber: Any, downscale: int, **guide: Any) -> list[Case]:
        data, damage = self.settings["data"], dict(self.settings["damage"])
        damage.pop("ber", None)
        encoding = {key: data[key] for key in ("max_side", "quality", "subsampling", "optimize")}
        encoding["preview"] = damage["kind"] in KINDS_NEEDING_EXIF
        flips = damage["kind"] == "flips"
        bers = tuple(dict.fromkeys(map(float, as_list(ber)))) if flips else (None,)
        seed, copies, side = data["seed"], data["copies"][split], data["thumbnail_side"]
        recipe = Recipe(encoding, damage, bers, seed, copies, stage, downscale, side, **guide)
        return plan_cases(self.dataset.splits[split], recipe)

    def prepare(self, splits: dict[str, list[Case]]) -> dict[str, list[Prepared]]:
        prepared, _ = prepare(self.cache, self.dataset, splits, self.workers)
        if not prepared["test"]:
            raise SetupError("no test picture is large enough to measure at this scale")
        return prepared

    def facts(self) -> Record:
        """What every metrics.json says of its settings."""
        return {
            "profile": self.settings["profile"]["name"],
            "data": self.dataset.name,
            "test_data": self.dataset.test_name,
            "seed": self.settings["seed"],
            "config": self.settings,
        }

    # Training

    @cached_property
    def training_cases(self) -> dict[str, list[Case]]:
        model, downscale = self.settings["model"], self.settings["data"]["downscale"]
        learnt, tested = self.settings["train"]["ber"], self.settings["damage"].get("ber")
        return {
            split: self.cases(
                split, model["input_stage"], ber, downscale, thumbnail_scale=model["scale"]
            )
            for split, ber in (("train", learnt), ("val", learnt), ("test", tested))
        }

    @property
    def steps(self) -> int:
        train = self.settings["train"]
        per_step = train["batch_size"] * world_size(self.settings)
        per_epoch = math.ceil(len(self.training_cases["train"]) / per_step)
        return self.settings["trainer"]["max_steps"] or train["epochs"] * per_epoch

    @cached_property
    def training(self) -> Run:
        settings, cases = self.settings, self.training_cases
        if not cases["train"]:
            raise SetupError(
                f"{self.dataset.name} has no picture left to train on beside its tests"
            )
        module = settings["model"]["module"]
        key = fingerprint(
            REVISIONS["training"],
            {**module, "losses": _with_vgg_digest(module["losses"])},
            {k: v for k, v in settings["trainer"].items() if k not in NEUTRAL.split()},
            [settings["train"]["batch_size"], settings["train"]["crop"], settings["seed"]],
            [self.steps, world_size(settings), settings["callbacks"]],
            cases_key(cases["train"]),
        )
        name = settings["model"]["name"]
        return Run.under(self.root / "train", name, key, _test_key(cases["test"]))

    # Evaluation

    @cached_property
    def subject(self) -> Subject:
        method, model = self.settings["method"], self.settings["model"]
        if method != NETWORK:
            return Subject(method, method, THUMBNAIL_ONLY if method == BICUBIC else method)
        if self.settings["checkpoint"] is None:
            run = self.training
            return Subject(
                model["name"], run.key, model["input_stage"], model["scale"], run.checkpoint
            )

        from jpegmend.training.checkpoint import build_network, read_checkpoint

        path = Path(self.settings["checkpoint"])
        with building("checkpoint"):
            checkpoint = read_checkpoint(path)
            network = build_network(checkpoint)
        return Subject("checkpoint", file_digest(path), checkpoint.input_stage, network.scale, path)

    @cached_property
    def test_cases(self) -> list[Case]:
        test, subject = self.settings["test"], self.subject
        guide = {"thumbnail_scale": test["thumbnail_scale"] or subject.scale, "blur": test["blur"]}
        return self.cases("test", subject.stage, test["ber"], test["downscale"], **guide)

    @cached_property
    def evaluation(self) -> Run:
        test_key = _test_key(self.test_cases)
        key = fingerprint(self.subject.identity, test_key)
        return Run.under(self.root / "eval", self.subject.name, key, test_key)


def _test_key(cases: list[Case]) -> str:
    return fingerprint(REVISIONS["scoring"], cases_key(cases))


def _with_vgg_digest(losses: Record) -> Record:
    """The weights count by their content, wherever they lie."""
    if not losses["perceptual"]:
        return {**losses, "vgg_weights": None}
    from jpegmend.nets.vgg import find_vgg_weights

    with building("loss"):
        path = find_vgg_weights(losses["vgg_weights"])
    return {**losses, "vgg_weights": _digest_of_version(path, path.stat().st_mtime_ns)}


@lru_cache
def _digest_of_version(path: Path, modified: int) -> str:
    return file_digest(path)
