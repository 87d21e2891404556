"""From a job's settings to its cases and its run. Only the sources are read."""

import math
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from jpegmend.cli.workers import available_cores
from jpegmend.data_prep.build import Prepared, prepare
from jpegmend.data_prep.cache import Cache
from jpegmend.data_prep.cases import THUMBNAIL_ONLY, Case, Recipe, cases_key, plan_cases
from jpegmend.data_prep.compact import CompactCache
from jpegmend.data_prep.records import Record, SetupError, file_digest, fingerprint
from jpegmend.data_prep.revisions import REVISIONS
from jpegmend.data_prep.sources import Dataset, load_dataset
from jpegmend.data_prep.stages import DECODERS
from jpegmend.experiments.runs.keys import first_release_key, precision_here, training_key
from jpegmend.experiments.runs.run import Run
from jpegmend.experiments.runs.settings import (
    BICUBIC,
    NETWORK,
    SHIPPED,
    UNTRAINED,
    Settings,
    as_list,
    building,
    list_pairs,
    list_pictures,
    world_size,
)

KINDS_NEEDING_EXIF = ("preview-only", "broken-metadata")
USUAL_TEST_SHARE = 0.15
PRECISIONS = ("bf16", "fp32")


class Subject(NamedTuple):
    """What an evaluation measures."""

    name: str
    identity: str
    stage: str
    scale: int | None = None  # of super-resolution
    checkpoint: Path | None = None  # None also for an untrained network


