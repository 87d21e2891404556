"""What was wrong with a file and what was done about it."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from jpegmend.storage.damage import Span

Outcome = Literal["corrected", "repaired", "partial"]

# They go into reports, so none is ever renamed. docs/damaged-files.md describes them.
Code = Literal[
    "begun-again",
    "chunk-twice",
    "chunks-swapped",
    "colour-mark-lost",
    "companion-doubt",
    "companion-lent",
    "companion-refused",
    "companion-used",
    "copies-differ",
    "cropped",
    "cut-off",
    "data-damaged",
    "data-inside",
    "date-lost",
    "edited",
    "end-marker-missing",
    "file-inside",
    "flips",
    "flips-unsettled",
    "header-damaged",
    "header-lost",
    "height-wrong",
    "http-chunks",
    "huffman-garbled",
    "huffman-missing",
    "junk-in-front",
    "level-doubt",
    "levels-lost",
    "metadata-damaged",
    "orientation-lost",
    "picture-unreadable",
    "place-doubt",
    "preview-only",
    "returns-added",
    "returns-dropped",
    "saved-as-text",
    "scan-parameters",
    "size-guessed",
    "spare-bytes",
    "step-doubt",
    "steps-borrowed",
    "steps-estimated",
    "steps-guessed",
    "steps-restored",
    "stray-bytes",
    "thumbnail-damaged",
    "too-short",
    "trailer-cut",
    "trailer-lost",
    "usb-command",
    "zeros-to-spaces",
]

LARGE_PART = 0.15  # of the picture; with more than this estimated, a repair is partial

BY_SEVERITY: tuple[Outcome, ...] = ("corrected", "repaired", "partial")


class Fault(NamedTuple):
    code: Code
    cause: str
    remedy: str = ""
    outcome: Outcome = "corrected"
    spans: Sequence[Span] = ()  # in the input
    doubtful: bool = False  # whether blocks that are not called estimated may be visibly wrong

    @property
    def message(self) -> str:
        return f"{self.cause} ({self.remedy})" if self.remedy else self.cause


class KnownDamage(NamedTuple):
    """What a disk or the carver already knows about a file. Offsets count from its start."""

    holes: Sequence[Span] = ()  # that hold nothing of it, such as unreadable sectors
    joins: Sequence[int] = ()  # where fragments were put together, rightly or not

    def blanked(self, data: bytes) -> bytes:
        """With zeros in the holes, so that no step takes what lay there for the file's."""
        blank = bytearray(data if self.holes else b"")
        for start, end in self.holes:
            blank[start:end] = bytes(len(data[start:end]))
        return bytes(blank) if self.holes else data


NOTHING_KNOWN = KnownDamage()


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def percentage(share: float) -> str:
    return "under 0.01%" if share < 1e-4 else f"{100 * share:.{3 if share > 0.1 else 2}g}%"
