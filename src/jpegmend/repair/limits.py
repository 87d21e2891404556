"""Keeping the work in proportion to the file."""

from dataclasses import replace

from jpegmend.jpeg.errors import LimitError
from jpegmend.jpeg.frame import Frame
from jpegmend.jpeg.header import Header
from jpegmend.repair.edits import EditError, Setting

_FREE_BLOCKS = 1 << 17  # 5.6 megapixels at 4:2:0


def check_pixels(frame: Frame, max_pixels: int) -> None:
    if frame.width * frame.height > max_pixels:
        raise LimitError(
            f"{frame.width}×{frame.height} pixels are over the limit of {max_pixels:,}"
        )


def check_size_edit(edit: Setting | None, max_pixels: int, file_bytes: int) -> None:
    if edit is None:
        return
    width, height = edit.values
    if width * height > max_pixels:
        raise EditError(edit.number, f"its size is over the limit of {max_pixels:,} pixels")
    if width * height // 64 > _FREE_BLOCKS + 8 * file_bytes:
        raise EditError(edit.number, too_short_message(Frame(width, height, ())))


def is_too_short(frame: Frame, file_bytes: int) -> bool:
    """No intact file is: a block takes two bits at least, and one in a progressive file."""
    return frame.mcu_count * frame.blocks_per_mcu > _most_blocks(frame, file_bytes)


def too_short_message(frame: Frame) -> str:
    return f"the file is far too short for {frame.width}×{frame.height} pixels"


def top_rows(header: Header, mcu_count: int) -> Header | None:
    """The header of the whole rows that `mcu_count` MCUs fill, if they fill any."""
    frame = header.frame
    height = min(mcu_count // frame.mcu_columns * frame.mcu_height, frame.height)
    return replace(header, frame=replace(frame, height=height)) if height else None


def _most_blocks(frame: Frame, file_bytes: int) -> int:
    return _FREE_BLOCKS + file_bytes * (8 if frame.progressive else 4)
