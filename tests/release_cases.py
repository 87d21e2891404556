"""Small stand-ins for the authors' release: their checkpoint, test folders and repository."""

import numpy as np
import torch
from experiment_cases import write_pictures
from PIL import Image

NETWORKS = "Recovery network/Pix2PixHD_modify"


def their_shapes(width, fusion_width):
    """Each kernel's shape by its layer's name in their file."""
    shapes = {"model.1": (2 * width, 6, 7, 7), "model1_1.1": (width, 6, 7, 7)}
    for n in range(4):
        shapes[f"model.{4 + 3 * n}"] = (width * 4 << n, width * 2 << n, 3, 3)
        shapes[f"model.{28 - 3 * n}"] = (width * 4 << n, width * 2 << n, 3, 3)
    shapes["model1_1.4"] = shapes["model1_2.3"] = (2 * width, width, 3, 3)
    shapes["model1_2.7"] = (3, width, 7, 7)
    for n, half in np.ndindex(3, 2):
        shapes[f"model.{16 + n}.conv_block.{1 + 4 * half}"] = (32 * width, 32 * width, 3, 3)
        shapes[f"model1_2.{n}.conv_block.{1 + 4 * half}"] = (2 * width, 2 * width, 3, 3)
    for name in ("conv_first", "conv_I1.conv", "conv_I2.conv"):
        shapes[f"enhance_ment.{name}"] = (3, 3, 3, 3)
    widths = [3, *11 * [fusion_width], 3]
    for level, n in np.ndindex(3, 12):
        name = f"enhance_ment.conv_F{level + 1}.0.block.{2 * n}"
        shapes[name] = (widths[n + 1], widths[n], 3, 3)
    return shapes


def write_their_weights(path, scen=None, seed=0):
    generator, stored = torch.Generator().manual_seed(seed), {}
    for name, shape in their_shapes(width=6, fusion_width=4).items():
        kernel = torch.randn(shape, generator=generator) / np.sqrt(np.prod(shape[1:]))
        stored[f"{name}.weight"] = kernel
        is_transposed = name in ("model.19", "model.22", "model.25", "model.28", "model1_2.3")
        if "conv_F" not in name:
            stored[f"{name}.bias"] = torch.zeros(shape[is_transposed])
    stored["edgelayer.weight_h"] = torch.zeros(1, 1, 3, 3)
    path.parent.mkdir(parents=True, exist_ok=True)
    torch.save(stored, path, _use_new_zipfile_serialization=False)
    if scen:
        path.with_name("opt.txt").write_text(f"--- Options ---\nscale: [1]\nscen: {scen}\n")
    return path


def write_their_folder(folder, count=2, size=(128, 64)):
    """Their SCA's pictures are darker than the truth, by 8 with alignment and by 16 without."""
    for truth in write_pictures(folder / "GT", count, size).iterdir():
        for name, darker in (("Input_S", 8), ("Input", 16)):
            (folder / name).mkdir(exist_ok=True)
            darkened(truth, darker).save(folder / name / truth.name)
    return folder


def darkened(path, levels):
    return Image.open(path).point(lambda level: max(level - levels, 0))


def write_their_clone(root):
    folder = write_their_folder(root / "Datasets/test512")
    write_their_weights(root / NETWORKS / "checkpoints/Cityscape512/200_net_G.pth", scen=1)
    results = root / NETWORKS / "results/Cityscape512/test_200/images"
    results.mkdir(parents=True)
    for truth in (folder / "GT").iterdir():
        darkened(truth, 1).save(results / f"{truth.stem}_Ours.png")
        darkened(truth, 99).save(results / f"{truth.stem}_Ours_edge.png")
    return root
