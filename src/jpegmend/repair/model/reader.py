"""How much likelier a scan's bytes are as a picture than as random bytes, 16 at a time."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.entropy import scan_coding
from jpegmend.jpeg.header import Header
from jpegmend.repair.model.coefficients import adapt, new_blocks, new_model
from jpegmend.repair.model.grid import SCRATCH_ENTRIES, scan_grid
from jpegmend.repair.model.prior import Prior, trained_prior
from jpegmend.repair.model.trials import try_walks
from jpegmend.repair.model.walk import CIPHER_BLOCK_BITS, NOTE, STATE, UNKNOWN, Limits, Walker
from jpegmend.repair.thresholds.model import READER

CIPHER_BLOCK = CIPHER_BLOCK_BITS // 8  # bytes
TRIAL_CIPHER_BLOCKS = 6

Scores = NDArray[np.float64]

_SPARE_CIPHER_BLOCKS = 6
_NO_CHANGES = np.empty((1, 0), np.uint8)
_NO_SCORES = np.empty((1, 0))
_START_OFFSETS = 24  # bits; parses that start further apart have mostly merged by then


def working_copy(data: bytes) -> NDArray[np.uint8]:
    """A file as a `Reader` takes it. Change it at will, and walk again from the first change."""
    return np.frombuffer(data + b"\xff" * (_SPARE_CIPHER_BLOCKS * CIPHER_BLOCK), np.uint8).copy()


class Reader:
    """Decodes a sequential scan under the model. Cipher blocks count from the file's start.

    `scores[cipher_block]` is the LLR in bits up to that cipher block, as far as the last walk got.
    A walk can start again at any of the last few hundred cipher blocks that the one before it
    reached.
    """

    def __init__(
        self,
        header: Header,
        data: NDArray[np.uint8],
        start: int,
        end: int,
        *,
        lenient: bool = False,
        noted_blocks: int = 0,
        prior: Prior | None = None,
    ) -> None:
        """The scan begins at byte `start` of the working copy `data`, and ends by `end`."""
        self.grid = scan_grid(header, end, lenient)
        self.model = new_model(header, prior)
        self.notes = np.zeros(noted_blocks, NOTE)
        self.coefficients = np.zeros((noted_blocks, 64), np.int16)
        self.first_cipher_block, self.last_cipher_block = (
            start // CIPHER_BLOCK,
            end // CIPHER_BLOCK + 2,
        )
        self.trail = np.zeros(self.last_cipher_block + TRIAL_CIPHER_BLOCKS + 4, STATE)
        self.trail["position"][self.first_cipher_block] = 8 * start
        self.trail["placed"][self.first_cipher_block] = True
        self.scores: Scores = self.trail["score"]
        self.bits_tried = 0
        self._probabilities = (prior or trained_prior()).probabilities
        blocks = new_blocks(self.grid.ring + SCRATCH_ENTRIES)
        lookup = scan_coding(header).lookup
        self._walker = Walker(
            data, lookup, self.grid, self.model, blocks, self.notes, self.coefficients
        )

    def walk(
        self,
        first: int,
        last: int,
        bar: Scores | None = None,
        *,
        fall: float = np.inf,
        learn: float = 0.0,
    ) -> tuple[int, int]:
        """Returns the reason for stopping, and the cipher block reached. See `Limits`."""
        limits = Limits(np.full(last + 1 - first, -np.inf) if bar is None else bar, fall)
        trail = self.trail[first : last + 2]
        reason, steps, _ = try_walks(
            self._walker, trail[:1], _NO_CHANGES, trail, first, limits, float(learn), _NO_SCORES
        )
        return reason, first + steps

    def adapt(self) -> None:
        """Take in what walks have learnt, after which earlier scores no longer compare."""
        adapt(self.model, self._probabilities)

    def learn_from(self, other: "Reader") -> None:
        """Start from what another reader of the same scan has learnt."""
        for name in ("logs", "counts", "adapted_at"):
            self.model[name] = other.model[name]

    def try_changes(self, cipher_block: int, changes: NDArray[np.uint8], limits: Limits) -> Scores:
        """Each change's score after each of the next TRIAL_CIPHER_BLOCKS cipher blocks.

        A change is an exclusive or on the bytes from the cipher block's start on.
        """
        return self._try(
            self.trail[cipher_block : cipher_block + 1],
            changes,
            cipher_block,
            limits,
            TRIAL_CIPHER_BLOCKS,
        )

    def try_starts(
        self,
        cipher_block: int,
        starts: NDArray[np.void],
        fall: float,
        cipher_blocks: int = TRIAL_CIPHER_BLOCKS,
    ) -> Scores:
        """The score of each state in `starts` after each of so many cipher blocks."""
        return self._try(
            starts,
            _NO_CHANGES,
            cipher_block,
            Limits(np.full(cipher_blocks + 2, -np.inf), fall),
            cipher_blocks,
        )

    def meets_trail(self, start: NDArray[np.void], cipher_block: int, last: int) -> bool:
        """Whether a reading from `start` has become the trail's own by cipher block `last`."""
        trail, limits = (
            np.zeros(last - cipher_block + 2, STATE),
            Limits(np.full(last - cipher_block + 2, -np.inf), np.inf),
        )
        try_walks(
            self._walker, start, _NO_CHANGES, trail, cipher_block, limits, 0.0, np.empty((1, 1))
        )
        own, other = self.trail[last], trail[-2]
        is_in_phase = (own["block"] - other["block"]) % self.grid.per_mcu == 0
        return bool(is_in_phase and own["position"] == other["position"] and own["k"] == other["k"])

    def fresh_starts(self, positions: NDArray[np.int64], after_block: int) -> NDArray[np.void]:
        """A state for each bit position and slot of the MCU, at an unknown place and level."""
        per_mcu = self.grid.per_mcu
        starts = np.zeros((len(positions), per_mcu), STATE)
        starts["position"], starts["restart"] = positions[:, None], UNKNOWN
        blocks = (after_block // per_mcu + 1) * per_mcu + np.arange(per_mcu)
        starts["block"] = starts["origin"] = starts["floor"] = blocks
        return starts.ravel()

    def resynchronise(self, cipher_block: int, after_block: int) -> bool:
        """After a gap: put the start there that decodes best into the trail, if any does."""
        starts = self.fresh_starts(
            CIPHER_BLOCK_BITS * cipher_block + np.arange(_START_OFFSETS), after_block
        )
        llrs = self.try_starts(cipher_block, starts, READER.resync_fall)[:, -1]
        if llrs.max() > 0:
            self.trail[cipher_block] = starts[llrs.argmax()]
        return bool(llrs.max() > 0)

    def _try(
        self,
        starts: NDArray[np.void],
        changes: NDArray[np.uint8],
        cipher_block: int,
        limits: Limits,
        cipher_blocks: int,
    ) -> Scores:
        scores = np.empty((max(len(starts), len(changes)), cipher_blocks))
        trail = np.zeros(cipher_blocks + 2, STATE)
        self.bits_tried += try_walks(
            self._walker, starts, changes, trail, cipher_block, limits, 0.0, scores
        )[2]
        return scores
