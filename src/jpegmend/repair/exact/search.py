"""Work through a whole scan, window by window, within a bounded effort."""

from dataclasses import dataclass, field
from itertools import takewhile
from typing import NamedTuple

from jpegmend.repair.exact.agenda import suspicion_of
from jpegmend.repair.exact.cursor import Cursor
from jpegmend.repair.exact.rate import ErrorRate
from jpegmend.repair.exact.verdict import Finding, findings_of, leader_of, summit_of
from jpegmend.repair.exact.window import Terms, Window
from jpegmend.repair.model.reader import CIPHER_BLOCK
from jpegmend.repair.model.walk import ARRIVED, CIPHER_BLOCK_BITS, FAULT, FINISHED
from jpegmend.repair.thresholds.exact import FLIP_SEARCH, RATE, VERDICT

_SHORTEST_WINDOW = 72  # cipher blocks that one window decides
_ADAPT_EVERY = 400

_SCARCE_EFFORT = 10_000


class _Policy(NamedTuple):
    """Effort counts the cipher blocks walked. Only progress and believable flips earn more."""

    threshold: float  # see Terms
    starting_effort: float
    effort_per_cipher_block: float
    effort_per_flip: float
    deep_worth: float
    longest_window: int


# About 1 intact cipher block in 200 passes the threshold, and all but 1 garbled one in 10,000.
_UNDER_CIPHER = _Policy(-4.0, 90_000, 5, 1300, 25_000, 256)
# Plain flips are tried on any damaged file, so little may be lost where there are none.
_WITHOUT_CIPHER = _Policy(-2.0, 11_000, 5, 8000, 1200, 96)
_MOST_SAVED = 1_500_000
_FOR_BURSTS = 1_200_000  # granted once, when flips are seen to crowd


@dataclass
class Outcome:
    findings: list[Finding] = field(default_factory=list)
    gaps: list[tuple[int, int]] = field(default_factory=list)  # bytes that no flip explains
    doubts: list[int] = field(default_factory=list)  # bytes that decode, but seem damaged
    end: int | None = None  # the byte after the closing marker, if the search got there
    gave_up: bool = False
    suspicion: float = 0.0  # the highest that is left in cipher blocks that decode

    @property
    def sound(self) -> bool:
        return self.end is not None and not self.gaps


