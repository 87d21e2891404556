"""Captioned pictures in a grid, each above an enlarged crop of one place."""

from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import uniform_filter

from jpegmend.jpeg.pictures import Picture

PANEL_WIDTH, GAP = 400, 8
FONT_SIZE, CAPTION_HEIGHT = 14, 44  # two lines
ENLARGEMENT = 4  # of a crop, against its panel
MARK = "#e69f00"
Box = tuple[int, int, int, int]  # left, top, right, bottom


class Panel(NamedTuple):
    label: str
    verdict: str
    picture: Picture | None  # None if the method refused the file, or has not run


def busiest_box(truth: Picture) -> Box:
    """Where the picture has the most fine detail, which is what a thumbnail lacks."""
    grey = truth.mean(axis=2, dtype=np.float32)
    height, width = (max(side // ENLARGEMENT, 1) for side in grey.shape)
    height = min(height, max(2 * width // 3, 1))
    detail = uniform_filter(np.abs(grey - uniform_filter(grey, 5)), (height, width))
    rows, columns = grey.shape[0] - height + 1, grey.shape[1] - width + 1
    inside = detail[height // 2 :, width // 2 :][:rows, :columns]
    top, left = divmod(int(inside.argmax()), columns)
    return left, top, left + width, top + height


def draw_sheet(panels: list[Panel], truth: Picture, columns: int) -> Image.Image:
    """Every panel's picture has the size of `truth`."""
    from matplotlib.font_manager import findfont  # Pillow's own font lacks most letters

    font, box = ImageFont.truetype(findfont("DejaVu Sans"), FONT_SIZE), busiest_box(truth)
    whole = _fitted(truth.shape[1], truth.shape[0])
    crop = _fitted(box[2] - box[0], box[3] - box[1])
    height = CAPTION_HEIGHT + whole[1] + GAP // 2 + crop[1] + GAP
    rows = -(-len(panels) // columns)
    sheet = Image.new("RGB", (columns * (PANEL_WIDTH + GAP) + GAP, rows * height), "white")
    for index, (label, verdict, picture) in enumerate(panels):
        cell = Image.new("RGB", (PANEL_WIDTH, height), "white")  # which also cuts a long label off
        pen = ImageDraw.Draw(cell)
        pen.text((0, 6), " ".join(label.split()), "black", font)
        pen.text((0, 6 + FONT_SIZE + 4), verdict, "dimgrey", font)
        if picture is None:
            pen.rectangle((0, CAPTION_HEIGHT, PANEL_WIDTH, height - GAP - 1), "gainsboro")
        else:
            image = Image.fromarray(picture)
            small = image.resize(whole, Image.Resampling.BICUBIC)
            outline = [edge * whole[0] / image.width for edge in box]
            ImageDraw.Draw(small).rectangle(outline, outline=MARK, width=2)
            cell.paste(small, (0, CAPTION_HEIGHT))
            enlarged = image.crop(box).resize(crop, Image.Resampling.NEAREST)
            cell.paste(enlarged, (0, CAPTION_HEIGHT + whole[1] + GAP // 2))
        row, column = divmod(index, columns)
        sheet.paste(cell, (GAP + column * (PANEL_WIDTH + GAP), row * height))
    return sheet


def _fitted(width: int, height: int) -> tuple[int, int]:
    return PANEL_WIDTH, max(round(PANEL_WIDTH * height / width), 1)
