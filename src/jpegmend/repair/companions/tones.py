"""From a copy's tones to the picture's: a curve for each component, and a mix of the colours.

This is regression with a Gaussian process as its prior, made robust by reweighting. It is held at
the identity unless the copy is clearly toned.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.repair.conceal.backdrop import Floats
from jpegmend.repair.thresholds.companions import TONES

_KNOTS = np.linspace(-128, 128, 13)
_ROWS = 256  # of a plane that are toned at a time


class Samples(NamedTuple):
    """Means over small regions, as [region, component], less 128."""

    theirs: NDArray[np.floating]
    ours: NDArray[np.floating]
    groups: NDArray[np.int64]  # of regions whose levels may be off together; those of 0 are not


class Tones(NamedTuple):
    terms: NDArray[np.floating]  # [term, component]: what is added to the copy
    level_errors: list[float]  # per component, how far all levels may be off together

    @property
    def are_changed(self) -> bool:
        return bool(self.terms[:-1].any())

    def apply(self, planes: Floats) -> None:
        """In place, to [component, row, column]."""
        terms = self.terms.astype(np.float32)
        if not self.are_changed:
            planes += terms[-1][:, None, None]
            return
        curves = _terms(np.arange(-128.0, 128)[:, None])[:, :-1] @ terms[: len(_KNOTS)] + terms[-1]
        for first in range(0, planes.shape[1], _ROWS):
            part = planes[:, first : first + _ROWS]
            shades = (part[0] + 128.5).clip(0, 255).astype(np.uint8)
            mixed = np.tensordot(terms[len(_KNOTS) : -1].T, _colour_terms(part), 1)
            part += curves.T.astype(np.float32)[:, shades] + mixed


def fit_tones(samples: Samples, doubts: NDArray[np.floating]) -> Tones:
    """If no region is of group 0, `doubts` are the variances of the picture's overall levels."""
    theirs, ours, groups = samples
    table = _terms(theirs)
    terms, errors = np.zeros((table.shape[1], ours.shape[1])), []
    for c, change in enumerate((ours - theirs).T if len(ours) else ()):
        terms[:-1, c], is_held = _fit_curve(table[:, :-1], change, groups), groups == 0
        curve = table[:, :-1] @ terms[:-1, c]
        is_held = (
            is_held
            if is_held.sum() >= TONES.few_regions
            else groups == np.bincount(groups).argmax()
        )
        own, kept = float(np.median((change - curve)[is_held])), -float(curve.mean())
        # A copy whose tones are the picture's most likely has its level too.
        doubt = (TONES.level_error + TONES.level_spread * float(curve.std())) ** 2
        if groups[is_held][0] == 0:
            terms[-1, c], doubt = own, TONES.level_error**2
        else:
            trust = doubts[c] / (doubts[c] + doubt) if np.isfinite(doubts[c]) else 1.0
            terms[-1, c], doubt = trust * kept + (1 - trust) * own, trust * doubt
        errors.append(max(doubt**0.5, TONES.level_error))
    return Tones(terms, errors or [TONES.level_error] * ours.shape[1])


def centred(
    values: NDArray[np.floating], groups: NDArray[np.int64], weights: NDArray[np.floating]
) -> NDArray[np.floating]:
    """[region, any], less the weighted mean of each region's group."""
    totals = np.maximum(np.bincount(groups, weights), 1e-9)
    means = np.stack([np.bincount(groups, weights * column) / totals for column in values.T], 1)
    return values - means[groups]


def _fit_curve(
    table: NDArray[np.floating], change: NDArray[np.floating], groups: NDArray[np.int64]
) -> NDArray[np.floating]:
    """Zeros unless it explains clearly more than a level for each group does."""
    both, prior = np.column_stack([table, change]), _precision(table.shape[1])
    worth = min(TONES.observations / len(change), 1)

    def fitted(may_bend: bool) -> tuple[NDArray[np.floating], float]:
        weights, scatter, terms = np.ones(len(change)), 25.0, np.zeros(table.shape[1])
        for _ in range(6):
            own = centred(both if may_bend else both[:, -1:], groups, weights)
            misfit = own[:, -1]
            if may_bend:
                weighted = own[:, :-1].T * (weights * worth / scatter)
                terms = np.linalg.solve(weighted @ own[:, :-1] + prior, weighted @ misfit)
                misfit = misfit - own[:, :-1] @ terms
            scatter = 2.2 * float(np.median(misfit**2)) + 0.05
            weights = 1 / (1 + misfit**2 / (6 * scatter))
        return terms, float(np.minimum(misfit**2, 9 * scatter + 4).mean())

    (terms, left), (none, before) = fitted(True), fitted(False)
    is_toned = before > TONES.clear_gain * left + TONES.faintest**2
    return terms if is_toned and len(change) >= TONES.few_regions else none


def _terms(means: NDArray[np.floating]) -> NDArray[np.floating]:
    """[region, term]: a hat for each knot of the first component, the colours', and a constant."""
    hats = (1 - np.abs(means[:, :1].clip(-128, 128) - _KNOTS) / (_KNOTS[1] - _KNOTS[0])).clip(0)
    return np.column_stack([hats, _colour_terms(means.T).T, np.ones(len(means))])


def _colour_terms(planes: NDArray[np.floating]) -> NDArray[np.floating]:
    return np.concatenate([planes[1:], planes[1:] * (planes[0] / 128)])


def _precision(count: int) -> NDArray[np.floating]:
    apart = np.abs(_KNOTS - _KNOTS[:, None]) / TONES.reach
    covariance = np.diag(np.full(count, TONES.mixing**2))
    covariance[: len(_KNOTS), : len(_KNOTS)] = TONES.bending**2 * (1 + apart) * np.exp(-apart)
    return np.linalg.inv(covariance)
