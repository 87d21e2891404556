"""Among many pictures, the few that may show a damaged one, and roughly how."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.pixels import to_components
from jpegmend.repair.companions.features import (
    LENGTH,
    SKETCH_SIDE,
    Features,
    find_features,
    resized,
    sketch_of,
)
from jpegmend.repair.companions.files import CaptureTime, Copy
from jpegmend.repair.companions.survivors import Mask
from jpegmend.repair.conceal.backdrop import Floats
from jpegmend.repair.conceal.framing import Framing, turned
from jpegmend.repair.thresholds.companions import FEATURES, SEARCH

_TURNS = range(8)
_HASH_BITS = 14
_DOUBTED_BITS = 3
_LONGEST_BUCKET = 1024
_BATCH = 256  # descriptors


class Entry(NamedTuple):
    """One picture, in about 7 KB."""

    places: NDArray[np.float16]  # as in `Features`
    descriptors: NDArray[np.int8]  # times 127
    sketch: NDArray[np.uint8]
    shape: tuple[float, float]  # its height and width, in lengths of the longer one
    taken: CaptureTime | None


class Lead(NamedTuple):
    """A picture that is worth a look. Its framings count in lengths of its longer side."""

    number: int
    points: int  # features that agree on the first framing
    likeness: float  # of its sketch
    framings: list[Framing]
    is_coeval: bool  # whether it has the damaged picture's capture time

    @property
    def is_strong(self) -> bool:
        is_alike = self.points >= SEARCH.many_points or self.likeness >= SEARCH.clear_likeness
        return is_alike or self.is_coeval


def promise(lead: Lead) -> tuple[float, int]:
    """The key by which the likeliest comes first."""
    bonus = SEARCH.many_points * (
        SEARCH.likeness_worth * max(2 * lead.likeness - 1, 0) + lead.is_coeval
    )
    return -lead.points - bonus, lead.number


def entry_of(copy: Copy) -> Entry:
    grey, (height, width) = to_components(copy.pixels, "grey")[0], copy.pixels.shape[:2]
    shape = height / max(height, width), width / max(height, width)
    grey = resized(grey, tuple(max(round(share * FEATURES.side), 1) for share in shape))
    found = find_features(grey, None, FEATURES.of_copy)
    descriptors = np.rint(found.descriptors() * 127).astype(np.int8)
    sketch = np.rint(sketch_of(grey).clip(0, 255)).astype(np.uint8)
    return Entry(found.places.astype(np.float16), descriptors, sketch, shape, copy.taken)


class Query:
    """The damaged picture. Its features are found at twice an entry's size, for cropped copies."""

    def __init__(self, plane: Floats, known: Mask) -> None:
        self.shape = np.divide(plane.shape, max(plane.shape))
        size = tuple(max(round(share * 2 * FEATURES.side), 1) for share in self.shape)
        cover = resized(known, size)
        self._plane = (resized(plane * known, size) / np.maximum(cover, 1e-3)).astype(np.float32)
        self._known = cover > 0.5

    @cached_property
    def features(self) -> Features:
        return find_features(self._plane, self._known, FEATURES.of_damaged)

    @cached_property
    def descriptors(self) -> Floats:
        """[turn, feature, value]"""
        return np.stack([self.features.descriptors(turn) for turn in _TURNS])

    def sketch(self, turn: int) -> tuple[Floats, Floats]:
        """Its slopes and which are known, as for a copy that must be turned so."""
        cover = sketch_of(self._known)
        sketch = np.where(
            cover > 0.8, sketch_of(self._plane * self._known) / (cover + 1e-6), np.nan
        )
        slopes = _slopes(turned(sketch, turn if turn >= 4 else -turn % 4))
        return np.nan_to_num(slopes), np.isfinite(slopes).astype(np.float32)


