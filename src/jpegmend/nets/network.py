"""What training, checkpoints and inference need from a network."""

import inspect
from typing import Any, ClassVar, NamedTuple, Self

from torch import Tensor, nn

USUAL_MCU = (16, 16)  # height and width, at 4:2:0


class Inputs(NamedTuple):
    """A batch as the networks see it. Pictures are RGB in [-1, 1]."""

    image: Tensor  # (N, 3, H, W): the previous stage's output, or the thumbnail if `scale` is set
    guide: Tensor  # (N, 3, H, W): the enlarged thumbnail; with `lost`, `image` corrected by it
    lost: Tensor | None = None  # (N, 1, H, W): 1 in the blocks that guided repair estimated


class Network(nn.Module):
    """Base of every network that can be trained and stored in a checkpoint.

    A subclass takes keyword arguments that JSON can hold, and accepts any image size. `forward`
    maps `Inputs` to a list of pictures, each half the size of the next; the last is the result.
    """

    scale: int | None = None  # set by networks that enlarge the thumbnail and see nothing else
    needs_lost_blocks = False
    surveys = False  # set by networks that define `survey`
    aligns_mcus = False  # set by those whose survey needs the picture at its stored size
    arguments: dict[str, Any]
    former_arguments: ClassVar[dict[str, Any]] = {}  # for checkpoints older than an argument

    def __new__(cls, *positional: Any, **keywords: Any) -> Self:
        network = super().__new__(cls)
        # Defaults are recorded too, so that changing one leaves old checkpoints as they were.
        bound = inspect.signature(cls.__init__).bind_partial(network, *positional, **keywords)
        bound.apply_defaults()
        variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
        network.arguments = {
            name: value
            for name, value in list(bound.arguments.items())[1:]
            if bound.signature.parameters[name].kind not in variadic
        }
        return network

    def survey(self, image: Tensor, thumbnail: Tensor, mcu: tuple[int, int]) -> list[Tensor]:
        """A first step that needs one whole picture and has no weights. It gives maps in [-1, 1].

        It runs before crops or tiles are cut, and its maps, joined, take the place of `image`.
        """
        raise NotImplementedError


def require_range(name: str, value: int, lowest: int, highest: int) -> None:
    if not isinstance(value, int) or not lowest <= value <= highest:
        raise ValueError(f"{name} must be a whole number from {lowest} to {highest}, not {value!r}")
