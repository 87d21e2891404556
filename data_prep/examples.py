"""Examples that are made when they are read: from a compact cache, or anew for each pass."""

import math
from typing import NamedTuple

import numpy as np

from jpegmend.data_prep.cache import LOST, Cache, Entry
from jpegmend.data_prep.cases import Case
from jpegmend.data_prep.pictures import camera_thumbnail, resize
from jpegmend.data_prep.records import SetupError, fingerprint
from jpegmend.training.samples import Arrays, Example

ATTEMPTS = 100  # at damage that the stage accepts


class Remade(NamedTuple):
    """With `fresh`, each visit damages the picture in another way, and stores nothing."""

    name: str
    mcu: tuple[int, int]
    cache: Cache
    case: Case
    with_lost_blocks: bool = False
    fresh: bool = False

    @property
    def image(self) -> object:
        return self.case.image

    @property
    def lost(self) -> object:
        return self.case.image if self.with_lost_blocks else None

    def open(self, visit: int) -> Arrays:
        made: dict[str, Entry] = {}
        truth = self.cache.get(self.case.truth, made).array()
        thumbnail = self.cache.get(self.case.thumbnail, made).array()
        if self.case.image is None:
            return Arrays(truth, thumbnail, None, None)
        image = self._fresh(visit, made) if self.fresh else self.cache.get(self.case.image, made)
        lost = image.array(LOST) if self.with_lost_blocks else None
        return Arrays(truth, thumbnail, image.array(), lost)

    def _fresh(self, visit: int, made: dict[str, Entry]) -> Entry:
        assert self.case.damage_again is not None
        for attempt in range(ATTEMPTS):
            image = self.cache.recall(self.case.damage_again(visit, attempt), made)
            if not image.refusal:
                return image
        raise SetupError(f"{self.name} was refused {ATTEMPTS} times in a row: {image.refusal}")


class OtherThumbnails(NamedTuple):
    """Each visit draws how many times smaller the thumbnail is, and whether a camera made it."""

    example: Example
    zooms: list[float] | None  # the least and the most
    camera_share: float

    @property
    def name(self) -> str:
        return self.example.name

    @property
    def mcu(self) -> tuple[int, int]:
        return self.example.mcu

    @property
    def image(self) -> object:
        return self.example.image

    @property
    def lost(self) -> object:
        return self.example.lost

    def open(self, visit: int) -> Arrays:
        arrays = self.example.open(visit)
        rng = np.random.default_rng(int(fingerprint(self.name, visit), 16))
        height, width = arrays.thumbnail.shape[:2]
        if self.zooms:
            zoom = math.exp(rng.uniform(math.log(self.zooms[0]), math.log(self.zooms[1])))
            height, width = (max(round(side / zoom), 1) for side in arrays.truth.shape[:2])
        if rng.random() < self.camera_share:
            return arrays._replace(thumbnail=camera_thumbnail(arrays.truth, (width, height), rng))
        return arrays._replace(thumbnail=resize(arrays.truth, (width, height)))
