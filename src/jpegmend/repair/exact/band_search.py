"""Find the flips in one progressive scan, from its beginning on."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.repair.exact.channel import Channel, Edit
from jpegmend.repair.exact.verdict import Finding
from jpegmend.repair.model.band_trials import LONGEST_WALK, Trial, Window, try_changes
from jpegmend.repair.model.bands import BandReader, new_trail
from jpegmend.repair.model.reader import CIPHER_BLOCK
from jpegmend.repair.thresholds.exact import BAND_SEARCH, WINDOW_SEARCH

# All in cipher blocks.
_GLANCE = 3
_FOLLOW_UP = 96
_NEIGHBOURS = 3
_LOOK_BACK = 128

_FINALISTS = 6
_LONGEST_TRAIL = 1 << 15  # blocks: the longest run of empty bands
_UNCHANGED = np.zeros((1, 2 * CIPHER_BLOCK), np.uint8)


@dataclass
class Ledger:
    """What the searches of a file's scans share."""

    is_damaged: bool
    effort: int  # blocks that may still be read on trial
    findings: list[Finding] = field(default_factory=list)
    # by cipher block: summed over its candidates
    odds: dict[int, float] = field(default_factory=dict)


class _Candidate(NamedTuple):
    score: float
    fit: float  # the LLR over its cipher block
    lead: float  # over the cipher block as it stands
    edit: Edit


