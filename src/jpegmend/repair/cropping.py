"""Lossless crops: a person's own, and that of a top or bottom of which nothing survives."""

import numpy as np

from jpegmend.jpeg.assemble import resized
from jpegmend.repair.edits import EditError, Setting
from jpegmend.repair.faults import Fault
from jpegmend.repair.judgement import add_faults
from jpegmend.repair.rebuilt import Rebuilt
from jpegmend.report import Crop, Report, decode_block_map, encode_block_map


def surviving_rows(rebuilt: Rebuilt) -> Setting | None:
    """From the first to the last row of MCUs that holds a surviving block, unless that is all."""
    frame = rebuilt.header.frame
    rows = np.flatnonzero(~rebuilt.lost.reshape(frame.mcu_rows, -1).all(axis=1))
    top, bottom = int(rows[0]) * frame.mcu_height, int(rows[-1] + 1) * frame.mcu_height
    if top == 0 and bottom >= frame.height:
        return None
    return Setting(0, (0, top, frame.width, min(bottom, frame.height)))


def cropped(rebuilt: Rebuilt, edit: Setting) -> Rebuilt:
    """Without loss: whole MCUs are kept as they are. Raises EditError."""
    frame, (left, top, right, bottom) = rebuilt.header.frame, edit.values
    if right > frame.width or bottom > frame.height:
        raise EditError(edit.number, f"its box leaves the {frame.width}×{frame.height} picture")
    if left % frame.mcu_width or top % frame.mcu_height:
        grid = f"{frame.mcu_width}×{frame.mcu_height}"
        raise EditError(edit.number, f"left and top must lie on the grid of {grid} pixel MCUs")
    rows = np.arange(top // frame.mcu_height, -(-bottom // frame.mcu_height))
    columns = np.arange(left // frame.mcu_width, -(-right // frame.mcu_width))
    mcus = (rows[:, None] * frame.mcu_columns + columns).ravel()
    return rebuilt._replace(
        header=resized(rebuilt.header, (right - left, bottom - top)),
        coefficients=rebuilt.coefficients[mcus],
        lost=rebuilt.lost[mcus],
        estimated=rebuilt.estimated[mcus],
        adjusted=rebuilt.adjusted[mcus],
    )


def with_crop(report: Report, crop: Setting) -> Report:
    """`report` is about the whole picture, and its status stays: a crop brings nothing back."""
    left, top, right, bottom = crop.values
    whole = f"{report['width']}×{report['height']}"
    fault = Fault("cropped", f"cropped from {whole} to {right - left}×{bottom - top}")
    report["width"], report["height"] = right - left, bottom - top
    report["crop"] = Crop(box=list(crop.values), estimated_blocks=report["estimated_blocks"])
    cells = np.s_[top // 8 : -(-bottom // 8), left // 8 : -(-right // 8)]
    for name in ("estimated_blocks", "adjusted_blocks"):
        report[name] = encode_block_map(decode_block_map(report[name])[cells])
    report["message"] += f"; {fault.message}"
    add_faults(report, [fault])
    return report
