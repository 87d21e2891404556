"""Where a clone of the authors' repository, wenyang001/Two-ACIR, keeps what the tables take."""

from pathlib import Path
from typing import NamedTuple

from jpegmend.data_prep.records import SetupError
from jpegmend.experiments.runs.settings import Settings, by_side
from jpegmend.experiments.tables.layout import Method

AUTHORS = "authors"  # in place of a row's checkpoint or outputs
NETWORKS = "Recovery network/Pix2PixHD_modify"
THUMBNAIL_SIDE = 160
CAVEAT = (
    "Rows called the authors' use the weights and outputs of their release, which they trained on "
    "Cityscapes. Our reading of those weights was checked with stand-in weights only."
)


class Size(NamedTuple):
    name: str  # in their folders' names
    width: int
    levels: int


SIZES = (Size("512", 512, 2), Size("1K", 1024, 3))


def is_authors(method: Method) -> bool:
    return AUTHORS in (method.checkpoint, method.outputs)


class Release:
    def __init__(self, folder: str) -> None:
        self.folder = Path(folder).expanduser()
        if not any(self.test_folder(size).is_dir() for size in SIZES):
            raise SetupError(
                f"{folder} lacks Datasets/test512: tables.release must be a clone of "
                "https://github.com/wenyang001/Two-ACIR"
            )

    def test_folder(self, size: Size) -> Path:
        return self.folder / "Datasets" / f"test{size.name}"

    def weights(self, size: Size) -> Path:
        return self.folder / NETWORKS / "checkpoints" / f"Cityscape{size.name}" / "200_net_G.pth"

    def outputs(self, size: Size) -> Path:
        return self.folder / NETWORKS / "results" / f"Cityscape{size.name}" / "test_200" / "images"

    def lacking(self) -> list[str]:
        places = (self.test_folder, self.weights, self.outputs)
        paths = (place(size) for size in SIZES for place in places)
        return [path.relative_to(self.folder).as_posix() for path in paths if not path.exists()]

    def method_at(self, method: Method, size: Size | None) -> Method | None:
        """With their files for that size, if the clone has them."""
        if size and method.checkpoint == AUTHORS and self.weights(size).is_file():
            setup = (*method.setup, f"model.levels={size.levels}")
            return method._replace(setup=setup, checkpoint=str(self.weights(size)))
        if size and method.outputs == AUTHORS and self.outputs(size).is_dir():
            return method._replace(outputs=str(self.outputs(size) / "*_Ours.png"))
        return None


def usual_side(settings: Settings) -> int:
    data = settings["data"]
    return min(data["side"], data["max_side"] or data["side"])


def size_for(settings: Settings, downscale: int) -> Size | None:
    """The nearest at which they trained. They released no weights for 2048×1024."""
    return by_side(usual_side(settings), downscale, (*SIZES, None))
