"""The tuned thresholds of `place/progressive`."""

from typing import NamedTuple


class _Gaps(NamedTuple):
    """Gaps in a progressive scan, in `place/progressive/stretches.py`. By trial."""

    gap_cost: float = 30.0  # bits


GAPS = _Gaps()


class _Signatures(NamedTuple):
    """Comparing first scans, in `place/progressive/signatures.py`. By trial."""

    noise_floor: float = 0.05  # added to a sum of squared products
    beside: int = 2  # blocks on either side


SIGNATURES = _Signatures()


class _Ensemble(NamedTuple):
    """Nominating shifts between first scans, in `place/progressive/ensemble.py`. By trial."""

    fewest_steps: int = 2  # that it takes to tell whether two tracks agree
    enough: int = 100  # places at which both say something
    nominated: float = 8.0  # bits


ENSEMBLE = _Ensemble()


class _Slips(NamedTuple):
    """What a slip costs, in `place/progressive/slips.py`. By trial."""

    # All in bits.
    slip_cost: float = 26.0
    sound_cost: float = 24.0  # in a scan that keeps every rule
    # for a slip by whole rows: text, and much else, looks like the row above
    row_cost: float = 60.0
    cost_per_doubling: float = 1.0  # of its length
    llr_per_deviation: float = 3.5  # by which the next row fits better
    fault_llr: float = 6.0
    step_llr: float = 14.0
    most_llr: float = 30.0
    # These two: for each bit that its MCUs take beyond a cipher block
    toll: float = 0.05
    highest_toll: float = 30.0
    # These two: on the scale of `_level_steps`
    ambiguous_step: float = 0.6
    plain_step: float = 0.7
    near_row: int = 8  # blocks
    usual_span: int = 320  # blocks within which a slip is looked for


SLIPS = _Slips()


class _Alignment(NamedTuple):
    """Aligning first scans, in `place/progressive/alignment.py`. By trial."""

    end_llr: float = 40.0  # bits, as are the next two
    in_step: float = 5.0  # the agreement of a step at which a strand cannot have slipped yet
    beam: float = 100.0
    ahead: int = 2  # steps, by which paths are judged
    far: int = 128  # MCUs, from the shift at a strand's end


ALIGNMENT = _Alignment()


class _Drift(NamedTuple):
    """First scans that drift together, in `place/progressive/drift.py`. By trial."""

    near: int = 4  # steps, within which slips count as one event
    clear_lead: float = 8.0  # bits
    most_trusted: int = 30  # slips; among more, a drift and its return often go unnoticed


DRIFT = _Drift()


class _Cores(NamedTuple):
    """Parts whose place is beyond doubt, in `place/progressive/cores.py`. By trial."""

    convincing: float = 20.0  # bits by which a run must beat every rival shift, from either end on
    doubt: float = 9.0  # bits by which a rival may lead in between
    rivals: int = 12  # shifts on either side
    out_of_step: int = 768  # bits on either side of a fault


CORES = _Cores()


class _Patches(NamedTuple):
    """Garbage that keeps the rules, in `place/progressive/patches.py`. By trial."""

    # All in bits.
    patch: int = 160
    misread: float = 100.0


PATCHES = _Patches()


class _Lattice(NamedTuple):
    """The search through a progressive scan, in `place/progressive/lattice.py`. By trial."""

    # All in bits.
    alarm: float = 24.0  # a fall that starts a search
    slack: float = 9.0  # by which a new reader may fall before it is given up
    convincing: float = 16.0  # a rise that ends a search
    beam: float = 60.0  # outside a search, rivals stay while they are this close to the peak
    staying_power: float = 90.0  # by which the readers from before a search may fall
    # Sound data from further on often fits well enough, but to skip to it forfeits what lies
    # between.
    # These two: for each bit beyond the likely gap
    toll: float = 0.04
    highest_toll: float = 45.0
    spread: float = 0.1  # of the logarithm of a gap's length, around the expected one
    short_gap: int = 160  # blocks


LATTICE = _Lattice()


class _ProgressiveRuns(NamedTuple):
    """Judging the runs of a progressive scan, in `place/progressive/runs.py`. By trial."""

    least_llr: float = 10.0  # of a run after a gap
    better_joint: float = 20.0
    blurred_end: float = 8.0  # a run's blocks that gain less than this beside a gap may be garbage
    long_gap: int = 600
    hole: int = 8_000  # it may hold runs at any shift


PROGRESSIVE_RUNS = _ProgressiveRuns()


class _Progression(NamedTuple):
    """Margins and gaps across scans, in `place/progressive/progression.py`. By trial."""

    # of a run's LLR: misplaced blocks score almost as well as placed ones
    margin_per_bit: float = 0.25
    beside: int = 4  # blocks
    garbled_blocks: int = 32  # that a first scan may have kept before a gap


PROGRESSION = _Progression()


class _Suspects(NamedTuple):
    """Suspects in a first DC scan, in `place/progressive/suspects.py`. By trial."""

    searched_mcus: int = 10  # on either side of a nominated step, for its beginning
    unsure_mcus: int = 2  # on either side of its beginning: garbage may lie there
    unsure_bytes: int = 14  # before it: the step is complete only where the garbage ends
    # After a gap. In CBC a flip also changes a bit of the next cipher block: a second step.
    echo_bytes: int = 18
    unseen_odds: float = -21.0  # in bits, for a step in a file that shows no flips
    step_odds: float = -10.0  # and for each flip that it shows
    most_from_beginning: float = 12.0  # bits
    # A plain flip offsets one component alone. Unlike a bar's edge, its step has detail on both
    # sides.
    # These three: bits; of the step's size; of its seams
    plain_flip_odds: float = 8.0
    alone: float = 0.2
    detailed: float = 0.75
    patch_odds: float = 0.0  # where the bytes look like garbage
    # These two hold in a file with flips.
    usual_step: float = 48.0  # in grey values
    row_start_odds: float = -4.0  # a bar's edge makes a step there too


SUSPECTS = _Suspects()
