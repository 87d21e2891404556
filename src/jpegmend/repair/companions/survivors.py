"""What is left of a picture's first component, at any power-of-two reduction."""

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.dct import BASIS
from jpegmend.jpeg.header import Header
from jpegmend.repair.conceal.backdrop import Floats
from jpegmend.repair.solution import Canvas
from jpegmend.repair.thresholds.companions import REGISTRATION

Mask = NDArray[np.bool_]

# By a cell's side in samples: the zigzag positions without which its mean is not known.
_NEEDED = {1: 28, 2: 10, 4: 3, 8: 1}
_BATCH = 1 << 14  # blocks


class Survivors:
    def __init__(self, header: Header, canvas: Canvas) -> None:
        frame, (_, across, down, _) = header.frame, header.frame.components[0]
        self.header, self.canvas, self._grid = header, canvas, frame.block_grid(0)
        self.size = (  # the height and width in samples
            frame.height * 8 * down / frame.mcu_height,
            frame.width * 8 * across / frame.mcu_width,
        )
        self._absent = canvas.absent.ravel()[self._grid]
        self._cells: dict[int, tuple[Floats, Mask]] = {}
        # A progressive file may have kept nothing but levels.
        counts = {side: np.count_nonzero(self._known(side)) for side in _NEEDED}
        self.finest = min(
            side for side, count in counts.items() if 2 * count > counts[8] or side == 8
        )

    def side_for(self, cells: float) -> int:
        """The smallest that gives no more than so many `cells` along the longer edge."""
        return max(1 << max(int(np.ceil(np.log2(max(self.size) / cells))), 0), self.finest)

    def cells(self, side: int) -> tuple[Floats, Mask]:
        """The means, less 128, of the whole squares of this `side`, and which of them are known."""
        if side not in self._cells:
            values, known = self._from_blocks(side) if side <= 8 else self._pooled(side // 8)
            rows, columns = (int(length // side) for length in self.size)
            self._cells[side] = values[:rows, :columns], known[:rows, :columns]
        return self._cells[side]

    def _known(self, side: int) -> Mask:
        return np.asarray(self._absent & np.uint64((1 << _NEEDED[side]) - 1) == 0)

    def _from_blocks(self, side: int) -> tuple[Floats, Mask]:
        count, (rows, columns) = 8 // side, self._grid.shape
        means = BASIS.reshape(64, count, side, count, side).mean(axis=(2, 4)).reshape(64, -1)
        matrix = (self.header.quantisation[0][:, None] * means).astype(np.float32)
        blocks, order = self.canvas.coefficients, self._grid.ravel()
        blocks = blocks.reshape(-1, blocks.shape[-1])  # levels alone will do for whole blocks
        used = 1 if side == 8 else 64
        parts = [
            blocks[order[at : at + _BATCH], :used] @ matrix[:used]
            for at in range(0, len(order), _BATCH)
        ]
        values = np.concatenate(parts).reshape(rows, columns, count, count).swapaxes(1, 2)
        known = self._known(side).repeat(count, axis=0).repeat(count, axis=1)
        return values.reshape(known.shape), known

    def _pooled(self, blocks: int) -> tuple[Floats, Mask]:
        values, known = self.cells(8)
        rows, columns = (length // blocks for length in values.shape)
        sums, counts = (
            one[: rows * blocks, : columns * blocks]
            .reshape(rows, blocks, columns, blocks)
            .sum(axis=(1, 3), dtype=np.float32)
            for one in (values * known, known)
        )
        return sums / np.maximum(counts, 1), counts > REGISTRATION.known_share * blocks**2
