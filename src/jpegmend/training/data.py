"""The data module: an endless stream of training batches, and whole pictures to measure."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, get_worker_info

from jpegmend.training.crops import cut
from jpegmend.training.samples import Sample, open_sample

ORDER_STREAM, CROP_STREAM = 0, 1


class Batch(NamedTuple):
    """(N, H, W, C) bytes: a quarter of the floats' size on the way to the device."""

    image: Tensor
    guide: Tensor
    truth: Tensor
    lost: Tensor | None = None


class Numbered(NamedTuple):
    number: int
    sample: Sample


class BatchStream(IterableDataset[Batch]):
    """Each epoch's samples in a new order, without end.

    A batch depends on the seed, its step and its rank alone. So a run resumes exactly at any
    step, whatever the number of workers, and there is no state to store.
    """

    def __init__(self, data: "RestorationData", first_step: int, rank: int, ranks: int) -> None:
        self.samples, self.seed = data.train, data.seed
        self.batch_size, self.crop, self.scale = data.batch_size, data.crop, data.scale
        self.first_step, self.rank, self.ranks = first_step, rank, ranks
        self._order = (-1, np.arange(0))

    def __iter__(self) -> Iterator[Batch]:
        worker = get_worker_info()
        offset, stride = (worker.id, worker.num_workers) if worker else (0, 1)
        return map(self.batch, itertools.count(self.first_step + offset, stride))

    def batch(self, step: int) -> Batch:
        first = (step * self.ranks + self.rank) * self.batch_size
        crops = []
        for position in range(first, first + self.batch_size):
            rng = np.random.default_rng([self.seed, CROP_STREAM, position])
            crops.append(cut(open_sample(self._sample_at(position)), self.crop, self.scale, rng))
        if len({crop.truth.shape for crop in crops}) > 1:
            raise ValueError("the training pictures differ in size: set a crop")
        return Batch._make(
            None if parts[0] is None else torch.from_numpy(np.stack(parts))
            for parts in zip(*crops, strict=True)
        )

    def _sample_at(self, position: int) -> Sample:
        epoch, place = divmod(position, len(self.samples))
        if self._order[0] != epoch:
            rng = np.random.default_rng([self.seed, ORDER_STREAM, epoch])
            self._order = (epoch, rng.permutation(len(self.samples)))
        return self.samples[self._order[1][place]]


class NumberedSamples(Dataset[Numbered]):
    def __init__(self, samples: Sequence[Sample]) -> None:
        self.samples = samples

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, index: int) -> Numbered:
        return Numbered(index, self.samples[index])


class RestorationData(LightningDataModule):
    """`crop` is a square's side in pixels of the truth, or None for whole pictures of one size.

    `batch_size` is per rank. With `scale`, examples are thumbnails and the truth that many times
    larger. Samples with a map of lost blocks are cropped around those blocks.
    """

    def __init__(
        self,
        *,
        train: Iterable[Sample] = (),
        val: Iterable[Sample] = (),
        test: Iterable[Sample] = (),
        batch_size: int = 4,
        crop: int | None = None,
        seed: int = 0,
        num_workers: int = 0,
        scale: int | None = None,
    ) -> None:
        super().__init__()
        if batch_size < 1 or (crop is not None and crop < 1):
            raise ValueError("the batch size and the crop must be at least 1")
        self.train = [s for s in train if s.lost is None or np.load(s.lost).any()]
        self.val, self.test = list(val), list(test)
        self.batch_size, self.crop, self.scale = batch_size, crop, scale
        self.seed, self.num_workers = seed, num_workers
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
        return DataLoader(
            BatchStream(self, *(place or (0, 0, 1))),
            batch_size=None,
            collate_fn=_unchanged,
            num_workers=self.num_workers,
            pin_memory=trainer is not None and trainer.strategy.root_device.type == "cuda",
        )

    def val_dataloader(self) -> DataLoader[Numbered] | list[DataLoader[Numbered]]:
        return _whole_pictures(self.val) if self.val else []

    def test_dataloader(self) -> DataLoader[Numbered]:
        return _whole_pictures(self.test)


def _whole_pictures(samples: Sequence[Sample]) -> DataLoader[Numbered]:
    return DataLoader(NumberedSamples(samples), batch_size=None, collate_fn=_unchanged)


def _unchanged(item: Any) -> Any:
    return item