class Index:
    """Descriptors are hashed by their signs, so that a search sees a small share of them."""

    def __init__(self, entries: Sequence[Entry]) -> None:
        self.entries = entries

    def leads(self, query: Query, taken: CaptureTime | None) -> list[Lead]:
        """The likeliest first. Pictures with another capture time are left out."""
        times = [entry.taken for entry in self.entries]
        is_other = np.array([bool(time and time.differs_from(taken)) for time in times], np.bool_)
        if is_other.all():
            return []
        is_coeval = np.array([bool(time and taken) for time in times]) & ~is_other
        likeness, numbers = self._likeness(query), set(np.flatnonzero(~is_other).tolist())
        if len(numbers) > SEARCH.shortlist:
            best, numbers = likeness.max(axis=1), set()
            for scores in (self._votes(query), best, is_coeval + best):
                order = np.argsort(-scores, kind="stable")
                numbers.update(order[~is_other[order]][: SEARCH.shortlist].tolist())
        leads = (_lead(n, self.entries[n], query, likeness[n], is_coeval[n]) for n in numbers)
        return sorted(leads, key=promise)

    @cached_property
    def _slopes(self) -> NDArray[np.int8]:
        return np.stack([np.rint(_slopes(entry.sketch)).astype(np.int8) for entry in self.entries])

    @cached_property
    def _table(self) -> tuple[NDArray[np.int8], NDArray[np.int32], NDArray[np.int64]]:
        """All descriptors by hash, their entries, and where each hash begins."""
        descriptors = np.concatenate([entry.descriptors for entry in self.entries])
        counts = [len(entry.descriptors) for entry in self.entries]
        hashes = np.concatenate([_hashes(entry.descriptors) for entry in self.entries])
        order = np.argsort(hashes, kind="stable")
        starts = hashes[order].searchsorted(np.arange((1 << _HASH_BITS) + 1))
        return (
            descriptors[order],
            np.arange(len(counts), dtype=np.int32).repeat(counts)[order],
            starts,
        )

    def _likeness(self, query: Query) -> Floats:
        """[entry, turn]: the correlation of the sketches' slopes."""
        ours, known = (
            np.stack(part, axis=1) for part in zip(*map(query.sketch, _TURNS), strict=True)
        )
        parts = []
        for first in range(0, len(self.entries), 4 * _BATCH):
            theirs = self._slopes[first : first + 4 * _BATCH].astype(np.float32)
            energies = (theirs**2 @ known + SKETCH_SIDE) * ((ours**2).sum(axis=0) + SKETCH_SIDE)
            parts.append(theirs @ ours / np.sqrt(energies))
        return np.concatenate(parts)

    def _votes(self, query: Query) -> NDArray[np.floating]:
        """For each entry, under its best turn. A feature that many pictures have counts little."""
        (table, owners, starts), votes = self._table, np.zeros(8 * len(self.entries))
        wanted = query.descriptors.reshape(-1, LENGTH)
        for first in range(0, len(wanted), _BATCH):
            batch = wanted[first : first + _BATCH]
            hashes = _probes(batch)
            sizes = np.minimum(starts[hashes + 1] - starts[hashes], _LONGEST_BUCKET).ravel()
            rows = np.arange(sizes.sum()) + (
                starts[hashes].ravel() - sizes.cumsum() + sizes
            ).repeat(sizes)
            askers = np.arange(len(batch)).repeat(sizes.reshape(hashes.shape).sum(axis=1))
            likeness = np.einsum("ij,ij->i", table[rows].astype(np.float32), batch[askers]) / 127
            near = np.flatnonzero(likeness > SEARCH.near)
            weights = np.exp((likeness[near] - SEARCH.near) / SEARCH.sharpness)
            weights /= np.bincount(askers[near], weights)[askers[near]] + SEARCH.no_match
            turns = (first + askers[near]) // query.descriptors.shape[1]
            np.add.at(votes, 8 * owners[rows[near]] + turns, weights)
        return votes.reshape(-1, 8).max(axis=1)


