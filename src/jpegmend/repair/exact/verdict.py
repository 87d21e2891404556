"""Which of a window's edits can be believed."""

from typing import NamedTuple

import numpy as np

from jpegmend.repair.exact.channel import Channel, Edit
from jpegmend.repair.exact.walk import FAULT
from jpegmend.repair.exact.window import CLEAR_LEAD, Hypothesis, Window

_FITTED_CELLS = 3
_CHANCE = {1: 7.0, 2: 13.0}  # log2 of the number of candidates with so many flips


class Finding(NamedTuple):
    edit: Edit
    margin: float  # bits ahead of the best hypothesis without this edit; at most CLEAR_LEAD
    fit: float  # bits by which the corrected cell is likelier in a JPEG than as random bytes
    garbled: bool  # whether the other candidates were random bytes, as they are under a cipher

    @property
    def surprise(self) -> float:
        """No wrong candidate fits so well, but for a chance of 2^-surprise."""
        return self.fit - _CHANCE[len(self.edit.bits)]

    @property
    def weak(self) -> bool:
        return self.garbled and self.surprise < 0

    @property
    def believable(self) -> bool:
        if not self.garbled:
            return self.fit > 0
        return self.surprise + self.margin / 2 > 0

    @property
    def certain(self) -> bool:
        """Whether this alone proves that the file has flips, and that the key is right."""
        return self.garbled and self.surprise > 5 and self.surprise + self.margin > 30

    @property
    def unambiguous(self) -> bool:
        return self.margin > 4


def leader_of(window: Window) -> Hypothesis:
    """The best hypothesis at the window's end or, if none gets there, at its own summit."""
    finals = [hypothesis.scores[-1] for hypothesis in window.hypotheses]
    if max(finals) == -np.inf:
        finals = [window.detrended(hypothesis).max() for hypothesis in window.hypotheses]
    return window.hypotheses[int(np.argmax(finals))]


def summit_of(window: Window, hypothesis: Hypothesis) -> int:
    """The cell from which a hypothesis goes downhill."""
    return window.first + int(window.detrended(hypothesis).argmax())


def findings_of(window: Window, leader: Hypothesis, channel: Channel) -> list[Finding]:
    terms = window.terms
    end = window.last if leader.reason != FAULT else summit_of(window, leader)
    stops = [*(edit.cell for edit in leader.edits[1:]), end]
    findings = []
    for edit, stop in zip(leader.edits, stops, strict=False):
        start, stop = edit.cell - window.first, max(stop, edit.cell + 1) - window.first
        # A wrong candidate can put off its losses until its block closes.
        after = leader.scores[start + 1 : min(stop, start + _FITTED_CELLS) + 1]
        gain = (after - terms.steady_gain / 2 * np.arange(len(after))).min() - leader.scores[start]
        fit = float(gain) + terms.flip_cost * len(edit.bits)
        rivals = (other for other in window.hypotheses if edit not in other.edits)
        margin = min(CLEAR_LEAD, *(_lead(leader, rival, stop) for rival in rivals))
        findings.append(Finding(edit, margin, fit, channel.garbles_cell(edit.cell)))
    return findings


def _lead(leader: Hypothesis, rival: Hypothesis, column: int) -> float:
    """At the window's end or, for a rival that a later flip stopped, just before that flip."""
    if min(leader.scores[-1], rival.scores[-1]) > -np.inf:
        return float(leader.scores[-1] - rival.scores[-1])
    stopped_later = rival.scores[column] > -np.inf and column < len(leader.scores) - 1
    return float(leader.scores[column] - rival.scores[column]) if stopped_later else np.inf
