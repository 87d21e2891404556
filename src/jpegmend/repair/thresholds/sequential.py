"""The tuned thresholds of `place/sequential`."""

from typing import NamedTuple


class _Obstacles(NamedTuple):
    """Blaming a broken rule on a dead run, in `place/sequential/obstacles.py`. By trial."""

    chance_zeros: int = 4  # bytes of picture data that may adjoin dead sectors
    # Bytes after which a misreading has broken a rule or resynchronised: nearly always, and mostly.
    late_fault: int = 1024
    prompt_fault: int = 96


OBSTACLES = _Obstacles()


class _Stream(NamedTuple):
    """Garbage after a guessed start, in `place/sequential/stream.py`. By trial."""

    # cipher blocks after a guessed start that the model reads before the screening takes over
    lead_in: int = 32
    late_garbage: float = 20.0  # a fall, in bits, after blocks that only seemed to be in step


STREAM = _Stream()


class _Reading(NamedTuple):
    """Reading a damaged sequential scan, in `place/sequential/reading.py`. By trial."""

    fall: float = 24.0  # after a loss of so many bits, the next cipher blocks teach nothing:
    # These two: those that it spoils, and those that show what follows
    garbled_cipher_blocks: int = 2
    telling_cipher_blocks: int = 3
    falls_per_fault: int = 5
    poor_llr: float = 0.13  # a bit; photographs gain about 0.2
    rival_llr: float = 16.0
    rival_lead: float = 30.0
    resync_cipher_blocks: int = 5
    resync_fall: float = 16.0
    resync_llr: float = 14.0
    marker_llr: float = 8.0
    long_trial: int = 48  # cipher blocks; random bytes seldom keep the syntax for so long
    poorest_llr: float = -24.0  # a cipher block, on sound data that the model has not adapted to
    large_surplus: int = 64  # MCUs; no flip makes up so many


READING = _Reading()


class _Phases(NamedTuple):
    """Components in each other's slots, in `place/sequential/phases.py`. By trial."""

    fewest_mcus: int = 4
    clear: float = 12.0  # squared standard errors


PHASES = _Phases()


class _Foreign(NamedTuple):
    """Another photo's data, in `place/sequential/foreign.py`. By trial."""

    fewest_rows: int = 5
    sway: int = 3  # MCUs by which flips may have moved a row of this photo
    own_period: float = 0.8  # of the likeness at the best distance
    usual_seam: float = 0.6  # bits an MCU; a row as far below zero is as clearly foreign
    # These two: a row of this photo has about 0.9, and another's 0
    even_match: float = 0.45
    match_scale: float = 0.25
    wholly: float = 0.7  # of a stretch
    blank: float = 0.2  # the mean energy of changes in level below which a row matches nothing


FOREIGN = _Foreign()


class _Junctions(NamedTuple):
    """Dips in the LLR, and their odds for damage, in `place/sequential/junctions.py`.

    By trial, from a logistic fit: `experiments/fit/dip_odds.py`.
    """

    beyond_doubt: float = 4.5  # odds from the bytes that the picture need not confirm
    # These two: of the usual LLR a bit: less counts as a loss
    steady_share: float = 0.25
    most_steady: float = 0.05
    shallowest: float = 7.0
    recovery: float = 18.0  # the LLR that ends a dip
    first_surprise: float = 20.0
    lucky_blocks: int = 3
    split_reach: int = 2  # MCUs
    flips_per_fault: float = 2.5  # most garbled cipher blocks break no rule on the spot
    most_flips_per_fault: float = 12.0
    blank_odds: float = 0.0  # marks a run of zeros that reads as flat blocks
    # The odds of a dip, in bits: a logistic fit of garbled cipher blocks against the dips of intact
    # files.
    unseen_flips: float = 2.0**-10.3  # what a file that keeps every rule is taken to hold
    base_odds: float = -7.5
    least_odds: float = -11.0
    depth_worth: float = 4.2
    depth_scale: float = 12.0
    deepest: float = 110.0
    # Garbage seldom leaves a middling dip, so those tell how many deep ones are the picture's own.
    middling: float = 20.0
    deep: float = 45.0
    shifting: float = 100.0  # garbage that gains or loses an MCU is seldom shallower
    middling_per_flip: float = 0.08
    most_deep_per_middling: float = 0.6
    # These two: flips, and bits
    rife: float = 10.0
    leniency: float = 5.0
    many_flips: float = 2.0  # shallow dips grow in number with the file, as its flips do
    # These two: a longer dip must be as steep as garbage makes it
    garbled_cipher_blocks: int = 2
    loss_per_cipher_block: float = 40.0
    cipher_block_cost: float = 0.4
    most_cipher_blocks: int = 12
    # what it counts that a search with the key found a garbled cipher block there
    witnessed: float = 14.0
    border_cost: float = 2.0  # bars and frames begin at the picture's left border
    clearly_garbled: float = 4.0