def _slopes(sketch: NDArray[np.number]) -> Floats:
    cells = sketch.astype(np.float32)
    steps = np.concatenate([np.diff(cells, axis=0).ravel(), np.diff(cells, axis=1).ravel()])
    return 24 * np.arcsinh(steps / 4)


def _hashes(descriptors: NDArray[np.number]) -> NDArray[np.int32]:
    return (descriptors[:, :_HASH_BITS] > 0) @ (1 << np.arange(_HASH_BITS, dtype=np.int32))


def _probes(descriptors: Floats) -> NDArray[np.int64]:
    """[descriptor, probe]: its hash with any of its least certain bits flipped."""
    doubted = 1 << np.argsort(np.abs(descriptors[:, :_HASH_BITS]), axis=1)[:, :_DOUBTED_BITS]
    choices = np.arange(1 << _DOUBTED_BITS) >> np.arange(_DOUBTED_BITS)[:, None] & 1
    return _hashes(descriptors)[:, None] ^ doubted @ choices


def _lead(number: int, entry: Entry, query: Query, likeness: Floats, is_coeval: bool) -> Lead:
    found = list(_agreed_framings(entry, query))
    points, framing = max(found, default=(0, None))
    turn = int(likeness.argmax())
    whole = Framing(turn, 0, 0, *entry.shape[:: -1 if turn % 2 else 1])
    framings = [framing] if framing and points >= SEARCH.few_points else []
    return Lead(number, points, float(likeness.max()), [*framings, whole], bool(is_coeval))


def _agreed_framings(entry: Entry, query: Query) -> Iterator[tuple[int, Framing]]:
    """For each turn, the scale and shift on which most features agree, and their number."""
    if not len(entry.places) or not query.descriptors.size:
        return
    likeness = query.descriptors @ (entry.descriptors.T / np.float32(127))
    for turn in _TURNS:
        pairs = np.flatnonzero(likeness[turn].max(axis=0) > SEARCH.near)
        if len(pairs) < SEARCH.few_points:
            continue
        ours = query.features.places[likeness[turn][:, pairs].argmax(axis=0)].astype(float)
        theirs = _turned_places(entry.places[pairs].astype(float), entry.shape, turn)
        # Each pair proposes its own scale, which is rough, so far pairs get more room.
        scales = theirs[:, 2] / ours[:, 2]
        apart = ours[:, :2] - ours[:, None, :2], theirs[:, :2] - theirs[:, None, :2]
        misses = np.linalg.norm(apart[0] * scales[:, None, None] - apart[1], axis=2)
        is_alike = np.abs(np.log(scales / scales[:, None])) < 0.25
        fits = is_alike & (misses < 0.01 + 0.1 * np.linalg.norm(apart[1], axis=2))
        chosen = fits[best := fits.sum(axis=1).argmax()]
        scale, shift = scales[best], np.zeros(2)
        for room in (0.03, 0.015, SEARCH.room, SEARCH.room):
            if chosen.sum() < SEARCH.few_points:
                break
            a, b = (one[chosen, :2] - one[chosen, :2].mean(axis=0) for one in (ours, theirs))
            scale = ((a * b).sum() + 1e-5 * scale) / ((a * a).sum() + 1e-5)
            shift = np.median(theirs[chosen, :2] - scale * ours[chosen, :2], axis=0)
            chosen = np.linalg.norm(theirs[:, :2] - scale * ours[:, :2] - shift, axis=1) < room
            chosen &= is_alike[best]
        else:
            if SEARCH.scales[0] < scale < SEARCH.scales[1]:
                box = np.concatenate([shift, shift + scale * query.shape])
                yield int(chosen.sum()), Framing(turn, *box.tolist())


def _turned_places(
    places: NDArray[np.floating], shape: tuple[float, float], turn: int
) -> NDArray[np.floating]:
    (rows, columns, scales), (height, width) = places.T, shape
    columns = width - columns if turn >= 4 else columns
    for _ in range(turn % 4):
        rows, columns, height, width = width - columns, rows, width, height
    return np.stack([rows, columns, scales], axis=1)
