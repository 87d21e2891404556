"""Which of a window's edits can be believed."""

from typing import NamedTuple

import numpy as np

from jpegmend.repair.exact.channel import Channel, Edit
from jpegmend.repair.exact.window import Hypothesis, Window
from jpegmend.repair.thresholds.exact import VERDICT, WINDOW_SEARCH

_CHANCE = {1: 7.0, 2: 13.0, 3: 18.4}  # log2 of the number of candidates with so many flips


class Finding(NamedTuple):
    """An edit and the evidence for it, in bits."""

    edit: Edit
    margin: (
        float  # ahead of the best hypothesis without this edit; at most WINDOW_SEARCH.clear_lead
    )
    fit: float  # by which the corrected cipher block is likelier in a JPEG than as random bytes
    garbled: bool  # whether the other candidates were random bytes, as they are under a cipher
    lead: float = np.inf  # ahead of leaving the cipher block as it is

    @property
    def surprise(self) -> float:
        """Some wrong, garbled candidate fits so well with a chance of at most 2^-surprise."""
        return self.fit - _CHANCE[len(self.edit.bits)]

    @property
    def weak(self) -> bool:
        """Whether it fits no better than the luckiest of the garbled candidates might."""
        return self.garbled and self.surprise < -4

    def is_believable(self, among_flips: bool) -> bool:
        """`among_flips`, no other kind of damage is likely, so the best candidate will do."""
        if not self.garbled:
            return self.fit > 0 and self.lead > VERDICT.telling_lead
        fits = self.surprise > VERDICT.poor_fit - max(self.margin, 0) / 2
        return not self.weak or (fits and (self.margin > 8 or (among_flips and self.lead > 0)))

    @property
    def certain(self) -> bool:
        """Whether this alone proves that the file has flips, and that the key is right."""
        unrivalled = self.margin >= WINDOW_SEARCH.clear_lead and not self.weak
        return self.garbled and (unrivalled or self.surprise > max(28 - self.margin, 0))

    @property
    def unambiguous(self) -> bool:
        is_poor = (
            self.garbled
            and self.surprise < VERDICT.poor_fit + _CHANCE[len(self.edit.bits)] - _CHANCE[1]
        )
        return self.margin > (4 if self.garbled else 10) and not is_poor


def leader_of(window: Window) -> Hypothesis:
    """The best hypothesis at the window's end or, if none gets there, at its own summit."""
    finals = [hypothesis.scores[-1] for hypothesis in window.hypotheses]
    if max(finals) == -np.inf:
        finals = [window.detrended(hypothesis).max() for hypothesis in window.hypotheses]
    return window.hypotheses[int(np.argmax(finals))]


def summit_of(window: Window, hypothesis: Hypothesis) -> int:
    """The cipher block from which a hypothesis goes downhill."""
    return window.first + int(window.detrended(hypothesis).argmax())


def findings_of(window: Window, leader: Hypothesis, channel: Channel) -> list[Finding]:
    end = window.last if leader.arrives else summit_of(window, leader)
    stops = [*(edit.cipher_block for edit in leader.edits[1:]), end]
    findings = []
    for index, (edit, stop) in enumerate(zip(leader.edits, stops, strict=False)):
        start, stop = (
            edit.cipher_block - window.first,
            max(stop, edit.cipher_block + 1) - window.first,
        )
        garbled = channel.garbles_cipher_block(edit.cipher_block)
        # A wrong candidate can put off its losses until its block closes.
        after = leader.scores[start + 1 : min(stop, start + VERDICT.fitted_cipher_blocks) + 1]
        expected = window.terms.steady_llr / 2 * np.arange(len(after))
        fit = float((after - expected).min() - leader.scores[start])
        without, with_it = (window.hypothesis_with(leader.edits[:n]) for n in (index, index + 1))
        fit += with_it.cost - without.cost
        if not garbled:  # one bit can also bring a decoder back into step after real garbage
            before = np.diff(
                leader.scores[max(start - VERDICT.cipher_blocks_before, 0) : start + 1]
            )
            fit = min(fit, float(before.min(initial=np.inf)) + window.terms.steady_llr / 2)
        rivals = (other for other in window.hypotheses if edit not in other.edits)
        margin = min(WINDOW_SEARCH.clear_lead, *(_lead(leader, rival, stop) for rival in rivals))
        lead = float(leader.scores[stop] - without.scores[stop])
        findings.append(Finding(edit, margin, fit, garbled, lead))
    return findings


def _lead(leader: Hypothesis, rival: Hypothesis, column: int) -> float:
    """At the window's end or, if the rival doesn't get there, before the leader's next flip."""
    at = -1 if leader.arrives and rival.arrives else column
    return float(leader.scores[at] - rival.scores[at])
