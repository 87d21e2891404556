"""GCA behind a step that aligns the MCUs to the thumbnail. Ours, not the paper's."""

import torch
from torch import Tensor, nn

from jpegmend.nets.alignment import align
from jpegmend.nets.fusion import DetailBlock, LaplacianFusion
from jpegmend.nets.generator import Generator
from jpegmend.nets.network import USUAL_MCU, Inputs, Network
from jpegmend.nets.resampling import Size, per_pixel, pyramid, resized
from jpegmend.nets.wiring import RGB

HINT_GAIN = 4  # a hint is about that much fainter than the picture's detail
DETAIL_GAIN = 4
CORRECTION_GAIN = 0.1
THUMBNAIL_SIDE = 160


class GcaAligned(Network):
    """The aligned picture is nearly right, so the generator and the fusion only correct it.

    Both corrections start at zero. There is no instance norm, so tiles need no shared statistics.
    """

    surveys = aligns_mcus = True

    def __init__(
        self, *, width: int = 8, halvings: int = 2, fusion_width: int = 8, levels: int = 2
    ) -> None:
        super().__init__()
        self.generator = Generator(3 * RGB + 1, width, halvings, norm=False, outputs=RGB + 2)
        self.fusion = LaplacianFusion(fusion_width, levels)
        blocks = (block for block in self.fusion.blocks if isinstance(block, DetailBlock))
        for layer in (self.generator.head, *(block.last for block in blocks)):
            nn.init.zeros_(layer.weight)

    def survey(self, image: Tensor, thumbnail: Tensor, mcu: Size) -> list[Tensor]:
        """The aligned picture, what the thumbnail still finds amiss, and each MCU's certainty."""
        size = image.shape[-2:]
        picture, certainty, error = align(image, thumbnail, mcu)
        hint = resized((HINT_GAIN * error).clamp(-1, 1), size)
        return [picture, hint, per_pixel(2 * certainty - 1, mcu, size)]

    def forward(self, inputs: Inputs) -> list[Tensor]:
        guide = inputs.guide
        surveyed = self._survey_by_guide(inputs) if inputs.image.shape[1] == RGB else inputs.image
        picture, hint, certainty = surveyed.split((RGB, RGB, 1), dim=1)
        detail = picture - guide
        x = torch.cat([DETAIL_GAIN * detail, hint, guide, certainty], dim=1)  # (N, 10, H, W)
        correction, doubt, share = self.generator(x).split((RGB, 1, 1), dim=1)
        coarse = picture - 1.5 * doubt * detail + (0.5 + share) * hint / HINT_GAIN
        coarse = coarse + CORRECTION_GAIN * correction

        details = self.fusion(
            DETAIL_GAIN * (coarse - guide), Inputs(guide, torch.zeros_like(guide))
        )
        levels = zip(pyramid(coarse, len(details)), details, strict=True)
        return [level + CORRECTION_GAIN * more for level, more in levels]

    def _survey_by_guide(self, inputs: Inputs) -> Tensor:
        """For a caller with only the two pictures. The usual MCU and thumbnail are assumed."""
        height, width = inputs.guide.shape[-2:]
        zoom = max(max(height, width) / THUMBNAIL_SIDE, 2)
        small = resized(inputs.guide, (max(round(height / zoom), 1), max(round(width / zoom), 1)))
        pairs = zip(inputs.image.split(1), small.split(1), strict=True)
        return torch.cat([torch.cat(self.survey(*pair, USUAL_MCU), dim=1) for pair in pairs])
