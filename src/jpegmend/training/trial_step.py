"""A training step on made-up pictures: to compare a device with the CPU, and to count its work."""

from copy import deepcopy

import torch
from torch import Tensor
from torch.utils.flop_counter import FlopCounterMode

from jpegmend.nets.network import USUAL_MCU, Inputs, Network
from jpegmend.nets.resampling import Size, resized
from jpegmend.training.losses import Target
from jpegmend.training.metrics import CPU
from jpegmend.training.restorer import Piece, Restorer

TRIAL_SIZE, TRIAL_BATCH = (96, 128), 2
THUMBNAIL_ZOOM = 4
# Of a weight's gradient. Rounding moves it by a few thousandths where it tips a ReLU over, and
# the one faulty operator that is known moved it by a third.
TOLERANCE = 0.05
NEGLIGIBLE = 1e-3  # against an update's largest gradient, as for a bias before a norm
JITTER = 0.01  # so that a layer that starts at zero lets gradients through


class DeviceError(ValueError):
    """A device computes something else than the CPU."""


def check_device(module: Restorer, device: torch.device) -> float | None:
    """The largest relative difference between a weight's gradients on `device` and on the CPU.

    None for a network that draws random numbers. Raises DeviceError above `TOLERANCE`. The step
    runs on a copy, in float32 and without `torch.compile`.
    """
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.default_generator.manual_seed(0)
        trial, piece = deepcopy(module).eval(), made_up_piece(module.network)
        for weight in trial.parameters():
            weight.add_(torch.randn_like(weight), alpha=JITTER)
        seeded = torch.get_rng_state()
        trial.network(piece.inputs)
        if not seeded.equal(torch.get_rng_state()):
            return None
    trial.precision = "fp32"
    differences = {}
    expected, found = gradients_on(CPU, trial, piece), gradients_on(device, trial, piece)
    for update, (wanted, given) in enumerate(zip(expected, found, strict=True), 1):
        floor = NEGLIGIBLE * max(float(gradient.norm()) for gradient in wanted.values())
        for name, gradient in wanted.items():
            difference = (given[name] - gradient).norm() / gradient.norm().clamp(min=floor)
            differences[f"{name} in update {update}"] = float(difference.nan_to_num(torch.inf))
    worst = max(differences, key=differences.__getitem__)
    if differences[worst] > TOLERANCE:
        raise DeviceError(
            f"on {device}, torch {torch.__version__} gives other gradients than on the CPU: that "
            f"of {worst} differs by {differences[worst]:.0%}"
        )
    return differences[worst]


def gradients_on(device: torch.device, module: Restorer, piece: Piece) -> list[dict[str, Tensor]]:
    """For each update of a step, every weight's gradient by name. `module` is moved there."""
    module.to(device)
    piece = _moved(piece, device)
    updates = []
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):  # which keeps only ten bits
        for add_gradients in module.gradient_passes():
            module.zero_grad()
            add_gradients(piece)
            weights = module.named_parameters()
            updates.append({n: w.grad.to(CPU, copy=True) for n, w in weights if w.grad is not None})
    return updates


def learning_flops(module: Restorer, size: Size) -> float:
    """For each pixel of an example of that size. `module` must have been built on the meta device.

    Convolutions and matrix products count, with two for a multiplication and its addition.
    """
    piece = _shapes_only(module.network, size)
    with FlopCounterMode(display=False) as counter:
        for add_gradients in module.gradient_passes():
            add_gradients(piece)
    return counter.get_total_flops() / piece.target.picture.shape[-2:].numel()


def restoring_flops(network: Network, size: Size) -> float:
    piece = _shapes_only(network, size)
    with FlopCounterMode(display=False) as counter, torch.no_grad():
        network(piece.inputs)
    return counter.get_total_flops() / piece.target.picture.shape[-2:].numel()


def _shapes_only(network: Network, size: Size) -> Piece:
    """A survey has no weights and needs real values, so only its number of maps is taken."""
    with torch.random.fork_rng(devices=[]):
        small = made_up_piece(network, batch=1)
    zoom = network.scale or 1
    height, width = (max(side // zoom, 1) for side in size)
    inputs = Inputs._make(
        None if part is None else torch.empty(*part.shape[:2], height, width, device="meta")
        for part in small.inputs
    )
    return Piece(inputs, Target(torch.empty(1, 3, zoom * height, zoom * width, device="meta")), 1)


@torch.no_grad()
def made_up_piece(network: Network, batch: int = TRIAL_BATCH) -> Piece:
    """Smooth shapes with grain, their thumbnail, and an input with more grain."""
    zoom = network.scale or THUMBNAIL_ZOOM
    small = (TRIAL_SIZE[0] // zoom, TRIAL_SIZE[1] // zoom)
    size = (small[0] * zoom, small[1] * zoom)
    thumbnail = torch.rand(batch, 3, *small) - 0.5
    guide = resized(thumbnail, size)
    truth = guide + 0.05 * torch.randn_like(guide)
    image, lost = truth + 0.05 * torch.randn_like(truth), None
    if network.scale:
        image = guide = thumbnail
    elif network.needs_lost_blocks:
        lost = (guide[:, :1] > 0).float()
    elif network.surveys:
        pairs = zip(image.split(1), thumbnail.split(1), strict=True)
        image = torch.cat([torch.cat(network.survey(*pair, USUAL_MCU), dim=1) for pair in pairs])
    return _moved(Piece(Inputs(image, guide, lost), Target(truth), 1.0), CPU)


def _moved(piece: Piece, device: torch.device) -> Piece:
    """In channels-last memory, as batches are."""

    def move(part: Tensor) -> Tensor:
        return part.to(device, memory_format=torch.channels_last)

    inputs = Inputs._make(None if part is None else move(part) for part in piece.inputs)
    return Piece(inputs, Target(move(piece.target.picture)), piece.share)
