"""Raise a stage's number whenever its code starts to give other bytes.

That redoes the stage's cached outputs, those made from them, and the runs that read either.
`tests/data_prep/test_revisions.py` fails if the bytes change and the number doesn't.
"""

from collections.abc import Mapping

from jpegmend import sca

REVISIONS = {
    "original": 1,
    "truth": 1,
    "thumbnail": 1,
    "scaled": 1,
    "damaged": 1,
    "standard": 1,
    "robust": 1,
    "sca": sca.REVISION,
    "sca_unaligned": 1,
    "guided": 7,
    "exact": 4,
    "output": 1,  # a picture that was restored elsewhere
    "training": 2,  # networks, losses, batches and updates
    "scoring": 1,  # inference and metrics
}

# Stages that run another's code without reading its cached output.
BUILDS_ON = {"sca": ["robust"], "sca_unaligned": ["robust", "sca"], "exact": ["guided"]}


def revisions_of(stage: str, earlier: Mapping[str, int]) -> list[int]:
    return [earlier.get(name, REVISIONS[name]) for name in (stage, *BUILDS_ON.get(stage, ()))]