class ScanSearch:
    def __init__(self, cursor: Cursor) -> None:
        self._cursor = cursor
        self._outcome = Outcome()
        self._rate = ErrorRate(cursor.first_cipher_block, bursts=cursor.channel.garbles)
        self._failures = 0
        self._garbage = 0  # windows that decode, but keep a very suspect cipher block
        self._llr = FLIP_SEARCH.usual_llr
        self._for_bursts = _FOR_BURSTS
        self._policy = _UNDER_CIPHER if cursor.channel.garbles else _WITHOUT_CIPHER
        self._granted = self._policy.starting_effort

    def run(self) -> Outcome:
        """Leaves the edits that it found in the channel's working copy."""
        cursor = self._cursor
        first: int | None = cursor.first_cipher_block
        walked = adapted = cursor.first_cipher_block
        while first is not None and not self._is_hopeless():
            if first >= adapted + _ADAPT_EVERY:
                cursor.adapt()
                walked = adapted = first
            terms = self._terms()
            between_flips = 2 ** self._rate.flip_cost(first) / CIPHER_BLOCK_BITS
            length = int(min(max(between_flips, _SHORTEST_WINDOW), self._policy.longest_window))
            last = min(first + length + FLIP_SEARCH.lookahead, cursor.last_cipher_block)
            until = min(first + length, last)
            reason, reached = cursor.walk(min(walked, last - 1), last, learn=1)
            self._grant(self._policy.effort_per_cipher_block * (min(reached, until) - first))
            suspicion = suspicion_of(cursor.scores[first : reached + 1], terms.steady_llr)
            if reason == ARRIVED and suspicion[:length].max() <= terms.threshold:
                self._follow_llr(first, until)
                first, walked = until, reached
            else:
                first = self._settle(
                    Window(cursor, range(first, last), reached, reason, terms), until
                )
                walked = first or 0
        self._outcome.gave_up = self._is_hopeless()
        return self._outcome

    def _is_hopeless(self) -> bool:
        flips = len(self._outcome.findings)
        if self._cursor.channel.garbles:
            return self._failures >= 4 + flips
        return 2 * self._failures + self._garbage >= 2 + flips

    def _terms(self) -> Terms:
        # Where the model fits badly, false alarms must not use up what real damage will need.
        scarcity = max(1 - (self._granted - self._cursor.effort) / _SCARCE_EFFORT, 0)
        threshold = self._policy.threshold + 30 * scarcity
        steady_llr = min(max(self._llr / 2, 4), 16)
        return Terms(self._rate, steady_llr, threshold, self._policy.deep_worth)

    def _grant(self, effort: float) -> None:
        spent = self._cursor.effort  # the last attempt may have cost more than was left
        self._granted = min(max(self._granted, spent) + effort, spent + _MOST_SAVED)

    def _follow_llr(self, first: int, until: int) -> None:
        scores = self._cursor.scores
        llr = float(scores[until] - scores[first])
        self._llr += (llr - self._llr * (until - first)) / FLIP_SEARCH.llr_memory

    def _settle(self, window: Window, until: int) -> int | None:
        """Keep the believable edits before `until`. Returns where to go on, if anywhere."""
        cursor, outcome = self._cursor, self._outcome
        findings = self._search(window, until)
        is_rife = self._rate.flips + len(findings) >= VERDICT.rife * (1 + self._failures)
        inside = (one for one in findings if one.edit.cipher_block < until)
        kept = list(takewhile(lambda one: one.is_believable(is_rife), inside))
        firm = list(takewhile(lambda one: one.unambiguous, kept[:-2]))
        if starts_afresh := window.is_full and bool(firm):  # there was no room for the rest
            kept, until = firm, firm[-1].edit.cipher_block + 1
        chosen = window.hypothesis_with(tuple(finding.edit for finding in kept))
        outcome.findings += kept
        self._rate.record(chosen.edits)
        self._grant(self._policy.effort_per_flip * len(kept))

        trouble, telling = _trouble_of(window, findings[len(kept) :])
        lost = False
        if trouble < until and not starts_afresh:
            trouble = max([trouble, *(edit.cipher_block + 1 for edit in chosen.edits)])
            lost = chosen.reason == FAULT and chosen.reached < trouble + FLIP_SEARCH.survives
            lost |= telling and self._rate.flips >= FLIP_SEARCH.flips_that_prove_damage
            until = trouble if lost else trouble + FLIP_SEARCH.survives // 2
            if telling and not lost:
                outcome.doubts.append(CIPHER_BLOCK * trouble)
        until = min(until, chosen.reached)
        cursor.load(chosen.edits, until)
        cursor.keep_edits()
        if lost:
            return self._skip_gap(until)
        if chosen.reason == FINISHED and until == chosen.reached:
            outcome.end = int(cursor.trail["position"][until]) // 8
            return None
        self._follow_llr(window.first, until)
        left = suspicion_of(cursor.scores[window.first : until + 1], window.terms.steady_llr)
        highest = float(left.max(initial=0))
        self._garbage += highest > FLIP_SEARCH.garbage
        outcome.suspicion = max(outcome.suspicion, highest)
        return until

    def _search(self, window: Window, until: int) -> list[Finding]:
        """The leader's edits, once those that may stand in for others have had a second look."""
        reviewed: set[int] = set()
        while True:
            window.search(self._granted)
            findings = findings_of(window, leader_of(window), self._cursor.channel)
            if not window.holds_burst and self._are_crowded(findings):
                window.expect_burst()
                self._grant(self._for_bursts)
                self._for_bursts = 0
                continue
            for index, finding in enumerate(findings):
                cipher_block = finding.edit.cipher_block
                if (
                    cipher_block < until
                    and cipher_block not in reviewed
                    and (finding.weak or not finding.garbled)
                ):
                    reviewed.add(cipher_block)
                    self._review(window, findings[:index], finding)
                    break
            else:
                return findings

    def _are_crowded(self, findings: list[Finding]) -> bool:
        edits = [one.edit for one in findings if one.certain]
        return bool(edits) and self._rate.flip_cost(edits[-1].cipher_block, edits) < RATE.crowded

    def _review(self, window: Window, earlier: list[Finding], finding: Finding) -> None:
        cipher_block = finding.edit.cipher_block
        if finding.garbled:
            window.deepen(cipher_block)
        elif self._cursor.effort < self._granted and finding.lead > VERDICT.telling_lead:
            edits = tuple(one.edit for one in earlier)
            window.try_all(
                edits, range(cipher_block + 1, cipher_block - FLIP_SEARCH.blame_lag - 1, -1)
            )

    def _skip_gap(self, cipher_block: int) -> int | None:
        gaps = self._outcome.gaps
        resumed = self._cursor.resume_after(cipher_block)
        start = (
            gaps.pop()[0]
            if gaps and gaps[-1][1] >= CIPHER_BLOCK * (cipher_block - FLIP_SEARCH.survives)
            else CIPHER_BLOCK * cipher_block
        )
        gaps.append((start, self._cursor.grid.end if resumed is None else CIPHER_BLOCK * resumed))
        self._failures += 1
        if (
            self._rate.flips >= FLIP_SEARCH.flips_that_prove_damage
        ):  # so that the next flip can be found
            self._granted = max(self._granted, self._cursor.effort + _SCARCE_EFFORT)
        return resumed


def _trouble_of(window: Window, rejected: list[Finding]) -> tuple[int, bool]:
    """The first cipher block that stays wrong, and whether a candidate shows it to be garbled."""
    if rejected:
        return rejected[0].edit.cipher_block, rejected[0].garbled and rejected[
            0
        ].lead > VERDICT.telling_lead
    leader = leader_of(window)
    return window.last if leader.arrives else summit_of(window, leader), False
