"""A job's arithmetic and its weights, counted from shapes alone."""

from collections.abc import Callable
from typing import NamedTuple

from jpegmend.data_prep.cases import Case
from jpegmend.data_prep.records import fingerprint
from jpegmend.experiments.runs.building import (
    new_module,
    partly_built,
    starting_network,
    tested_network,
)
from jpegmend.experiments.runs.plans import Plan
from jpegmend.experiments.runs.settings import NETWORK, Settings, crop_of, whole_batch

USUAL_SIZE = (256, 512)  # at which the work for each pixel of whole pictures is counted


class Cost(NamedTuple):
    """FLOPs for each pixel, None for a network that needs values to run, and all its weights."""

    learning: float | None
    restoring: float | None
    weights: int


def stored_pixels(case: Case, settings: Settings) -> float:
    """Of the case's JPEG; at most that, where `data.max_side` scales it down."""
    data, pixels = settings["data"], case.source.pixels
    if case.source.is_taken_as_is:
        return pixels
    if shape := data.get("shape"):
        pixels = shape[0] * shape[1]
    return min(pixels, (data["max_side"] or pixels) ** 2)


class Work:
    """Counts each network once, however many jobs use it."""

    def __init__(self) -> None:
        self._costs: dict[str, Cost] = {}

    def of_training(self, plan: Plan) -> float | None:
        """In FLOPs, with its validations and its test."""
        settings, cases, cost = plan.settings, plan.training_cases, self.cost(plan)
        if cost.learning is None or cost.restoring is None:
            return None
        pixels = {
            split: _pixels(own, settings, settings["data"]["downscale"])
            for split, own in cases.items()
        }
        crop = crop_of(settings)
        example = crop[0] * crop[1] if crop else pixels["train"] / len(cases["train"])
        validations = -(-plan.steps // settings["trainer"]["val_check_interval"])
        learning = cost.learning * example * whole_batch(settings) * plan.steps
        return learning + cost.restoring * (validations * pixels["val"] + pixels["test"])

    def of_evaluation(self, plan: Plan) -> float | None:
        is_trainings_own = (
            plan.needs_training and plan.training.test_key == plan.evaluation.test_key
        )
        if plan.settings["method"] != NETWORK or is_trainings_own:
            return 0
        pixels = _pixels(plan.test_cases, plan.settings, plan.settings["test"]["downscale"])
        restoring = self.cost(plan).restoring
        return None if restoring is None else restoring * pixels

    def cost(self, plan: Plan) -> Cost:
        settings = plan.settings
        given = [settings["checkpoint"], settings["train"]["init_from"]]
        if (
            key := fingerprint(settings["model"]["module"], given, crop_of(settings))
        ) not in self._costs:
            self._costs[key] = _count(plan)
        return self._costs[key]


def _count(plan: Plan) -> Cost:
    from jpegmend.nets.features import NETWORKS, PAPER_FEATURES
    from jpegmend.training.trial_step import learning_flops, restoring_flops

    settings = plan.settings
    if not plan.needs_training:
        network = tested_network(settings, plan.subject.checkpoint).to("meta")
        return Cost(None, _unless_values_matter(restoring_flops, network, USUAL_SIZE), 0)

    # The perceptual loss's network is put in without its weights, which may need a download.
    asked = settings["model"]["module"]["losses"]
    losses = partly_built(asked)(perceptual=0, l2=1)
    if asked.get("perceptual"):
        features = asked.get("features") or PAPER_FEATURES
        losses.features = NETWORKS[features["network"]](None, features["mean"], features["std"])
        losses.weights["perceptual"] = asked["perceptual"]
    module = new_module(settings, starting_network(settings), losses=losses, precision="fp32")
    for part in module.children():
        part.to("meta")
    return Cost(
        _unless_values_matter(learning_flops, module, crop_of(settings) or USUAL_SIZE),
        _unless_values_matter(restoring_flops, module.network, USUAL_SIZE),
        sum(weight.numel() for weight in module.parameters()),
    )


def _unless_values_matter(count: Callable[..., float], *arguments: object) -> float | None:
    try:
        return count(*arguments)
    except (RuntimeError, NotImplementedError):  # as when a user's network branches on a tensor
        return None


def _pixels(cases: list[Case], settings: Settings, downscale: int) -> float:
    return sum(stored_pixels(case, settings) for case in cases) / downscale**2