class Plan:
    def __init__(self, settings: Settings, dataset: Dataset | None = None) -> None:
        self.settings = settings
        self.root = Path(settings["paths"]["root"])
        kind = CompactCache if settings["data"]["cache"] == "compact" else Cache
        self.cache = kind(Path(settings["paths"]["cache"]))
        self.workers = settings["workers"] or available_cores()
        self.dataset = dataset or self._load_dataset()

    @property
    def needs_training(self) -> bool:
        method, checkpoint = self.settings.get("method", NETWORK), self.settings.get("checkpoint")
        return method == NETWORK and checkpoint is None

    def _load_dataset(self) -> Dataset:
        data, shards = self.settings["data"], self.settings.get("prepare")
        if (test_share := data["test_share"]) is None:
            test_share = USUAL_TEST_SHARE if self.needs_training else 1.0
        return load_dataset(
            *list_pictures(self.settings),
            self.cache,
            val_share=data["val_share"],
            test_share=test_share,
            workers=self.workers,
            start=shards["shard"] / shards["shards"] if shards else 0.0,
        )

    def cases(
        self,
        split: str,
        stage: str,
        ber: Any,
        downscale: int,
        dataset: Dataset | None = None,
        **guide: Any,
    ) -> list[Case]:
        data, damage = self.settings["data"], dict(self.settings["damage"])
        damage.pop("ber", None)
        encoding = {key: data[key] for key in ("max_side", "quality", "subsampling", "optimize")}
        encoding["preview"] = damage["kind"] in KINDS_NEEDING_EXIF
        flips = damage["kind"] == "flips"
        bers = tuple(dict.fromkeys(map(float, as_list(ber)))) if flips else (None,)
        seed, copies, side = data["seed"], data["copies"][split], data["thumbnail_side"]
        recipe = Recipe(encoding, damage, bers, seed, copies, stage, downscale, side, **guide)
        return plan_cases((dataset or self.dataset).splits[split], recipe)

    def prepare(self, splits: dict[str, list[Case]]) -> dict[str, list[Prepared]]:
        prepared, _ = prepare(self.cache, self.test_dataset, splits, self.workers)
        if not prepared["test"]:
            raise SetupError("no test picture is large enough to measure at this scale")
        return prepared

    def facts(self) -> Record:
        """What every metrics.json says of its settings."""
        return {
            "profile": self.settings["profile"]["name"],
            "data": self.dataset.name,
            "test_data": self.test_dataset.test_name,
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

    @cached_property
    def cached_cases(self) -> dict[str, list[Case]]:
        """What training needs in the cache: of pictures that get fresh damage, the intact side."""
        fresh = (
            self.settings["train"]["fresh_damage"]
            and self.settings["model"]["input_stage"] in DECODERS
        )
        train = [
            case._replace(damaged=None, image=None) if fresh and case.damage_again else case
            for case in self.training_cases["train"]
        ]
        return self.training_cases | {"train": train}

    @property
    def steps(self) -> int:
        train = self.settings["train"]
        per_step = train["batch_size"] * train["accumulate"] * world_size(self.settings)
        per_epoch = math.ceil(len(self.training_cases["train"]) / per_step)
        return self.settings["trainer"]["max_steps"] or train["epochs"] * per_epoch

    @cached_property
    def training(self) -> Run:
        settings, cases = self.settings, self.training_cases
        if not cases["train"]:
            raise SetupError(
                f"{self.dataset.name} has no picture left to train on beside its tests"
            )
        learnt, test_key = cases_key(cases["train"]), self._test_key(cases["test"], shrink=1)

        def run(key: str) -> Run:
            return Run.under(self.root / "train", settings["model"]["name"], key, test_key)

        precision = precision_here(settings)
        own = run(training_key(settings, self.steps, learnt, precision))
        if own.started:
            return own
        if (key := first_release_key(settings, self.steps, learnt)) and run(key).started:
            return run(key)
        if "method" in settings and settings["model"]["precision"] == "auto":
            # Whoever only looks for the run may sit on another machine, such as a login node.
            [other] = (name for name in PRECISIONS if name != precision)
            elsewhere = run(training_key(settings, self.steps, learnt, other))
            if (metrics := elsewhere.metrics()) and metrics["config"]["model"][
                "precision"
            ] == "auto":
                return elsewhere
        return own

    # Evaluation

    @cached_property
    def subject(self) -> Subject:
        method, model = self.settings["method"], self.settings["model"]
        if method != NETWORK:
            return Subject(method, method, THUMBNAIL_ONLY if method == BICUBIC else method)
        named, inputs = self.settings["checkpoint"], (model["input_stage"], model["scale"])
        if named is None:
            return Subject(model["name"], self.training.key, *inputs, self.training.checkpoint)
        if named == UNTRAINED:
            start = [REVISIONS["training"], model["module"]["network"], self.settings["seed"]]
            return Subject(f"{model['name']}_{UNTRAINED}", fingerprint(start), *inputs)

        from jpegmend.training.checkpoint import build_network, read_checkpoint
        from jpegmend.training.inference import SHIPPED_WEIGHTS

        if named == SHIPPED and model["name"] not in SHIPPED_WEIGHTS:
            raise SetupError(f"weights are shipped for model={' and '.join(SHIPPED_WEIGHTS)} only")
        path = SHIPPED_WEIGHTS[model["name"]] if named == SHIPPED else Path(named)
        with building("checkpoint"):
            checkpoint = read_checkpoint(path)
            network = build_network(checkpoint)
        if network.surveys and self.settings["test"]["downscale"] != 1:
            raise SetupError("a network that aligns MCUs needs test.downscale=1: see test.shrink")
        return Subject("checkpoint", file_digest(path), checkpoint.input_stage, network.scale, path)

    @cached_property
    def test_dataset(self) -> Dataset:
        if (pairs := list_pairs(self.settings)) is None:
            return self.dataset
        return load_dataset(
            pairs, None, self.cache, val_share=0, test_share=1, workers=self.workers
        )

    @cached_property
    def test_cases(self) -> list[Case]:
        test, subject = self.settings["test"], self.subject
        guide = {"thumbnail_scale": test["thumbnail_scale"] or subject.scale, "blur": test["blur"]}
        return self.cases(
            "test", subject.stage, test["ber"], test["downscale"], self.test_dataset, **guide
        )

    @cached_property
    def evaluation(self) -> Run:
        test_key = self._test_key(self.test_cases, self.settings["test"]["shrink"])
        key = fingerprint(self.subject.identity, test_key)
        return Run.under(self.root / "eval", self.subject.name, key, test_key)

    def _test_key(self, cases: list[Case], shrink: int) -> str:
        scoring = {**self.settings["metrics"], "shrink": shrink}
        usual = scoring == {"convention": "ours", "extra": {}, "shrink": 1}
        return fingerprint(REVISIONS["scoring"], cases_key(cases), *([] if usual else [scoring]))
