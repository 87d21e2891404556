"""Guided repair of one sequential scan under a sound header."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.bitstream import image_end
from jpegmend.jpeg.header import Header
from jpegmend.repair.faults import NOTHING_KNOWN, Fault, KnownDamage
from jpegmend.repair.guided.anchor import anchor_levels
from jpegmend.repair.guided.arrangement import ABSOLUTE
from jpegmend.repair.guided.canvas import WHOLE, paint
from jpegmend.repair.guided.doubts import find_doubts
from jpegmend.repair.guided.ends import UNCLEAR, settle_ends
from jpegmend.repair.guided.fill import fill_blocks
from jpegmend.repair.guided.junctions import are_garbled
from jpegmend.repair.guided.reading import RuleBrokenError, read_stream
from jpegmend.repair.guided.solution import Solution, Solver
from jpegmend.repair.guided.stream import DAMAGED, Stream
from jpegmend.repair.miniature import Miniature
from jpegmend.repair.model.screening import Screening, screen
from jpegmend.repair.model.walk import UNKNOWN
from jpegmend.repair.rebuilt import Damage, Rebuilt
from jpegmend.report import merge_spans
from jpegmend.storage.damage import Span

_FEWEST_PROVING_BYTES = 512  # of a scan that keep the rules, and so vouch for its header


class SingleScan:
    """Unless it `starts_at_top`, the scan's beginning is gone and its data starts at any bit."""

    def __init__(
        self,
        data: bytes,
        header: Header,
        starts_at_top: bool = True,
        unsolved: Sequence[int] = (),
        screening: Screening | None = None,
        known: KnownDamage = NOTHING_KNOWN,
    ) -> None:
        """See `Solver` for `unsolved`. Pass the `screening` if that has been done already."""
        self._data, self._header, self._starts_at_top = data, header, starts_at_top
        self._screening = screening = screening or screen(data, header)
        self._known = known
        self._stream: Stream | None = None
        self._scan, self._is_sound = screening.scan, starts_at_top and screening.sound
        self._is_suspect, self._unsolved = screening.suspect or bool(unsolved), unsolved

    @cached_property
    def missing_mcus(self) -> int | None:
        """None unless cuts and dead runs alone break rules, and much is left to show that."""
        try:
            self._stream = stream = self._read(gives_up=True)
        except RuleBrokenError:
            return None
        frame, kept = self._header.frame, [s for s in stream.stretches if s.verdict != DAMAGED]
        bits = sum(stream.notes["end"][s.end - 1] - stream.notes["start"][s.first] for s in kept)
        missing = frame.mcu_count - len(stream.notes) // frame.blocks_per_mcu
        return missing if bits >= 8 * _FEWEST_PROVING_BYTES else None

    @cached_property
    def damaged(self) -> bool:
        if not self._is_sound or not self._scan.closed:
            return True
        return self._is_suspect and bool(self._solver.unguided.broken.any())

    def damage(self) -> Damage:
        """Of a scan that is not `damaged`, only what is in doubt."""
        return self._damage

    @cached_property
    def _damage(self) -> Damage:
        if self._is_sound and not self._is_suspect:
            return Damage([], self._scan.closed)
        stream, solution = self._solver.stream, self._solver.unguided
        if not self.damaged:
            return Damage([], True, find_doubts(stream, solution))
        garbled = are_garbled(stream, solution.junctions[solution.broken])
        spans = self._spans(solution, self._bits(solution))
        explained = bool(spans) and not solution.outlook.flips and self._are_explained(spans)
        return Damage(spans, self._scan.closed, (), garbled, explained)

    def _are_explained(self, spans: list[Span]) -> bool:
        dead = [*self._solver.stream.dead, *self._solver.stream.blanks]
        dead += [] if self._scan.closed else [(self._scan.end, self._scan.end)]
        return all(any(a <= end and start <= b for a, b in dead) for start, end in spans)

    def rebuild(self, previews: Iterable[Miniature]) -> Rebuilt:
        header, stream, solution = self._header, self._solver.stream, self._solver.guided(previews)
        arrangement = solution.arrangement
        canvas = paint(stream, arrangement, solution.levels)
        bits = settle_ends(stream, arrangement.pieces, canvas, self._clear_ends(solution))
        shape = header.frame.mcu_count, header.frame.blocks_per_mcu
        coefficients, known = canvas.coefficients.reshape(*shape, 64), canvas.known.reshape(shape)
        lost = known != WHOLE
        faults = find_doubts(stream, solution)
        if not self._starts_at_top and solution.preview is None and not header.restart_interval:
            anchor_levels(header, coefficients, lost)
            cause, remedy = (
                "overall brightness and tint are lost",
                "estimated from the picture's range",
            )
            faults = [Fault(cause, remedy, "repaired", doubtful=True)]
        fill_blocks(header, coefficients, known, solution.guide)
        estimated = ~canvas.vouched.reshape(shape)
        adjusted = (arrangement.groups != ABSOLUTE).reshape(shape) & ~estimated
        damage = Damage(self._spans(solution, bits), self._scan.closed, faults)
        end = image_end(self._data, self._scan)
        return Rebuilt(
            header, coefficients, lost, estimated, adjusted, damage, solution.preview, end
        )

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self._stream or self._read(), unsolved=self._unsolved)

    def _read(self, gives_up: bool = False) -> Stream:
        scan = self._data, self._header, self._screening, self._starts_at_top, self._known
        return read_stream(*scan, doubted=bool(self._unsolved), gives_up=gives_up)

    def _bits(self, solution: Solution) -> NDArray[np.int64]:
        """Where each piece starts and ends in the file."""
        notes, pieces = self._solver.stream.notes, solution.arrangement.pieces
        return np.stack([notes["start"][pieces["first"]], notes["end"][pieces["end"] - 1]], axis=1)

    def _clear_ends(self, solution: Solution) -> NDArray[np.int64]:
        """Those of `_bits` that the bytes leave no doubt about, and UNCLEAR for the others."""
        stream, pieces, bits = (
            self._solver.stream,
            solution.arrangement.pieces,
            self._bits(solution),
        )
        is_guess = stream.notes["interval"][pieces["first"]] == UNKNOWN
        bits[solution.broken[pieces["junction"]] & is_guess, 0] = UNCLEAR
        cuts = {one.end: 8 * one.cut for one in stream.stretches if one.cut is not None}
        bits[:, 1] = [cuts.get(end, UNCLEAR) for end in pieces["end"].tolist()]
        return bits

    def _spans(self, solution: Solution, bits: NDArray[np.int64]) -> list[Span]:
        """What lies between the pieces."""
        scan, pieces = self._scan, solution.arrangement.pieces
        starts = np.append(scan.start, bits[:, 1] // 8)
        ends = np.append(np.minimum(bits[:, 0] // 8 + 1, scan.end), scan.end)
        lengths = pieces["end"] - pieces["first"]
        stream, count = self._solver.stream, len(solution.arrangement.sources)
        is_whole = len(pieces) and (pieces["place"] + lengths)[-1] == count
        is_whole = is_whole and pieces["end"][-1] == len(stream.notes)
        is_whole = is_whole and (stream.finished or stream.stretches[-1].verdict != DAMAGED)
        is_damage = np.append(solution.broken[pieces["junction"]], not is_whole)
        spans = zip(
            np.minimum(starts, ends)[is_damage].tolist(), ends[is_damage].tolist(), strict=True
        )
        strays = [(at, at + 1) for at in scan.file_offsets(scan.strays).tolist()]
        found = merge_spans([*spans, *strays])
        # A rule may be broken at no place that the lenient reading minds.
        is_unplaced = not found and not self._is_sound and scan.closed
        return [(scan.start, scan.end)] if is_unplaced else found