JUNCTIONS = _Junctions()


class _Cues(NamedTuple):
    """What speaks for a run's place, in `place/sequential/cues.py`. By trial."""

    # These two: neighbouring blocks err alike
    seam_trust: float = 0.5
    guide_trust: float = 0.6
    edge_cost: float = 14.0  # an edge in the scene can run along a whole seam
    border_scale: float = 4.0  # and one down a whole column, so borders tell less and less
    wrong_phase: float = 50.0
    misfit_scale: float = 30.0  # a poor preview fits nowhere, so a misfit tells less and less
    hole_chance: float = 0.02
    insertion_chance: float = 0.01
    # These two: garbage at a run's ends can pass as picture
    overlap_cost: float = 6.0
    overlap_per_block: float = 1.5


CUES = _Cues()


class _Viterbi(NamedTuple):
    """The search for places, in `place/sequential/search.py`. By trial."""

    depth: float = 28.0  # bits below the best
    strays_on: float = 0.6  # of its cost, for a run after one that is left out
    near: int = 48  # MCUs; a gap that may be wider is searched from the best hypothesis alone
    convincing: float = 16.0  # bits, for a near place, that make a search of the far ones needless
    most_overlap: int = 3  # MCUs
    hole_ahead: float = 14.0  # the cost of a hole that is still to come


VITERBI = _Viterbi()


class _Placement(NamedTuple):
    """The prior odds of moving runs, in `place/sequential/placement.py`. By trial."""

    unproven_move: float = 7.0  # drawings can look better with a part moved, so that costs extra
    least_odds: float = -8.0  # a junction that is less likely cannot move anything
    graft_odds: float = -22.0  # that a header stands before data which is not its scan's beginning
    early_end_odds: float = -24.0  # that the end marker follows a whole MCU which is not the last
    most_stray: float = 36.0
    few_flips: float = 3.0
    rarity_power: float = 2.0
    nearby_bits: int = 500
    most_overlap: int = 3  # MCUs


PLACEMENT = _Placement()


class _SingleScan(NamedTuple):
    """Placing a sequential scan again, in `place/sequential/single_scan.py`. By trial."""

    fewest_proving_bytes: int = 512  # of a scan that keep the rules, and so vouch for its header
    offered: float = -7.0  # junctions, and odds at which they may move blocks
    firm: float = 15.0  # a margin that no preview would overturn


SINGLE_SCAN = _SingleScan()


class _Sheet(NamedTuple):
    """Scoring a block beside a gap, in `place/sequential/sheet.py`. By trial."""

    overshoot_cost: float = 6.0  # bits for each unit
    alone: float = 4.0  # bits: nothing confirms the level of a block without neighbours


SHEET = _Sheet()


class _Ends(NamedTuple):
    """Narrowing a gap, in `place/sequential/ends.py`. By trial."""

    # These two: inside a piece, from either end; and as blocks
    doubted_bits: int = 200
    most_doubted: int = 24
    # In bits.
    fall: float = 17.0
    worth: float = 1.0  # what a block must gain to be better than an estimate
    off_the_grid: float = 7.0  # garbage mostly begins with a cipher block
    worst_beginning: float = -9.0
    sure_llr: float = 12.0  # blocks nearer than this to the damage cannot be vouched for


ENDS = _Ends()
