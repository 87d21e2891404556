"""Raise a stage's number whenever its code starts to give other bytes.

That redoes the stage's cached outputs, those made from them, and the runs that read either.
"""

REVISIONS = {
    "original": 1,
    "truth": 1,
    "thumbnail": 1,
    "scaled": 1,
    "damaged": 1,
    "standard": 1,
    "robust": 1,
    "sca": 1,
    "sca_unaligned": 1,
    "guided": 6,
    "exact": 4,
    "training": 2,  # networks, losses, batches and updates
    "scoring": 1,  # inference and metrics
}

# Stages that run another's code without reading its cached output.
BUILDS_ON = {"sca": ["robust"], "sca_unaligned": ["robust", "sca"], "exact": ["guided"]}


def revisions_of(stage: str) -> list[int]:
    return [REVISIONS[name] for name in (stage, *BUILDS_ON.get(stage, ()))]
