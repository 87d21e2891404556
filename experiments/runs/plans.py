"""From a job's settings to its cases and its run. Only the sources are read."""

import math
from functools import cached_property
from pathlib import Path
from typing import Any

from hydra.utils import instantiate

from jpegmend import sca
from jpegmend.batch.processes import available_cores
from jpegmend.data_prep.build import Prepared, prepare
from jpegmend.data_prep.cache import Cache
from jpegmend.data_prep.cases import Case, Recipe, cases_key, plan_cases
from jpegmend.data_prep.compact import CompactCache
from jpegmend.data_prep.datasets import Listing, any_layout, pairs_or_release
from jpegmend.data_prep.outputs import with_outputs
from jpegmend.data_prep.records import Record, SetupError, fingerprint
from jpegmend.data_prep.revisions import REVISIONS
from jpegmend.data_prep.sources import Dataset, load_dataset
from jpegmend.data_prep.stages import DECODERS
from jpegmend.experiments.runs import subjects
from jpegmend.experiments.runs.building import building
from jpegmend.experiments.runs.keys import first_release_key, precision_here, training_key
from jpegmend.experiments.runs.run import Run
from jpegmend.experiments.runs.settings import (
    FOLDER,
    NETWORK,
    UNTRAINED,
    Settings,
    as_list,
    whole_batch,
)
from jpegmend.experiments.runs.subjects import Subject

KINDS_NEEDING_EXIF = ("preview-only", "broken-metadata")
USUAL_TEST_SHARE = 0.15
PRECISIONS = ("bf16", "fp32")


def list_pictures(settings: Settings) -> tuple[Listing, Listing | None]:
    """The data set, and the folder that replaces its test split."""
    data = settings["data"]
    with building("data"):
        listing = instantiate(data["listing"], _partial_=True)()
    return listing, any_layout(data["test_folder"]) if data["test_folder"] else None


def list_pairs(settings: Settings) -> Listing | None:
    """Those that `test.pairs` names."""
    folder = settings.get("test", {}).get("pairs")
    return pairs_or_release(folder) if folder else None


class Plan:
    def __init__(self, settings: Settings, dataset: Dataset | None = None) -> None:
        self.settings = settings
        self.root = Path(settings["paths"]["root"])
        kind = CompactCache if settings["data"]["cache"] == "compact" else Cache
        self.cache = kind(Path(settings["paths"]["cache"]))
        self.workers = settings["workers"] or available_cores()
        self.dataset = dataset or self._load_dataset()
        self._cases: dict[int, dict[str, list[Case]]] = {}  # of training, by SCA's revision

    @property
    def needs_training(self) -> bool:
        method, checkpoint = self.settings.get("method", NETWORK), self.settings.get("checkpoint")
        return method == NETWORK and checkpoint is None and not self.settings.get("export")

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
        sca_revision: int = sca.REVISION,
        side: int | None = None,
        **guide: Any,
    ) -> list[Case]:
        data, damage = self.settings["data"], dict(self.settings["damage"])
        damage.pop("ber", None)
        encoding = {key: data[key] for key in ("max_side", "quality", "subsampling", "optimize")}
        encoding["preview"] = damage["kind"] in KINDS_NEEDING_EXIF
        if data.get("shape"):  # only then, so that other entries keep their keys
            encoding["shape"] = data["shape"]
        flips = damage["kind"] == "flips"
        bers = tuple(dict.fromkeys(map(float, as_list(ber)))) if flips else (None,)
        seed, copies, side = data["seed"], data["copies"][split], side or data["thumbnail_side"]
        revision = data.get("sca_revision") or sca_revision
        recipe = Recipe(
            encoding, damage, bers, seed, copies, stage, downscale, side, revision, **guide
        )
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

    @property
    def training_cases(self) -> dict[str, list[Case]]:
        return self._training_cases(self.sca_revision)

    def _training_cases(self, sca_revision: int) -> dict[str, list[Case]]:
        if sca_revision not in self._cases:
            model, downscale = self.settings["model"], self.settings["data"]["downscale"]
            learnt, tested = self.settings["train"]["ber"], self.settings["damage"].get("ber")
            options = {"thumbnail_scale": model["scale"], "sca_revision": sca_revision}
            self._cases[sca_revision] = {
                split: self.cases(split, model["input_stage"], ber, downscale, **options)
                for split, ber in (("train", learnt), ("val", learnt), ("test", tested))
            }
        return self._cases[sca_revision]

    @cached_property
    def sca_revision(self) -> int:
        """A run that was begun on an earlier SCA stays with it, unless `data.sca_revision` says."""
        if asked := self.settings["data"].get("sca_revision"):
            return asked
        if self.settings["model"]["input_stage"] not in sca.STAGES:
            return sca.REVISION
        newest_first = range(sca.REVISION, sca.FIRST_REVISION - 1, -1)
        return next((r for r in newest_first if self._training_on(r).started), sca.REVISION)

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
        if steps := self.settings["trainer"]["max_steps"]:
            return steps
        examples = len(self._training_cases(sca.REVISION)["train"])
        return self.settings["train"]["epochs"] * math.ceil(examples / whole_batch(self.settings))

    @cached_property
    def training(self) -> Run:
        return self._training_on(self.sca_revision)

    def _training_on(self, sca_revision: int) -> Run:
        settings, cases = self.settings, self._training_cases(sca_revision)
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
            return subjects.without_network(method)
        if self.settings["checkpoint"] == UNTRAINED:
            return subjects.untrained(self.settings)
        if self.settings["checkpoint"] is not None:
            return subjects.of_checkpoint(self.settings)
        inputs, run = (model["input_stage"], model["scale"]), self.training
        return Subject(model["name"], run.key, *inputs, run.checkpoint, self.sca_revision)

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
        cases = self.cases(
            "test",
            subject.stage,
            test["ber"],
            test["downscale"],
            self.test_dataset,
            sca_revision=subject.sca_revision,
            side=test["thumbnail_side"],
            thumbnail_scale=test["thumbnail_scale"] or subject.scale,
            blur=test["blur"],
            subsample=test["subsample"],
        )
        return with_outputs(cases, test["outputs"]) if self.settings["method"] == FOLDER else cases

    @cached_property
    def evaluation(self) -> Run:
        test_key = self._test_key(self.test_cases, self.settings["test"]["shrink"])
        key = fingerprint(self.subject.identity, test_key)
        return Run.under(self.root / "eval", self.subject.name, key, test_key)

    def _test_key(self, cases: list[Case], shrink: int) -> str:
        scoring = {**self.settings["metrics"], "shrink": shrink}
        usual = scoring == {"convention": "ours", "extra": {}, "shrink": 1}
        return fingerprint(REVISIONS["scoring"], cases_key(cases), *([] if usual else [scoring]))
