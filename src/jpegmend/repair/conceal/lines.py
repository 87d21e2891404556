"""Frames, rules and the edges of bars, which run along a hole's rows and not down into it."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.conceal.backdrop import Floats
from jpegmend.repair.thresholds.lines import LINES

SamplesOf = Callable[[NDArray[np.bool_]], Floats]  # 64 for each of the chosen known blocks


def continue_lines(
    holes: NDArray[np.bool_],
    wanted: NDArray[np.bool_],
    samples: Floats,
    samples_of: SamplesOf,
) -> None:
    """Changes the `samples` of the `wanted` holes, where a hole ends a row of blocks.

    A line of pixels goes on at its level if, before the hole, that level foretells it far better
    than what lies above the hole does.
    """
    firsts = holes.shape[1] - (~holes)[:, ::-1].argmax(axis=1)
    counts = wanted.sum(axis=1)
    is_cut = (firsts >= LINES.fewest_blocks) & holes[:, -1] & ~holes.all(axis=1)
    for row in np.flatnonzero(is_cut).tolist():
        first, top = firsts[row], row - 1 - int((~holes[:row, -1])[::-1].argmax()) if row else -1
        before = slice(max(first - LINES.most_blocks, 0), first)
        if top < 0 or holes[[top, row], before].any():
            continue
        chosen = np.zeros_like(holes)
        chosen[[top, row], before] = True
        above, own = samples_of(chosen).reshape(2, -1, 8, 8).swapaxes(1, 2).reshape(2, 8, -1)
        levels = np.median(own, axis=1, keepdims=True)
        guesses = levels, above[-1], above.mean(axis=0)
        scatter, *contrasts = (np.abs(own - guess).mean(axis=1) for guess in guesses)
        contrast = np.maximum(*contrasts)
        is_line = (contrast > LINES.contrast) & (scatter < LINES.scatter * contrast)
        end = counts[: row + 1].sum()
        filled = samples[end - wanted[row, first:].sum() : end].reshape(-1, 8, 8)
        if is_line.any():  # the rays have smeared it over the plain lines beside it
            is_plain = (scatter < LINES.plain)[:, None] & (np.abs(filled - levels) < LINES.smear)
            np.copyto(filled, levels, where=is_line[:, None] | is_plain)


def without_rules(samples_of: SamplesOf, wanted: NDArray[np.bool_]) -> Floats:
    """A thin rule along the bottom of a block would fill the hole below it."""
    lines = samples_of(wanted).reshape(-1, 8, 8)
    last, inner = lines[:, -1], lines[:, -LINES.rule_depth :].mean(axis=1)
    unevenness = np.ptp(lines, axis=2).max(axis=1)
    is_rule = np.abs(last - inner).min(axis=1) > LINES.rule_contrast + unevenness
    last[is_rule] = inner[is_rule]
    return lines.reshape(-1, 64)