class BandSearch:
    def __init__(
        self, channel: Channel, bits: ScanBits, reader: BandReader, ledger: Ledger
    ) -> None:
        self._channel, self._reader, self._ledger = channel, reader, ledger
        self._window = Window.on(channel.data, bits.restart_blocks)
        self._trail = new_trail(0, len(bits.order), 8 * bits.scan.start)
        self._positions = self._trail["position"].copy()
        self._spare = self._trail[: _LONGEST_TRAIL + 1].copy()
        # no rule holds, so every cipher block is tried
        self._is_raw = bits.codes_levels and bits.refines
        self._seen: set[int] = set()
        self._edited = {finding.edit.cipher_block for finding in ledger.findings}
        self.reached = 0  # blocks

    @property
    def finished(self) -> bool:
        return self.reached == len(self._trail) - 1

    @property
    def offset(self) -> int:
        """Of the byte that the walk has reached."""
        return int(self._positions[self.reached]) >> 3

    def run(self) -> None:
        while not self.finished:
            before = self.reached
            self._walk_on()
            scores = self._trail["score"][before : self.reached + 1]
            is_stuck = self.reached == before
            in_trouble = is_stuck or scores[-1] < scores.max() - BAND_SEARCH.alarm
            candidates = self._among_dull_cipher_blocks(before)
            if not candidates and in_trouble:
                summit = self._cipher_block_of(before + int(scores.argmax()))
                last = min(
                    self._cipher_block_of(self.reached) + is_stuck * _NEIGHBOURS,
                    summit + _LOOK_BACK,
                )
                candidates = self._best_in(range(summit - _NEIGHBOURS, last + 1))
            if (is_stuck and not candidates) or (
                candidates and candidates[0].fit < BAND_SEARCH.good_fit
            ):
                # Any bits may put a reader back in step; the true flip may lie further back.
                cipher_block = (
                    candidates[0].edit.cipher_block
                    if candidates
                    else self._cipher_block_of(self.reached)
                )
                candidates = self._best_in(
                    range(cipher_block - _LOOK_BACK, cipher_block + _NEIGHBOURS + 1)
                )
            if candidates and self._is_believable(candidates[0]):
                self._accept(candidates)
            elif is_stuck:
                return

    def _walk_on(self) -> None:
        trail = self._trail[self.reached :][: _LONGEST_TRAIL + 1]
        end = min(self.offset + LONGEST_WALK, len(self._channel.damaged))
        trial = Trial(0, end, BAND_SEARCH.alarm, 1.0)
        done, _ = try_changes(
            self._reader, self._window, trial, _UNCHANGED, trail, np.empty((1, 2))
        )
        self._positions[self.reached :][: done + 1] = trail["position"][: done + 1]
        self.reached += done

    def _cipher_block_of(self, block: int) -> int:
        return int(self._positions[block]) // (8 * CIPHER_BLOCK)

    def _block_before(self, cipher_block: int | NDArray[np.int64]) -> NDArray[np.intp]:
        """The last whose start no change to the cipher block can move, even by stuffing."""
        positions = self._positions[: self.reached + 1]
        return np.maximum(
            np.searchsorted(positions, 8 * (CIPHER_BLOCK * cipher_block - 1), "right") - 1, 0
        )

    def _among_dull_cipher_blocks(self, first_block: int) -> list[_Candidate]:
        cipher_blocks = np.arange(
            self._cipher_block_of(first_block), self._cipher_block_of(self.reached) + self.finished
        )
        afters = np.searchsorted(
            self._positions[: self.reached], 8 * CIPHER_BLOCK * (cipher_blocks + 1)
        )
        llrs = (
            self._trail["score"][afters] - self._trail["score"][self._block_before(cipher_blocks)]
        )
        limit = np.inf if self._is_raw else BAND_SEARCH.dull_cipher_block
        for cipher_block in cipher_blocks[
            llrs < (limit if self._ledger.is_damaged else BAND_SEARCH.odd_cipher_block)
        ].tolist():
            if cipher_block not in self._seen:
                self._seen.add(cipher_block)
                if self._best_in([cipher_block], 1 if self._is_raw else _GLANCE):
                    around = self._best_in(
                        range(cipher_block - _NEIGHBOURS, cipher_block + _NEIGHBOURS + 1)
                    )
                    if around:
                        return around
        return []

    def _best_in(self, cipher_blocks: Iterable[int], glance: int = _GLANCE) -> list[_Candidate]:
        """Best first, if the best is worth a flip."""
        first, last = self._cipher_block_of(0), self._cipher_block_of(self.reached) + _NEIGHBOURS
        usable = [c for c in cipher_blocks if first <= c <= last and c not in self._edited]
        end = (max(usable, default=0) + _FOLLOW_UP) * CIPHER_BLOCK
        found = [
            one for cipher_block in usable for one in self._finalists(cipher_block, glance, end)
        ]
        found.sort(key=lambda one: -one.score)
        cost = BAND_SEARCH.flip_cost if self._ledger.is_damaged else BAND_SEARCH.first_flip_cost
        return found if found and found[0].lead > cost else []

    def _finalists(self, cipher_block: int, glance: int, end: int) -> list[_Candidate]:
        if self._ledger.effort <= 0 or not self._channel.garbles_cipher_block(cipher_block):
            return []
        changes = self._channel.changes(cipher_block)
        block = int(self._block_before(cipher_block))
        near = Trial(
            cipher_block, (cipher_block + 1 + glance) * CIPHER_BLOCK, BAND_SEARCH.give_up, 0.0
        )
        scores = self._try(block, near, np.concatenate([changes, _UNCHANGED]))[:, 1]
        start = self._trail["score"][block]
        standing = max(scores[-1], start - BAND_SEARCH.give_up)
        self._ledger.odds[cipher_block] = _odds(scores[:-1] - standing) if self._is_raw else 0.0
        rows = np.argsort(-scores[:-1])[:_FINALISTS]
        rows = rows[scores[rows] > standing - BAND_SEARCH.second_chance * (not self._is_raw)]
        if len(rows) == 0:
            return []
        finalists = np.concatenate([changes[rows], _UNCHANGED])
        far = self._try(block, Trial(cipher_block, end, BAND_SEARCH.alarm, 0.0), finalists)
        leads = far[:-1, 1] - max(far[-1, 1], start - BAND_SEARCH.give_up)
        if leads.max() > BAND_SEARCH.flip_cost and not self._is_raw:
            # The cipher block may be right as it stands, and its walk have ended at an odd part.
            further = self._try(
                block, Trial(cipher_block, end, BAND_SEARCH.deepest, 0.0), finalists
            )[:, 1]
            leads = np.minimum(leads, further[:-1] - max(further[-1], start - BAND_SEARCH.give_up))
        if not self._is_raw:
            self._ledger.odds[cipher_block] = _odds(leads)
        return [
            _Candidate(score, past - start, lead, self._channel.edit(cipher_block, changes, row))
            for row, (past, score), lead in zip(
                rows.tolist(), far[:-1].tolist(), leads.tolist(), strict=True
            )
            if self._is_raw
            or (score - start > BAND_SEARCH.least_rise and lead > -BAND_SEARCH.second_chance)
        ]

    def _try(self, block: int, trial: Trial, changes: NDArray[np.uint8]) -> NDArray[np.float64]:
        """Trials overwrite the blocks that predict later ones, so those are put back."""
        own, scores = self._reader.around.own, np.empty((len(changes), 2))
        trail = self._spare[: len(self._trail) - block]
        trail[0] = self._trail[block]
        kept = own[block : self.reached][: len(trail)].copy()
        trial = trial._replace(end=min(trial.end, len(self._channel.damaged)))
        _, blocks = try_changes(self._reader, self._window, trial, changes, trail, scores)
        own[block : block + len(kept)] = kept
        self._ledger.effort -= blocks + len(changes)
        return scores

    def _is_believable(self, best: _Candidate) -> bool:
        """An odd picture makes any cipher block look bad, but it does not make random bytes fit."""
        return best.fit > (
            -BAND_SEARCH.give_up / 2
            if best.lead > 3 * BAND_SEARCH.flip_cost
            else BAND_SEARCH.good_fit
        )

    def _accept(self, candidates: list[_Candidate]) -> None:
        score, fit, lead, edit = candidates[0]
        rival = max((one.score for one in candidates[1:]), default=-np.inf)
        margin = min(score - rival, lead - BAND_SEARCH.flip_cost / 2, WINDOW_SEARCH.clear_lead)
        self._ledger.findings.append(Finding(edit, margin, fit, True, lead))
        self._ledger.is_damaged = True
        self._edited.add(edit.cipher_block)
        self._channel.toggle(edit)
        self.reached = int(self._block_before(edit.cipher_block))
        # What was measured against the garbled cipher block no longer holds.
        first = edit.cipher_block - (_NEIGHBOURS if self._is_raw else _LOOK_BACK)
        for cipher_block in range(
            first, edit.cipher_block + _LOOK_BACK + LONGEST_WALK // CIPHER_BLOCK
        ):
            self._ledger.odds.pop(cipher_block, None)
            if cipher_block > edit.cipher_block:
                self._seen.discard(cipher_block)


def _odds(leads: NDArray[np.float64]) -> float:
    return float(np.exp2(np.minimum(leads, WINDOW_SEARCH.clear_lead)).sum())
