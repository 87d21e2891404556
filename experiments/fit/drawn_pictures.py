"""Pictures of the kinds that people own besides photographs, and the ways in which they are saved.

Their bars, frames, lines and lettering are the sound data that looks most like damage.
"""

import io
from collections.abc import Callable

import numpy as np
from PIL import Image, ImageDraw, ImageFile, ImageFilter, ImageOps
from scipy.ndimage import gaussian_filter

Colour = tuple[int, int, int]
Random = np.random.Generator

_QUALITIES = (30, 50, 60, 75, 75, 75, 80, 85, 85, 90, 90, 92, 95, 95, 97, 100)
_LETTERS = np.array(list("etaoinshrdlucmwfg EATOMN 0123456789:.,   "))


def cropped(photo: Image.Image, rng: Random, longest: int) -> Image.Image:
    """A part of the photo at some scale, at times with the sensor noise that it has lost."""
    size = np.array([longest, longest * rng.choice([1, 0.75, 2 / 3, 9 / 16])])
    size = rng.permutation(size) if rng.random() < 0.3 else size
    size = (size // 16 * 16 - rng.integers(0, 16, 2) * (rng.random() < 0.6)).astype(int)
    zoom = max(np.exp(rng.uniform(np.log(0.35), np.log(2))), *size / photo.size)
    span = np.minimum(size / zoom, photo.size)
    left, top = rng.random(2) * (photo.size - span)
    box = (left, top, min(left + span[0], photo.width), min(top + span[1], photo.height))
    part = photo.resize((int(size[0]), int(size[1])), Image.Resampling.LANCZOS, box)
    if rng.random() < (0.7 if zoom > 1 else 0.2):
        noise = rng.standard_normal((part.height, part.width, 3), np.float32) * 0.5
        noise += rng.standard_normal((part.height, part.width, 1), np.float32)
        blur = rng.uniform(0, 0.7)
        noise = rng.uniform(0.5, 4) * gaussian_filter(noise, (blur, blur, 0))
        part = Image.fromarray(np.clip(np.rint(part + noise), 0, 255).astype(np.uint8))
    return part


def letterboxed(picture: Image.Image, rng: Random) -> Image.Image:
    """Mostly with bars that end on the grid of blocks."""
    picture = picture.crop((0, 0, picture.width, picture.height // 16 * 16))
    first = _length(rng, 128)
    second = first if rng.random() < 0.7 else _length(rng, 128) * int(rng.integers(2))
    border = (0, first, 0, second) if rng.random() < 0.8 else (first, 0, second, 0)
    return ImageOps.expand(picture, border, _colour(rng))


def framed(picture: Image.Image, rng: Random) -> Image.Image:
    for _ in range(rng.integers(1, 3)):
        width = _length(rng, 48) if rng.random() < 0.5 else int(rng.integers(1, 5))
        picture = ImageOps.expand(picture, width, _colour(rng))
    return picture


def captioned(picture: Image.Image, rng: Random) -> Image.Image:
    """On a bar, on a box or straight on the picture, as caption tools and cameras stamp it."""
    height, paper = max(_length(rng, 112), 16), _colour(rng)
    style, at_top = rng.integers(3), rng.random() < 0.5
    if style == 0:
        picture = ImageOps.expand(picture, (0, height * at_top, 0, height * (not at_top)), paper)
    picture, top = picture.copy(), 0 if at_top else (picture.height - height) // 8 * 8
    draw, left = ImageDraw.Draw(picture), _length(rng, picture.width // 2) * int(style > 0)
    if style == 1:
        right = picture.width if rng.random() < 0.5 else left + _length(rng, picture.width)
        draw.rectangle((left, top, right - 1, top + height - 1), paper)
    size, ink = rng.uniform(8, max(0.7 * height, 9)), _ink(paper)
    words, outline = _words(rng, 28), int(style == 2) * int(rng.integers(3))
    draw.text(
        (left + 8, top + 2), words, ink, font_size=size, stroke_width=outline, stroke_fill=paper
    )
    return picture


def ruled_page(picture: Image.Image, rng: Random) -> Image.Image:
    """A form or a table, as a program draws it or as a scanner sees it."""
    page = Image.new("RGB", picture.size, "white" if rng.random() < 0.7 else _colour(rng))
    draw, ink = ImageDraw.Draw(page), _ink(page.getpixel((0, 0)))  # type: ignore[arg-type]
    line, column = max(_length(rng, 48), 12), max(_length(rng, 240), 40)
    for top in range(0, page.height, line):
        draw.line((0, top, page.width, top), ink, int(rng.integers(1, 4)))
        for left in range(int(rng.integers(2)) * int(rng.integers(40)), page.width, column):
            draw.line((left, top, left, top + line), ink, 1 + line % 2)
            draw.text((left + 4, top + 2), _words(rng, 10), ink, font_size=0.65 * line)
    if rng.random() < 0.3:
        page = page.rotate(rng.uniform(-1.5, 1.5), Image.Resampling.BICUBIC, fillcolor="white")
        page = page.filter(ImageFilter.GaussianBlur(rng.uniform(0.3, 1)))
    return page


def screen(picture: Image.Image, rng: Random) -> Image.Image:
    """Panels of flat colour with text, charts and small photos."""
    page = Image.new("RGB", picture.size, _colour(rng))
    draw = ImageDraw.Draw(page)
    for _ in range(rng.integers(3, 14)):
        left, top = (_length(rng, side) * int(rng.random() < 0.8) for side in page.size)
        width, height = (max(_length(rng, side), 8) for side in page.size)
        box, paper = (left, top, left + width - 1, top + height - 1), _colour(rng)
        match rng.integers(5):
            case 0:
                page.paste(picture.resize((width, height)), (left, top))
            case 1:
                draw.ellipse(box, paper, _colour(rng), int(rng.integers(4)))
            case 2:
                heights = rng.integers(top, top + height, 12).tolist()
                draw.line([(left + width * i / 11, y) for i, y in enumerate(heights)], paper, 2)
            case _:
                draw.rectangle(box, paper)
                text = "\n".join(_words(rng, 40) for _ in range(rng.integers(6)))
                draw.text((left + 5, top + 3), text, _ink(paper), font_size=rng.uniform(9, 22))
    return page


DECORATIONS: tuple[Callable[[Image.Image, Random], Image.Image], ...] = (
    letterboxed,
    framed,
    captioned,
    ruled_page,
    screen,
)


def saved(picture: Image.Image, rng: Random, **options: object) -> bytes:
    """As a sequential JPEG, with the settings of some camera or program."""
    settings: dict[str, object] = {"optimize": bool(rng.random() < 0.35)}
    if rng.random() < 0.8:
        settings["quality"] = int(rng.choice(_QUALITIES))
    else:  # cameras often use flatter tables than the standard's
        ramp = 1 + rng.uniform(0, 0.4) * np.add.outer(np.arange(8), np.arange(8)).ravel()
        steps = np.rint(ramp * rng.uniform(1, 5)).astype(int)
        settings["qtables"] = [steps.tolist(), (steps * 3 // 2).tolist()]
    if rng.random() < 0.12:
        settings["restart_marker_blocks"] = int(rng.choice([4, 8, 20, -(-picture.width // 16)]))
    space = rng.choice(["YCbCr", "L", "RGB", "CMYK"], p=[0.87, 0.05, 0.04, 0.04])
    if space == "YCbCr":
        settings["subsampling"] = int(rng.choice([0, 0, 1, 2, 2, 2]))
    elif space == "RGB":
        settings["keep_rgb"] = True
    else:
        picture = _with_black_ink(picture, rng) if space == "CMYK" else picture.convert("L")
    stream = io.BytesIO()
    # Pillow sizes its buffer for optimised files by MAXBLOCK, and noise at quality 100 outgrows it.
    ImageFile.MAXBLOCK = max(ImageFile.MAXBLOCK, 8 * picture.width * picture.height)
    picture.save(stream, "JPEG", **settings | options)
    return stream.getvalue()


def _with_black_ink(picture: Image.Image, rng: Random) -> Image.Image:
    inks = np.array(picture.convert("CMYK"))
    black = (inks[..., :3].min(axis=2) * rng.choice([0, 0.5, 0.9])).astype(np.uint8)
    inks[..., :3] -= black[..., None]
    inks[..., 3] = black
    return Image.frombytes("CMYK", picture.size, inks.tobytes())


def _length(rng: Random, longest: int) -> int:
    unit = int(rng.choice([16, 16, 8, 1]))
    return unit * int(rng.integers(1, max(longest // unit, 1) + 1))


def _colour(rng: Random) -> Colour:
    grey = int(rng.choice([0, 0, 255, 255, 16, 240, int(rng.integers(256))]))
    red, green, blue = rng.integers(0, 256, 3).tolist()
    return (grey, grey, grey) if rng.random() < 0.7 else (red, green, blue)


def _ink(paper: Colour) -> Colour:
    return (0, 0, 0) if sum(paper) > 384 else (255, 255, 255)


def _words(rng: Random, longest: int) -> str:
    return "".join(rng.choice(_LETTERS, rng.integers(2, longest)))
