"""Registering a preview with the picture: its turn, its black bars and its box."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.frame import Frame
from jpegmend.repair.conceal.framing import Framing, cell_means, turned
from jpegmend.repair.thresholds.conceal import GUIDE

_MOST_ROUNDS = 4
_USUAL_SIDE = 160  # of a thumbnail
# Moves of a box's top, left, bottom and right. Only the last one is sideways.
_MOVES = np.array([[1, 0, 1, 0], [-1, 0, 1, 0], [0, -1, 0, 1], [0, 1, 0, 1]])
_PROBE = 0.25  # of a cell: the move by which slopes are measured


class Comparison:
    """The picture's detail at a small size, to hold previews against."""

    def __init__(
        self,
        frame: Frame,
        means: NDArray[np.floating],
        known: NDArray[np.bool_],
        preview: NDArray[np.float32],
    ) -> None:
        self.frame, self.preview = frame, preview
        # Cells span a few of the preview's pixels, below which it holds little but noise.
        side = max(frame.width, frame.height) / min(max(preview.shape) / 2.5, GUIDE.cells_across)
        down = max(min(round(side / frame.mcu_height), frame.mcu_rows), 1)
        across = max(min(round(side / frame.mcu_width), frame.mcu_columns), 1)
        rows, columns = frame.mcu_rows // down, frame.mcu_columns // across
        self.pool = (down, across)

        def pooled(values: NDArray[np.floating]) -> NDArray[np.floating]:
            grid = values.reshape(frame.mcu_rows, -1)[: rows * down, : columns * across]
            return grid.reshape(rows, down, columns, across).sum(axis=(1, 3))

        counts = pooled(known.astype(np.float32))
        cells = np.where(
            counts > 0.7 * down * across, pooled(means * known) / np.maximum(counts, 1), np.nan
        )
        self.cells = cells
        detail = _detail(cells)
        self.usable = ~np.isnan(detail)
        self.detail = detail[self.usable]

    def best_framing(self, start: Framing | None) -> tuple[Framing, float]:
        upright = list(self._framings(0))
        # With little or only flat picture left, only its level can speak against the preview.
        if len(self.detail) < GUIDE.few_cells or np.mean(self.detail**2) < 0.5:
            seen = self._seen(upright[0])
            gaps = np.abs(seen - self.cells)[~np.isnan(self.cells)]
            return upright[0], float(len(gaps) < GUIDE.few_cells or np.median(gaps) < 25)
        match, best = self._best_of([start] if start else upright[:1])
        if match < GUIDE.perfect_match:
            match, best = self._best_of([best, *upright], margin=0.01)
        if match < GUIDE.plain_match:
            others = [framing for turn in range(1, 8) for framing in self._framings(turn)]
            match, best = self._best_of(
                [best, *others], margin=0.05 + 3 / np.sqrt(len(self.detail))
            )
        if GUIDE.lowest_refined < match < GUIDE.perfect_match:
            # In a first fit, runs that are one MCU off would drag an exact preview along.
            moves = _MOVES if start or best.left else _MOVES[:-1]
            refined = self._refined(best, moves)
            is_better = refined[0] > match + GUIDE.worth_moving * (1 - match) + 1e-4
            if is_better and self._is_usual(refined[1]):
                match, best = refined
        return best, match

    def _refined(self, framing: Framing, moves: NDArray[np.int64]) -> tuple[float, Framing]:
        """The box that matches best near this one, by Gauss-Newton steps (Lucas-Kanade)."""
        probes = moves * _PROBE * (framing.right - framing.left) / self.cells.shape[1]
        seen = self._seen_detail(framing)
        for _ in range(_MOST_ROUNDS):
            slopes = [self._seen_detail(_moved(framing, probe)) - seen for probe in probes]
            gain, *steps = np.linalg.lstsq(np.stack([seen, *slopes], axis=1), self.detail)[0]
            move = (np.divide(steps, max(gain, 0.1)).clip(-1 / _PROBE, 1 / _PROBE)) @ probes
            after = self._seen_detail(moved := _moved(framing, move))
            before, now = (_correlation(detail, self.detail) for detail in (seen, after))
            if now > before:
                framing, seen = moved, after
            if now < before + GUIDE.worth_moving * (1 - before):
                break
        return _correlation(seen, self.detail), framing

    def _is_usual(self, framing: Framing) -> bool:
        """Cameras zoom both ways alike. A box that is only taller follows misplaced rows."""
        for usual in self._framings(framing.turn):
            zoom = (framing.right - framing.left) / (usual.right - usual.left)
            middle, half = (usual.bottom + usual.top) / 2, zoom * (usual.bottom - usual.top) / 2
            misses = abs(framing.top - middle + half), abs(framing.bottom - middle - half)
            if max(misses) <= GUIDE.furthest_edge * max(*self.preview.shape, _USUAL_SIDE):
                return True
        return False

    def _best_of(self, framings: list[Framing], margin: float = 0) -> tuple[float, Framing]:
        """The best framing and its match. The first stays unless it is beaten by `margin`."""
        scored = [
            (_correlation(self._seen_detail(framing), self.detail), framing)
            for framing in dict.fromkeys(framings)
        ]
        return max(scored) if max(scored)[0] > scored[0][0] + margin else scored[0]

    def _seen(self, framing: Framing) -> NDArray[np.float32]:
        seen = cell_means(turned(self.preview, framing.turn), framing, self.frame, self.pool)
        return seen[: self.cells.shape[0], : self.cells.shape[1]]

    def _seen_detail(self, framing: Framing) -> NDArray[np.floating]:
        return _detail(self._seen(framing))[self.usable]

    def _framings(self, turn: int) -> Iterator[Framing]:
        """Likeliest first: between black bars, centred, stretched, or with its sides cut off."""
        plane = turned(self.preview, turn)
        height, width = plane.shape
        centred = self._centred(turn, min(height / self.frame.height, width / self.frame.width))
        down, across = centred.top, centred.left
        whole = Framing(turn, 0, 0, height, width)
        rows, columns = (np.flatnonzero(plane.mean(axis=axis) > 20 - 128) for axis in (1, 0))
        if max(down, across) < 1 or len(rows) == 0 or len(columns) == 0:
            yield whole
            return
        lit = (
            whole._replace(top=rows[0], bottom=rows[-1] + 1)
            if down > across
            else whole._replace(left=columns[0], right=columns[-1] + 1)
        )
        is_barred = lit.top + lit.left > (down + across) / 2
        yield from (centred, lit, whole) if is_barred else (whole, lit, centred)
        scale = max(height / self.frame.height, width / self.frame.width)
        yield self._centred(turn, scale)

    def _centred(self, turn: int, scale: float) -> Framing:
        height, width = turned(self.preview, turn).shape
        top, left = (height - scale * self.frame.height) / 2, (width - scale * self.frame.width) / 2
        return Framing(turn, top, left, height - top, width - left)


def _moved(framing: Framing, move: NDArray[np.floating]) -> Framing:
    return Framing(framing.turn, *np.add(framing[1:], move).tolist())


def _correlation(seen: NDArray[np.floating], detail: NDArray[np.floating]) -> float:
    return float(seen @ detail / (np.linalg.norm(seen) * np.linalg.norm(detail) + 1e-6))


def _detail(cells: NDArray[np.floating]) -> NDArray[np.floating]:
    """Differences between neighbours, compressed so that a few strong edges don't decide alone."""
    steps = np.concatenate([np.diff(cells, axis=0).ravel(), np.diff(cells, axis=1).ravel()])
    return 12 * np.arcsinh(steps / 12)
