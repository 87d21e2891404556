"""An evaluation's restored pictures, kept as PNG in its run's folder."""

import math
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

from jpegmend.data_prep.cases import Case
from jpegmend.data_prep.examples import Remade
from jpegmend.data_prep.pictures import to_png
from jpegmend.data_prep.records import Record
from jpegmend.experiments.runs.building import tested_network
from jpegmend.experiments.runs.devices import first_device
from jpegmend.experiments.runs.plans import Plan
from jpegmend.experiments.runs.settings import NETWORK, SAVE_ALL, WORST
from jpegmend.files import write_atomically
from jpegmend.jpeg.pictures import Picture
from jpegmend.nets.gca import CoarseToFine
from jpegmend.nets.network import Network
from jpegmend.training.inference import run_network
from jpegmend.training.samples import open_sample, resize

PICTURES = "pictures"


def picture_path(folder: Path, case: Case) -> Path:
    return folder / f"{case.file_name}.png"


def cases_to_save(plan: Plan, test: Record) -> list[Case]:
    """Those that `test.save` asks for, of the files that have a score."""
    psnrs = {name: file["psnr"] for name, file in test["files"].items() if "psnr" in file}
    cases = [case for case in plan.test_cases if case.name in psnrs]
    if (asked := plan.settings["test"]["save"]) == SAVE_ALL:
        return cases
    cases.sort(key=lambda case: math.inf if psnrs[case.name] is None else psnrs[case.name])
    return cases[: int(asked.removeprefix(WORST))]


class Restorations:
    """Restores single cases again, as the evaluation does. `coarse` stops after the generator."""

    def __init__(self, plan: Plan, coarse: bool = False) -> None:
        self.plan, self.coarse = plan, coarse

    def keep(self, cases: Iterable[Case], folder: Path) -> None:
        """Pictures that are there already are left alone."""
        for case in cases:
            if not (path := picture_path(folder, case)).is_file():
                write_atomically(path, to_png(self.restore(case)))

    def restore(self, case: Case) -> Picture:
        network = self._network
        with_lost_blocks = bool(network and network.needs_lost_blocks)
        mcu = tuple(self.plan.cache.get(case.truth).facts.get("mcu", case.mcu))
        truth, thumbnail, image, lost = open_sample(
            Remade(case.name, mcu, self.plan.cache, case, with_lost_blocks)
        )
        if network:
            return run_network(network, image, thumbnail, lost, truth.shape[:2], mcu)
        return resize(thumbnail, truth.shape) if image is None else image

    @cached_property
    def _network(self) -> Network | None:
        settings = self.plan.settings
        if settings["method"] != NETWORK:
            return None
        network = tested_network(settings, self.plan.subject.checkpoint)
        if self.coarse:
            assert isinstance(network, CoarseToFine)
            network.drop_refiner()
        return network.to(first_device(settings) or "cpu")
