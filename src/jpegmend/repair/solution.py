"""A repair as a value: the runs that survive in each scan, with their places and levels.

A front end in `place` makes it. `level`, `conceal` and `confidence` take it, whichever that was.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from jpegmend.compiled import record_type
from jpegmend.jpeg.header import Header
from jpegmend.repair.edits import NO_EDITS, Edits
from jpegmend.repair.faults import Fault
from jpegmend.repair.thresholds.judging import MARGINS
from jpegmend.report import ReportedRun
from jpegmend.storage.damage import Span

_Value = TypeVar("_Value", bound=np.generic)

SURE = 40.0  # the highest margin
EMPTY = -1  # as a block's source
ALL_ABSENT = np.uint64(2**64 - 1)


# A place inside a run at which damage may have left a DC step, without moving anything.
SUSPECT = record_type(
    ("first", np.int64),  # the blocks that are garbage, if it is damage
    ("end", np.int64),
    ("start_byte", np.int64),
    ("end_byte", np.int64),
    ("odds", np.float64),  # for damage, in bits, by the bytes alone
    ("is_deep", np.bool_),  # whether its bytes look like garbage
    ("leans", np.bool_),  # whether the seams after it lean one way
    ("is_damage", np.bool_),  # the verdict of `level`
    ("risks", np.float64, (4,)),  # the offsets that are at stake, unless that verdict is clear
)


class Rival(NamedTuple):
    """Another place for a run."""

    first: int
    deficit: float  # in bits


class Run(NamedTuple):
    """Blocks `first` up to `end` of a scan, in their place. They follow each other in the file."""

    first: int
    end: int
    bytes: Span
    floats: bool = False  # whether its place and level are inferred, as they are after a gap
    margin: float = SURE  # in bits, of its place over any other
    rivals: tuple[Rival, ...] = ()  # the next best first
    levels: tuple[int, ...] = ()  # the DC steps to add to each of the scan's components, if any
    variances: tuple[float, ...] = ()  # of those


class Plane(NamedTuple):
    """What levelling needs of a scan that codes DC differences."""

    edges: NDArray[np.void]  # per source, with the levels as they were read
    suspects: NDArray[np.void]
    resets: NDArray[np.int64]  # [marker, place or byte]: levels are absolute again from there
    unit: int = 1  # the DC steps that the scan's lowest bit is worth
    blurred: NDArray[np.bool_] | None = None  # per source: it lacks its lowest AC coefficients
    strays: NDArray[np.int64] | None = None  # places whose levels `level` has found to be garbage
    usual_step: float = 0.0  # in grey values, if garbage in this scan seldom leaves a smaller one

    def floating(self, run: Run) -> list[Run]:
        """A run that follows a gap floats up to its first restart marker."""
        later = self.resets[self.resets[:, 0].searchsorted(run.first) :]
        if len(later) == 0 or later[0, 0] >= run.end:
            return [run._replace(floats=True)]
        place, byte = later[0].tolist()
        loose = run._replace(end=place, bytes=(run.bytes[0], byte), floats=True)
        fixed = run._replace(first=place, bytes=(byte, run.bytes[1]), floats=False)
        return [loose, fixed] if place > run.first else [fixed]


class PlacedScan(NamedTuple):
    """A place is the number of a block in the scan, were it intact."""

    number: int
    header: Header  # of the scan as a picture of its own
    components: tuple[int, ...]  # of the whole picture
    order: NDArray[np.int64] | None  # each place's block in the picture, unless that is the same
    sources: NDArray[np.int64]  # each place's row of `coefficients`, or EMPTY
    coefficients: NDArray[np.int16]
    runs: list[Run]  # by place
    plane: Plane | None
    # Gives the byte at which each place begins, or EMPTY. A refining scan has none.
    offsets: Callable[[], NDArray[np.int64]] | None = None

    def from_picture(self, per_block: NDArray[_Value]) -> NDArray[_Value]:
        return per_block if self.order is None else per_block[self.order]

    def in_picture(self, places: slice) -> slice | NDArray[np.int64]:
        return places if self.order is None else self.order[places]

    def held(self) -> NDArray[np.bool_]:
        """For each place, whether it lies in a run."""
        is_held = np.zeros(len(self.sources), np.bool_)
        for run in self.runs:
            is_held[run.first : run.end] = True
        return is_held

    def add_levels(self, levels: NDArray[np.integer]) -> None:
        """To the DC coefficients of the picture's blocks, in place."""
        slots = self.header.frame.slot_components
        for run in (run for run in self.runs if any(run.levels)):
            own = np.roll(np.array(run.levels)[slots], -run.first)
            blocks = self.in_picture(slice(run.first, run.end))
            added = np.tile(own, (run.end - run.first) // len(own) + 1)[: run.end - run.first]
            levels[blocks] = np.clip(levels[blocks] + added, -2047, 2047)


class Solution(NamedTuple):
    header: Header
    scans: list[PlacedScan]
    flips: float = 0.0  # how many the file is taken to hold
    gaps: Sequence[Span] = ()  # damaged bytes that the runs alone don't show
    has_foreign: bool = False  # whether a preview showed some of the data to be another photo's

    @property
    def runs(self) -> list[Run]:
        return [run for scan in self.scans for run in scan.runs]

    @property
    def lost_share(self) -> float:
        """Of the picture's blocks, those whose level no run gives."""
        kept = sum(run.end - run.first for scan in self.scans if scan.plane for run in scan.runs)
        coded = sum(len(scan.sources) for scan in self.scans if scan.plane)
        components = {c for scan in self.scans if scan.plane for c in scan.components}
        return 1 - kept / max(coded, 1) * len(components) / len(self.header.frame.components)

    def level_variances(self) -> NDArray[np.float64]:
        """In grey values, as [MCU, component]."""
        frame, grey = self.header.frame, self.header.quantisation[:, 0] / 8
        variances = np.zeros((frame.mcu_count, len(grey)))
        mcus = np.arange(frame.mcu_count).repeat(frame.blocks_per_mcu)
        for scan in self.scans:
            for run in (run for run in scan.runs if run.floats and run.variances):
                own = mcus[scan.in_picture(slice(run.first, run.end))]
                variances[own[:, None], list(scan.components)] = run.variances
        return variances * grey**2

    def described(self) -> list[ReportedRun]:
        """The runs as a report gives them."""
        grey, found = self.header.quantisation[:, 0] / 8, []
        for scan in self.scans:
            per_mcu = scan.header.frame.blocks_per_mcu
            for run in sorted(scan.runs, key=lambda run: run.bytes):
                levels = np.zeros(len(grey))
                levels[list(scan.components)] = run.levels or 0
                first, end = run.first // per_mcu, -(-run.end // per_mcu)
                found.append(
                    ReportedRun(
                        scan=scan.number,
                        bytes=list(run.bytes),
                        mcu=first,
                        mcus=end - first,
                        levels=(levels * grey).tolist(),
                        margin=round(float(run.margin), 1),
                    )
                )
        return found

    def nearest_run(self, byte: int) -> tuple[PlacedScan, Run] | None:
        """The one that holds a byte, or else the next one in the same scan."""
        after = [(scan, run) for scan in self.scans for run in scan.runs if byte < run.bytes[1]]
        found = min(after, key=lambda pair: pair[1].bytes[0], default=None)
        return found if found and found[0].header.scan_start <= byte else None


class PreviewLevels(NamedTuple):
    """What a fitted preview says about each of the picture's blocks."""

    levels: NDArray[np.float32]  # in DC steps
    bands: NDArray[np.int8]  # as in a `Miniature`
    lag: int  # MCUs across one of its pixels; 0 if it shows single blocks
    errors: Sequence[float]  # per component, in grey values: how far all may be off together
    is_good: bool  # whether it clearly matches the picture
    band_variances: NDArray[np.float64]  # as in a `Miniature`, with a column for each component

    def of_scan(self, scan: PlacedScan) -> "PreviewLevels":
        errors = [self.errors[component] for component in scan.components]
        levels, bands = scan.from_picture(self.levels), scan.from_picture(self.bands)
        variances = self.band_variances[:, list(scan.components)]
        return PreviewLevels(levels, bands, self.lag, errors, self.is_good, variances)


class Canvas(NamedTuple):
    """The runs at their places and levels. Arrays are indexed [MCU, slot]."""

    coefficients: NDArray[np.int16]
    absent: NDArray[np.uint64]  # bit k is set if zigzag position k is not known at all
    estimated: NDArray[np.bool_]  # also if it lacks only a last bit, or cannot be vouched for
    lowest_bits: NDArray[np.int64] | None = None  # as in `Scans`, if the last scans are lost


class Damage(NamedTuple):
    spans: list[Span]  # in the file
    closed: bool  # whether the end marker is there
    faults: Sequence[Fault] = ()  # whatever else is wrong, or in doubt
    garbled: bool = False  # whether it is clearly of whole cipher blocks, and not of plain flips
    explained: bool = False  # whether all of it is cuts and dead runs, which make no flip likelier


class Task(NamedTuple):
    """What a front end is to place the runs under."""

    level: Callable[[Solution], Solution]  # it may call this on several placements, and choose
    preview: PreviewLevels | None = None
    edits: Edits = NO_EDITS
    earlier: Solution | None = None  # the one to improve on, or that the `place` edits refer to


class FrontEnd(Protocol):
    """A picture's coded data under a header that fits it. It reads that once."""

    @property
    def is_clear(self) -> bool:
        """Whether the cheap screening has found it intact."""

    @property
    def breaks_rules(self) -> bool:
        """Whether it is known to be damaged without any placing."""

    @property
    def scan_spans(self) -> list[Span]: ...

    @property
    def trailer_start(self) -> int: ...

    def solve(self, task: Task) -> Solution: ...

    def paint(self, solution: Solution, edits: Edits) -> tuple[Solution, Canvas]:
        """The runs may gain or lose a few blocks at their ends, now that their levels are known."""

    def damage(self, solution: Solution | None) -> Damage:
        """Without a solution if it `is_clear`."""


def positions_in(masks: NDArray[np.uint64], count: int = 64) -> NDArray[np.bool_]:
    """With one more axis, for the first zigzag positions."""
    return masks[..., None] >> np.arange(count, dtype=np.uint64) & np.uint64(1) != 0


def chance_of_wrong_place(margins: NDArray[np.floating]) -> NDArray[np.floating]:
    return 1 / (1 + np.exp2(margins / MARGINS.margin_scale))


def margin_for(chance: float) -> float:
    """The reverse of `chance_of_wrong_place`."""
    return min(MARGINS.margin_scale * float(np.log2(1 / max(chance, 1e-9) - 1)), SURE)
