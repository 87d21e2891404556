"""What an evaluation measures: a stage, a folder of outputs, or a network from any source."""

from pathlib import Path
from typing import NamedTuple

from jpegmend import sca
from jpegmend.data_prep.cases import ELSEWHERE, THUMBNAIL_ONLY
from jpegmend.data_prep.records import file_digest, fingerprint
from jpegmend.data_prep.revisions import REVISIONS
from jpegmend.experiments.runs.building import building, named_checkpoint
from jpegmend.experiments.runs.keys import starting_weights
from jpegmend.experiments.runs.settings import BICUBIC, FOLDER, UNTRAINED, Settings


class Subject(NamedTuple):
    name: str
    identity: str
    stage: str
    scale: int | None = None  # of super-resolution
    checkpoint: Path | None = None  # None also for an untrained network
    sca_revision: int = sca.REVISION  # that it learnt from
    caveat: str | None = None


def without_network(method: str) -> Subject:
    return Subject(method, method, {BICUBIC: THUMBNAIL_ONLY, FOLDER: ELSEWHERE}.get(method, method))


def untrained(settings: Settings) -> Subject:
    model = settings["model"]
    start = [REVISIONS["training"], model["module"]["network"], settings["seed"]]
    identity = fingerprint(start, *starting_weights(settings))
    return Subject(f"{model['name']}_{UNTRAINED}", identity, model["input_stage"], model["scale"])


def of_checkpoint(settings: Settings) -> Subject:
    from jpegmend.training.checkpoint import build_network

    checkpoint = named_checkpoint(settings, settings["checkpoint"])
    with building("checkpoint"):
        network = build_network(checkpoint)
    identity = file_digest(checkpoint.path)
    if checkpoint.is_authors:  # their file does not say how many of its levels run
        identity = fingerprint(identity, checkpoint.arguments)
    return Subject(
        "checkpoint",
        identity,
        checkpoint.input_stage,
        network.scale,
        checkpoint.path,
        checkpoint.sca_revision,
        checkpoint.caveat,
    )
