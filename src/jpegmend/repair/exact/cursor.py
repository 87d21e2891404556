"""One decoder that the hypotheses share, and the account of the effort spent on it."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.header import Header
from jpegmend.repair.exact.channel import CELL, Channel, Edit
from jpegmend.repair.exact.layout import SCRATCH_ENTRIES, scan_layout
from jpegmend.repair.exact.model import adapt, new_blocks, new_model
from jpegmend.repair.exact.prior import Prior
from jpegmend.repair.exact.trials import TRIAL_CELLS, find_footing, try_changes
from jpegmend.repair.exact.walk import CELL_BITS, NO_SCRATCH, STATE, Limits, Scan, walk

Scores = NDArray[np.float64]

# Effort is counted in cells walked; these are the equivalents of fixed costs.
_EFFORT_PER_CALL = 30
_EFFORT_PER_CANDIDATE = 0.2
_EFFORT_PER_FOOTING = 400

_FOOTING_LIMITS = Limits(np.full(TRIAL_CELLS + 2, -np.inf), 60.0)


class Cursor:
    """Decodes a scan under one set of edits at a time, and redoes only what a change touches."""

    def __init__(
        self, channel: Channel, header: Header, start: int, end: int, prior: Prior
    ) -> None:
        """The scan begins at byte `start` of the channel's file, and its image ends by `end`."""
        layout = scan_layout(header, end)
        self.channel = channel
        self.first_cell = start // CELL
        self.last_cell = end // CELL + 2
        self.effort = 0.0
        blocks = new_blocks(layout.ring + SCRATCH_ENTRIES)
        self.scan = Scan(channel.data, layout, new_model(header, prior), blocks)
        self.trail = np.zeros(self.last_cell + TRIAL_CELLS + 4, STATE)
        self.trail["position"][self.first_cell] = 8 * start
        self.trail["placed"][self.first_cell] = True
        self.scores: Scores = self.trail["score"]
        self._prior = prior
        self._adapted_at = np.zeros(len(prior.probabilities), np.float32)
        self._trial_trail = np.zeros(TRIAL_CELLS + 2, STATE)
        self._edits: frozenset[Edit] = frozenset()
        self._known = self.first_cell  # the trail is right up to this cell

    def load(self, edits: tuple[Edit, ...], cell: int) -> None:
        """Switch to `edits`, and decode up to `cell`."""
        for edit in self._edits.symmetric_difference(edits):
            self.channel.toggle(edit)
            self._known = min(self._known, edit.cell)
        self._edits = frozenset(edits)
        if self._known < cell:
            self.walk(self._known, cell)

    def keep_edits(self) -> None:
        """Make the loaded edits part of the file."""
        self._edits = frozenset()

    def walk(
        self, first: int, last: int, bar: Scores | None = None, learn: bool = False
    ) -> tuple[int, int]:
        """Returns the reason for stopping, and the cell reached."""
        limits = Limits(np.full(last + 1 - first, -np.inf) if bar is None else bar, np.inf)
        trail = self.trail[first : last + 2]
        reason, steps = walk(self.scan, trail, first, limits, NO_SCRATCH, learn)
        self._known = first + steps
        self.effort += steps + _EFFORT_PER_CALL
        return reason, self._known

    def adapt(self) -> None:
        """Take in what walks have learnt, after which earlier scores no longer compare."""
        adapt(self.scan.model, self._prior.probabilities, self._adapted_at)

    def try_changes(self, cell: int, changes: NDArray[np.uint8], limits: Limits) -> Scores:
        """Each change's score after each of the next TRIAL_CELLS cells."""
        scores = np.empty((len(changes), TRIAL_CELLS))
        self._trial_trail[0] = self.trail[cell]
        bits = try_changes(self.scan, self._trial_trail, cell, changes, limits, scores)
        self.effort += bits / CELL_BITS + _EFFORT_PER_CANDIDATE * len(changes) + _EFFORT_PER_CALL
        return scores

    def resume_after(self, fault: int) -> int | None:
        """The next cell from which the scan decodes again, at an unknown place and level."""
        found = self.trail[fault : fault + 1].copy()
        cell = fault + 1
        while cell < self.last_cell - 2:
            self.effort += _EFFORT_PER_FOOTING
            if find_footing(self.scan, self._trial_trail, cell, _FOOTING_LIMITS, found):
                self.trail[cell] = found[0]
                self._known = cell
                return cell
            cell += 1 + (cell - fault) // 4  # a long hole takes few probes
        return None
