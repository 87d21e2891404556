"""The data module: an endless stream of training batches, and whole pictures to measure."""

import itertools
import multiprocessing
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, get_worker_info

from jpegmend.jpeg.pictures import Picture
from jpegmend.training.crops import Extent, cut
from jpegmend.training.samples import Arrays, Example, open_sample
from jpegmend.training.signals import obey_parent_only, survives_termination

ORDER_STREAM, CROP_STREAM = 0, 1
Survey = Callable[[Picture, Picture, tuple[int, int]], Picture]  # of image, thumbnail and MCU


class Batch(NamedTuple):
    """(N, H, W, C) bytes: a quarter of the floats' size on the way to the device."""

    image: Tensor
    guide: Tensor
    truth: Tensor
    lost: Tensor | None = None


class Numbered(NamedTuple):
    """A whole picture to measure, opened by a loader's worker."""

    number: int
    name: str
    mcu: tuple[int, int]
    arrays: Arrays


class BatchStream(IterableDataset[Batch]):
    """Each epoch's samples in a new order, without end.

    A batch depends on the seed, its step and its rank alone. So a run resumes exactly at any
    step, whatever the number of workers, and there is no state to store.
    """

    def __init__(self, data: "RestorationData", first_step: int, rank: int, ranks: int) -> None:
        self.samples, self.seed = data.train, data.seed
        self.batch_size, self.crop, self.scale = data.batch_size, data.crop, data.scale
        self.crops_per_picture, self.survey = data.crops_per_picture, data.survey
        self.first_step, self.rank, self.ranks = first_step, rank, ranks
        self._order = (-1, np.arange(0))
        self._opened: tuple[int, Arrays] | None = None

    def __iter__(self) -> Iterator[Batch]:
        worker = get_worker_info()
        offset, stride = (worker.id, worker.num_workers) if worker else (0, 1)
        return map(self.batch, itertools.count(self.first_step + offset, stride))

    def batch(self, step: int) -> Batch:
        first = (step * self.ranks + self.rank) * self.batch_size
        crops = []
        for position in range(first, first + self.batch_size):
            rng = np.random.default_rng([self.seed, CROP_STREAM, position])
            crops.append(
                cut(self._open(position // self.crops_per_picture), self.crop, self.scale, rng)
            )
        if len({crop.truth.shape for crop in crops}) > 1:
            raise ValueError("the training pictures differ in size: set a crop")
        return Batch._make(
            None if parts[0] is None else torch.from_numpy(np.stack(parts))
            for parts in zip(*crops, strict=True)
        )

    def _open(self, position: int) -> Arrays:
        if self._opened is None or self._opened[0] != position:
            sample = self._sample_at(position)
            arrays = open_sample(sample, visit=position // len(self.samples))
            if self.survey and arrays.image is not None:
                arrays = arrays._replace(
                    image=self.survey(arrays.image, arrays.thumbnail, sample.mcu)
                )
            self._opened = (position, arrays)
        return self._opened[1]

    def _sample_at(self, position: int) -> Example:
        epoch, place = divmod(position, len(self.samples))
        if self._order[0] != epoch:
            rng = np.random.default_rng([self.seed, ORDER_STREAM, epoch])
            self._order = (epoch, rng.permutation(len(self.samples)))
        return self.samples[self._order[1][place]]


class NumberedSamples(Dataset[Numbered]):
    def __init__(self, samples: Sequence[Example]) -> None:
        self.samples = samples

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, index: int) -> Numbered:
        sample = self.samples[index]
        return Numbered(index, sample.name, sample.mcu, open_sample(sample))


class RestorationData(LightningDataModule):
    """`crop` is a side or an extent in pixels of the truth, or None for whole pictures of one size.

    `batch_size` is per rank. With `scale`, examples are thumbnails and the truth that many times
    larger. Samples with a map of lost blocks are cropped around those blocks. `survey` is the
    network's first step, if it has one.
    """

    def __init__(
        self,
        *,
        train: Iterable[Example] = (),
        val: Iterable[Example] = (),
        test: Iterable[Example] = (),
        batch_size: int = 4,
        crop: int | Extent | None = None,
        crops_per_picture: int = 1,
        seed: int = 0,
        num_workers: int = 0,
        scale: int | None = None,
        survey: Survey | None = None,
    ) -> None:
        super().__init__()
        if batch_size < 1 or (crop is not None and np.min(crop) < 1):
            raise ValueError("the batch size and the crop must be at least 1")
        self.train = [s for s in train if s.lost is None or np.any(s.open(0).lost)]
        self.val, self.test = list(val), list(test)
        self.batch_size, self.crop, self.scale = batch_size, crop, scale
        self.seed, self.num_workers = seed, num_workers
        self.crops_per_picture, self.survey = crops_per_picture, survey
        self.outlives_sigterm = survives_termination()  # asked before Lightning sets its handler
        for split in (self.val, self.test):
            if len({sample.name for sample in split}) < len(split):
                raise ValueError("two samples of one split have the same name")
        if not scale and any(s.image is None for s in (*self.train, *self.val, *self.test)):
            raise ValueError(
                "a sample has no input image, which only super-resolution can do without"
            )

    def train_dataloader(self) -> DataLoader[Batch]:
        if not self.train:
            raise ValueError("nothing to train on: no samples, or none with a lost block")
        trainer = self.trainer
        place = (trainer.global_step, trainer.global_rank, trainer.world_size) if trainer else None
        on_cuda = trainer is not None and trainer.strategy.root_device.type == "cuda"
        return self._loader(BatchStream(self, *(place or (0, 0, 1))), pin_memory=on_cuda)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        if isinstance(batch, Numbered):  # goes there tile by tile
            return batch
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def val_dataloader(self) -> DataLoader[Numbered] | list[DataLoader[Numbered]]:
        return self._loader(NumberedSamples(self.val)) if self.val else []

    def test_dataloader(self) -> DataLoader[Numbered]:
        return self._loader(NumberedSamples(self.test))

    def _loader(self, dataset: Dataset[Any], pin_memory: bool = False) -> DataLoader[Any]:
        return DataLoader(
            dataset,
            batch_size=None,
            collate_fn=_unchanged,
            num_workers=self.num_workers,
            multiprocessing_context=_start_method() if self.num_workers else None,
            worker_init_fn=obey_parent_only if self.outlives_sigterm else None,
            pin_memory=pin_memory,
        )


def _start_method() -> str | None:
    """Inside joblib's workers the default is joblib's own, which cannot start a loader."""
    if multiprocessing.get_start_method() in multiprocessing.get_all_start_methods():
        return None
    return "fork" if sys.platform == "linux" else "spawn"


def _unchanged(item: Any) -> Any:
    return item
