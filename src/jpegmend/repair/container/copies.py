"""One file out of several damaged copies of it."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jpegmend.jpeg.layout import find_layout
from jpegmend.jpeg.markers import END_OF_IMAGE, START_OF_IMAGE
from jpegmend.repair.container.alignment import (
    Difference,
    Match,
    align,
    common_base,
    find_differences,
    shared_anchors,
)
from jpegmend.repair.container.anchors import Anchors, find_anchors
from jpegmend.repair.container.choice import Choice, choose_versions
from jpegmend.repair.model.reader import CIPHER_BLOCK
from jpegmend.repair.thresholds.container import COPIES
from jpegmend.report import merge_spans
from jpegmend.storage.damage import Span

# How badly a file is damaged: 0 if it is intact.
Damage = Callable[[bytes], float]

_MOST_SECOND_LOOKS = 48


class Merged(NamedTuple):
    data: bytes
    sources: list[list[Span]]  # per copy; bytes that several have count for the first
    differences: int  # places at which copies differ
    close_calls: list[Span]  # where another copy's version may as well be right


def merge_copies(copies: Sequence[bytes], damage: Damage) -> Merged:
    """A copy that has nothing in common with the others is left out."""
    base = common_base(copies)
    alignments = [align(base, copy) for copy in copies]
    differences = find_differences(base, copies, alignments)
    choices = choose_versions(base, differences, {})
    if fixed := _second_look(base, differences, choices, damage):
        choices = choose_versions(base, differences, fixed)
    data = _joined(base, differences, choices)
    places = _places(differences)
    if damage(data):
        for index in (index for index, copy in enumerate(copies) if not damage(copy)):
            sources = [[(0, len(copy))] * (i == index) for i, copy in enumerate(copies)]
            return Merged(copies[index], sources, len(places), [])
    sources, close_calls = _sources(len(base), alignments, differences, choices)
    return _without_junk(Merged(data, sources, len(places), close_calls), copies)


def find_strangers(copies: Sequence[bytes], damage: Damage) -> list[int]:
    """Those that share no picture data with the others, and first with the damaged ones.

    Photos from one camera have much else in common.
    """
    anchors = [_in_picture_data(copy) for copy in copies]
    groups = {
        i: {i} for i, found in enumerate(anchors) if len(found.words) >= COPIES.fewest_anchors
    }
    for one, other in combinations(list(groups), 2):
        fewest = min(len(anchors[one].words), len(anchors[other].words))
        share = len(shared_anchors(anchors[one], anchors[other])[0]) / fewest
        # Two screenshots may begin alike.
        if share >= COPIES.shared_if_intact or (
            share >= COPIES.fewest_shared and (damage(copies[one]) or damage(copies[other]))
        ):
            linked = groups[one] | groups[other]
            groups |= dict.fromkeys(linked, linked)

    def weight(group: set[int]) -> tuple[bool, int]:
        return any(damage(copies[i]) for i in group), len(group)

    largest = max(groups.values(), key=weight, default=set())
    strangers = groups.keys() - largest
    if len(groups) < 2:  # too small or too flat to have anchors
        intact = [i for i, copy in enumerate(copies) if not damage(copy)]
        strangers = {
            i for i in intact if picture_data(copies[i]) != picture_data(copies[intact[0]])
        }
    return sorted(strangers)


def picture_data(copy: bytes) -> bytes:
    main = find_layout(copy).main
    return copy[main.data_start : main.limit] if main else b""


def _in_picture_data(copy: bytes) -> Anchors:
    return find_anchors(picture_data(copy)).unique()


def _places(differences: Sequence[Difference]) -> list[list[int]]:
    """The differences by their index, those that touch each other together."""
    places: list[list[int]] = []
    for index, difference in enumerate(differences):
        if not index or difference.start > differences[index - 1].end:
            places.append([])
        places[-1].append(index)
    return places


def _joined(base: bytes, differences: Sequence[Difference], choices: Sequence[Choice]) -> bytes:
    pieces, at = [], 0
    for difference, choice in zip(differences, choices, strict=True):
        pieces += [base[at : difference.start], choice.content]
        at = difference.end
    return b"".join([*pieces, base[at:]])


def _second_look(
    base: bytes, differences: Sequence[Difference], choices: Sequence[Choice], damage: Damage
) -> dict[int, Choice]:
    """Where the model had no say, as in tables and progressive scans, the whole file is checked."""
    unsure = [
        place
        for place in _places(differences)
        if any(choices[i].is_blind and choices[i].margin < COPIES.sure_margin for i in place[:1])
    ]
    fixed: dict[int, Choice] = {}

    def damage_with(others: dict[int, Choice]) -> float:
        tried = [others.get(index, choice) for index, choice in enumerate(choices)]
        return damage(_joined(base, differences, tried))

    least = damage_with({}) if unsure else 0
    for place in (unsure * 2)[:_MOST_SECOND_LOOKS]:  # one damage can hide another
        for copy in differences[place[0]].versions if least else ():
            versions = {i: differences[i].versions.get(copy) for i in place}
            other = {
                i: Choice(version, copy, COPIES.clear_margin, True)
                for i, version in versions.items()
                if version is not None and version != fixed.get(i, choices[i]).content
            }
            if other and (left := damage_with(fixed | other)) < least:
                least, fixed = left, fixed | other
    return fixed


def _sources(
    length: int,
    alignments: Sequence[list[Match]],
    differences: Sequence[Difference],
    choices: Sequence[Choice],
) -> tuple[list[list[Span]], list[Span]]:
    """In the merged file: each copy's bytes, and the close calls."""
    owners = np.zeros(length, np.uint16)
    for copy, matches in reversed(list(enumerate(alignments))):
        for start, end, _ in matches:
            owners[start:end] = copy
    pieces, close_calls, at, growth = [], [], 0, 0
    for (start, end, _), choice in zip(differences, choices, strict=True):
        pieces += [owners[at:start], np.full(len(choice.content), choice.copy, np.uint16)]
        if choice.margin < COPIES.clear_margin:
            close_calls.append((start + growth, start + growth + len(choice.content)))
        at, growth = end, growth + len(choice.content) - (end - start)
    owners = np.concatenate([*pieces, owners[at:]])
    sources: list[list[Span]] = [[] for _ in alignments]
    starts = [0, *(np.flatnonzero(np.diff(owners)) + 1).tolist()]
    for start, end in zip(starts, [*starts[1:], len(owners)], strict=True):
        sources[owners[start]].append((start, end))
    return sources, merge_spans(close_calls)


def _without_junk(merged: Merged, copies: Sequence[bytes]) -> Merged:
    """What only some copies have before the image, or as padding after it."""
    data = merged.data
    heads = [copy[: 4 * CIPHER_BLOCK] for copy in copies if copy.startswith(START_OF_IMAGE)]
    start = 0 if data.startswith(START_OF_IMAGE) else max([0, *map(data.find, heads)])
    end, bare = len(data), data.rstrip(b"\0\xff")
    if bare.endswith(END_OF_IMAGE) and any(copy.endswith(bare[-CIPHER_BLOCK:]) for copy in copies):
        end = len(bare)

    def moved(spans: list[Span]) -> list[Span]:
        clipped = ((max(a, start) - start, min(b, end) - start) for a, b in spans)
        return [(a, b) for a, b in clipped if a < b]

    sources = [moved(spans) for spans in merged.sources]
    return Merged(data[start:end], sources, merged.differences, moved(merged.close_calls))
