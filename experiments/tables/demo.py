"""Damage a photograph as the paper does, and draw what each stage makes of it."""

import argparse
import io
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from skimage import data as photographs

from jpegmend.batch.pictures import open_as_viewer
from jpegmend.files import write_atomically
from jpegmend.jpeg.corrupt import corrupt
from jpegmend.pipeline import restore
from jpegmend.storage.ciphers import DEFAULT_CIPHER, SectorCipher
from jpegmend.training.metrics import score

CREDIT = "Photograph: Rachel Michetti, CC0, from scikit-image"
# Above the paper's 1e-5, so that this small file gets about as many flips as a 2K one does.
BER = 3e-5

_KEY = bytes(range(16))
_LABELS = {
    "robust": "Robust decoder",
    "sca": "SCA",
    "gca": "SCA + GCA",
    "guided": "Guided repair, no key",
    "exact": "Exact recovery, with the key",
}
_MARGIN = 8
_LINE_HEIGHT = 32


class Panel(NamedTuple):
    label: str
    picture: Image.Image


def make_panels(methods: list[str], seed: int, checkpoint: Path | None) -> tuple[list[Panel], int]:
    """The standard decoder, each method and the original; and the number of flipped bits."""
    intact = _encode(Image.fromarray(photographs.coffee()), "JPEG")
    original = Image.open(io.BytesIO(intact)).convert("RGB")
    thumbnail = original.copy()
    thumbnail.thumbnail((160, 160), Image.Resampling.BICUBIC)
    damaged = corrupt(intact, seed=seed, ber=BER, cipher=SectorCipher(DEFAULT_CIPHER, _KEY))

    def scored(label: str, picture: Image.Image) -> Panel:
        psnr = score(np.array(picture), np.array(original)).psnr
        return Panel(f"{label}: {psnr:.1f} dB", picture)

    shown = open_as_viewer(damaged.data, original.width * original.height, max(original.size))
    refused = Panel("Standard decoder: refuses the file", Image.new("RGB", original.size, "grey"))
    panels = [scored("Standard decoder", shown) if shown else refused]
    for method in methods:
        restored = restore(
            damaged.data,
            method=method,
            thumbnail=np.asarray(thumbnail),
            key=_KEY if method == "exact" else None,
            checkpoint=checkpoint if method == "gca" else None,
        )
        label, picture = _LABELS[method], Image.fromarray(restored.pixels)
        identical = Panel(f"{label}: identical file", picture)
        panels.append(identical if restored.jpeg == intact else scored(label, picture))
    return [*panels, Panel("Original", original)], len(damaged.flips)


def draw(panels: list[Panel], footer: str) -> Image.Image:
    rows = 1 if len(panels) <= 3 else 2
    columns = -(-len(panels) // rows)
    width, height = panels[0].picture.width + _MARGIN, panels[0].picture.height + _LINE_HEIGHT
    sheet = Image.new("RGB", (columns * width + _MARGIN, rows * height + _LINE_HEIGHT), "white")
    pen = ImageDraw.Draw(sheet)
    for index, (label, picture) in enumerate(panels):
        left, top = _MARGIN + index % columns * width, index // columns * height
        pen.text((left, top + _LINE_HEIGHT // 2), label, "black", ImageFont.load_default(20), "lm")
        sheet.paste(picture, (left, top + _LINE_HEIGHT))
    footer_place = (_MARGIN, sheet.height - _LINE_HEIGHT // 2)
    pen.text(footer_place, footer, "dimgrey", ImageFont.load_default(15), "lm")
    return sheet


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m jpegmend.experiments.tables.demo", description=__doc__
    )
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/demo.png"))
    parser.add_argument("--checkpoint", type=Path, help="a GCA checkpoint, which adds a panel")
    parser.add_argument("--seed", type=int, default=0, help="of the damage")
    parser.add_argument(
        "--before-after", action="store_true", help="only the damaged and the repaired"
    )
    arguments = parser.parse_args(argv)
    file_format = {".png": "PNG", ".jpg": "JPEG"}.get(arguments.output.suffix.lower())
    if file_format is None:
        parser.error("the output's name must end in .png or .jpg")
    methods = [name for name in _LABELS if name != "gca" or arguments.checkpoint]
    try:
        panels, flips = make_panels(
            ["guided"] if arguments.before_after else methods, arguments.seed, arguments.checkpoint
        )
        footer = f"{flips} bits flipped on an encrypted disk; a 160-pixel thumbnail kept. {CREDIT}."
        sheet = draw(panels[:2] if arguments.before_after else panels, footer)
        write_atomically(arguments.output, _encode(sheet, file_format, quality=88))
    except (OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")
    print(*(panel.label for panel in panels[:-1]), f"Wrote {arguments.output}", sep="\n")


def _encode(picture: Image.Image, file_format: str, quality: int = 75) -> bytes:
    stream = io.BytesIO()
    picture.save(stream, file_format, quality=quality)
    return stream.getvalue()


if __name__ == "__main__":
    main()
