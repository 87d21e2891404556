"""The repair's tuned thresholds, a record for each module, in the order of the steps.

Each record names its origin. "By trial" means that its values were set one at a time, by their
effect on `library/tune`, `photos` and `drawn` of the benchmarks' corpus; judge a change with
`experiments/benchmarks/baseline.py`. Scores, odds, costs and margins count in bits. Budgets of time
or memory, and facts of the format, stay beside their code. The trained model is in `model/*.npz`.

Kernels take these values as constants, so a change here compiles them again.
"""

from typing import NamedTuple


class _Bands(NamedTuple):
    """The model of progressive scans, in `model/bands.py`. By trial."""

    marker_llr: float = 16.0
    split_run_cost: float = 12.0  # encoders join empty bands; random bits don't
    # the tables' levels end at 1/32, and most expected magnitudes are small here
    finer: float = 4.0
    carried_down: float = 0.35  # of a wave along the top edge, from the block above
    fading: float = 0.8  # of what a reader remembers of its last blocks


BANDS = _Bands()


class _BandContext(NamedTuple):
    """What other scans say about a band, in `model/band_context.py`. By trial."""

    unknown_spread: float = 100.0
    calm: float = 1.5  # added to the sum of a block's magnitudes
    follows: float = 0.7  # how far one band's activity follows another's
    # a band that no other scan has shown depends more on the block's other bands
    lone_band: float = 2.5


BAND_CONTEXT = _BandContext()


class _Coefficients(NamedTuple):
    """The model of a block, in `model/coefficients.py`. By trial."""

    prior_count: int = 40  # the prior weighs as much as this many of the file's own outcomes
    longest_memory: int = 2000  # counts fade beyond this, so that a row follows the picture
    least_probability: float = 2.0**-15
    upright_edge: float = 0.4  # how far a step at the left of the block above foretells one here


COEFFICIENTS = _Coefficients()


class _Nomination(NamedTuple):
    """The cheap sign of a DC step, in `model/dc_steps.py`. By trial."""

    most_evidence: float = 24.0  # bits that the seams can give for a step
    # nearly all garbage leaves a stronger one, as does one photo in three
    telling_step: float = 0.85
    # Damage that the model can prove leaves a step of this strength, or samples out of range.
    strong_step: float = 1.25
    usual_columns: int = 48
    shared_error: float = 0.7  # seams along a row err alike: by chance, so n weigh n ** (1 + this)


NOMINATION = _Nomination()


class _Following(NamedTuple):
    """Reading on through a choice of bytes, in `model/following.py`. By trial."""

    fall: float = 150.0


FOLLOWING = _Following()


class _HeaderBytes(NamedTuple):
    """The model of metadata, in `model/header_bytes.py`. By trial."""

    anything: float = 0.05
    run_choice: float = 4.0  # bits, for picking a part of the cell


HEADER_BYTES = _HeaderBytes()


class _LevelSeams(NamedTuple):
    """Seams of blocks that lack detail, in `model/level_seams.py`. By trial."""

    blurred_spread: float = 60.0  # dequantised


LEVEL_SEAMS = _LevelSeams()


class _Probe(NamedTuple):
    """Trial readings under a header, in `model/probe.py`. By trial."""

    bytes_per_failure: int = 32  # where nothing can be read at all
    group_mcus: int = 8
    garbage_llr: float = -0.1  # per bit; what no plan reads must cost all plans the same
    random_strays: int = 8


PROBE = _Probe()


class _Reader(NamedTuple):
    """Resynchronising for a search, in `model/reader.py`. By trial."""

    resync_fall: float = 60.0


READER = _Reader()


class _Samples(NamedTuple):
    """Samples out of range, in `model/samples.py`. By trial."""

    leeway: float = 3.5  # in units of quantisation noise
    peak_share: float = 0.2  # of a block's summed magnitudes: about the most that a sample strays


SAMPLES = _Samples()


class _Skim(NamedTuple):
    """The cheap pass, in `model/skim.py`. By trial."""

    # more zeros than this, after zeros in the last blocks, are a dead tail
    padding_bits: int = 128
    # the LLR of a bit of a usual photograph, for blocks that the model has not read
    credit: float = 0.2


SKIM = _Skim()


class _Steps(NamedTuple):
    """How likely a quantisation table is, in `model/steps.py`. By trial."""

    fewest_known: int = 10
    max_roughness: float = 0.42  # real tables stay below 0.3, and random bytes lie near 0.65


STEPS = _Steps()


class _Walk(NamedTuple):
    """Scoring symbols, in `model/walk.py`. By trial."""

    # no known encoder writes sixteen zeros just before the end of a block
    needless_zeros: float = -20.0


WALK = _Walk()


class _CopyAlignment(NamedTuple):
    """Aligning copies, in `container/alignment.py`. By trial."""

    dead_cells: int = 8  # so many differing cells of 0x00 or 0xFF are a dead stretch
    edge_cells: int = 4  # of a long difference; between them it is judged by the sector


COPY_ALIGNMENT = _CopyAlignment()


class _Choice(NamedTuple):
    """Choosing between copies, in `container/choice.py`. By trial."""

    # In bits.
    vote: float = 48.0
    after_losing: float = 20.0  # in CBC a garbled cell is followed by a flip, and holes go on
    fault: float = 40.0


CHOICE = _Choice()


class _Chunks(NamedTuple):
    """Misplaced chunks, in `container/chunks.py`. By trial."""

    lost_at_joins: int = 48  # MCUs; if more are missing, not every byte is there
    join_slack: int = 128  # bytes after a wrong join, by which it is noticed
    few_places: int = 6
    shortest_repeat: int = 128


CHUNKS = _Chunks()


class _Copies(NamedTuple):
    """Telling copies from other photos, in `container/copies.py`. By trial."""

    fewest_shared: float = 0.02  # of the anchors in the picture data, for copies of one photo
    shared_if_intact: float = 0.9
    fewest_anchors: int = 8
    clear_margin: float = 4.0  # bits
    sure_margin: float = 20.0


COPIES = _Copies()


class _Joins(NamedTuple):
    """Putting sectors in order, in `container/joins.py`. By trial."""

    stumble_cells: int = 10  # how long after a wrong join the model may notice it
    judged_cells: int = 64
    fall: float = 150.0
    hopeless: float = -10.0  # bits, after the first few cells


JOINS = _Joins()


class _Reinsertion(NamedTuple):
    """Putting lost bytes back, in `container/reinsertion.py`. By trial."""

    # In bits.
    beam_depth: float = 26.0  # below the best
    inserting_depth: float = 14.0  # hypotheses further below only read on
    insertion_cost: float = 13.0  # its own eight, and more since a wrong one can flatter any model
    unreadable_cost: float = 90.0


REINSERTION = _Reinsertion()


class _Thumbnails(NamedTuple):
    """A preview's black bars, in `container/thumbnails.py`. By trial."""

    black: int = 24


THUMBNAILS = _Thumbnails()


class _Transfer(NamedTuple):
    """Noticing a transfer in text mode, in `container/transfer.py`. By trial."""

    fewest_expected: int = 5


TRANSFER = _Transfer()


class _Coding(NamedTuple):
    """Choosing Huffman tables and sampling, in `header/coding.py`. By trial."""

    # In failures per kilobyte. Random data gives about ten.
    readable: float = 2.0
    suspect: float = 0.5
    chance_failures: int = 4  # where the sample's windows meet, or a flip fell
    # In bits of gain per bit. Photos give about 0.2.
    clear_llr: float = 0.05
    clearly_better: float = 0.03  # than a sound header's plan
    no_picture: float = -0.07
    by_chance: float = 0.002


CODING = _Coding()


class _Dimensions(NamedTuple):
    """Choosing the size, in `header/dimensions.py`. By trial."""

    mcus_per_failure: int = 6  # about how many are lost or made up
    near_columns: int = 4
    significant: float = 6.0  # standard deviations
    # These two: bits that another width must gain
    change_cost: float = 40.0
    change_cost_per_block: float = 0.05


DIMENSIONS = _Dimensions()


class _Drafts(NamedTuple):
    """Completing a garbled Huffman table, in `header/drafts.py`. By trial."""

    flip_cost: float = 7.0  # bits: in CBC, one bit of the cell after a garbled one is flipped
    disorder_cost: float = 8.0


DRAFTS = _Drafts()


class _Mending(NamedTuple):
    """Doubting a header, in `header/mend.py`. By trial."""

    fewest_unclaimed_mcus: int = 48  # without a frame header, fewer prove nothing
    many_failures: int = 10  # in a scan with as many, a flip in the header is no surprise
    steps_cost: float = 16.0  # bits that the picture model must gain by other steps


MENDING = _Mending()


class _Quantisation(NamedTuple):
    """Mending and guessing quantisation steps, in `header/quantisation.py`. By trial."""

    likely_dc_step: int = 4
    spike: float = 2.2
    fewest_mcus: int = 64
    fixed_dc_step: int = 8  # of encoders that come from video, whatever their other steps
    dc_excess: float = 4.0  # of DC differences over the lowest AC coefficients
    typical_row_spread: float = 48.0  # see `_row_spreads`
    widest_samples: float = 285.0  # in grey values, with the ringing that quantisation adds
    typical_range: float = 219.0  # it varies half as much between photos as their spread does
    high: int = 48  # the first zigzag position of the highest frequencies
    largest_guess: int = 64


QUANTISATION = _Quantisation()


class _Reference(NamedTuple):
    """Choosing a neighbour as reference, in `header/reference.py`. By trial."""

    by_chance: float = 0.002  # bits of gain per bit
    # by this factor a picture's contrast may differ from the usual one
    contrast_spread: float = 2.5


REFERENCE = _Reference()


class _Symbols(NamedTuple):
    """Reading Huffman symbols off the picture, in `header/symbols.py`. By trial."""

    llr_per_bit: float = 0.15
    # In bits.
    fall: float = 90.0
    stumble: float = 50.0
    change_cost: float = 12.0
    disorder_cost: float = 12.0
    least_llr: float = 200.0


SYMBOLS = _Symbols()


class _Obstacles(NamedTuple):
    """Blaming a broken rule on a dead run, in `place/sequential/obstacles.py`. By trial."""

    chance_zeros: int = 4  # bytes of picture data that may adjoin dead sectors
    # Bytes after which a misreading has broken a rule or resynchronised: nearly always, and mostly.
    late_fault: int = 1024
    prompt_fault: int = 96


OBSTACLES = _Obstacles()


class _Stream(NamedTuple):
    """Garbage after a guessed start, in `place/sequential/stream.py`. By trial."""

    # cells after a guessed start that the model reads before the screening takes over
    lead_in: int = 32
    late_garbage: float = 20.0  # a fall, in bits, after blocks that only seemed to be in step


STREAM = _Stream()


class _Reading(NamedTuple):
    """Reading a damaged sequential scan, in `place/sequential/reading.py`. By trial."""

    fall: float = 24.0  # after a loss of so many bits, the next cells teach nothing:
    # These two: those that it spoils, and those that show what follows
    garbled_cells: int = 2
    telling_cells: int = 3
    falls_per_fault: int = 5
    poor_llr: float = 0.13  # a bit; photographs gain about 0.2
    rival_llr: float = 16.0
    rival_lead: float = 30.0
    resync_cells: int = 5
    resync_fall: float = 16.0
    resync_llr: float = 14.0
    marker_llr: float = 8.0
    long_trial: int = 48  # cells; random bytes seldom keep the syntax for so long
    poorest_llr: float = -24.0  # a cell, on sound data that the model has not adapted to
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
    flips_per_fault: float = 2.5  # most garbled cells break no rule on the spot
    most_flips_per_fault: float = 12.0
    blank_odds: float = 0.0  # marks a run of zeros that reads as flat blocks
    # The odds of a dip, in bits: a logistic fit of garbled cells against the dips of intact files.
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
    garbled_cells: int = 2
    loss_per_cell: float = 40.0
    cell_cost: float = 0.4
    most_cells: int = 12
    witnessed: float = 14.0  # what it counts that a search with the key found a garbled cell there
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
    off_the_grid: float = 7.0  # garbage mostly begins with a cell
    worst_beginning: float = -9.0
    sure_llr: float = 12.0  # blocks nearer than this to the damage cannot be vouched for


ENDS = _Ends()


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
    # These two: for each bit that its MCUs take beyond a cell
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


SUSPECTS = _Suspects()


class _WildBlocks(NamedTuple):
    """Garbage that only all scans together show, in `place/progressive/scans.py`. By trial."""

    # in units of quantisation noise, beyond what the file's other blocks have
    wild_overshoot: float = 5.0
    adrift: float = 6.0  # the margin of runs whose scans may have drifted all together


WILD_BLOCKS = _WildBlocks()


class _Solver(NamedTuple):
    """Solving for levels, in `level/solver.py`. By trial."""

    converged: float = 0.1
    # neighbouring steps err alike, so a seam counts for less than its length
    seam_correlation: float = 2.0
    gap_observations: float = 3.0  # all the links across a hole together are worth so many
    # in grey values; the last resort, when nothing else fixes a level
    mid_grey_spread: float = 300.0
    next_piece_spread: float = 25.0
    band_spread: float = 4.0  # of a repaired preview's levels
    near_blocks: int = 16
    large_group: int = 100  # blocks
    doubted_blocks: int = 400


SOLVER = _Solver()


class _DcSteps(NamedTuple):
    """The evidence for a DC step, in `level/dc_steps.py`. By trial."""

    # bits: the cost of an edge in the scene along one row, but for its size
    scene_edge: float = 5.0
    tail: float = 1.7
    by_chance: float = 2.0
    # the log chance that garbage leaves a component's level as it was
    unchanged_level: float = -1.5
    usual_offset: float = 8.0  # in steps
    range_worth: float = 2.0
    most_from_range: float = 6.0
    preview_error: float = 1.5  # MCUs on either side, and grey values
    preview_worth: float = 3.0
    most_from_preview: float = 18.0
    preview_rows: int = 2  # on either side
    # These two: grey values, and bits
    rows_error: float = 0.7
    most_from_rows: float = 12.0
    least_among_flips: float = -4.5
    clear: float = 4.0
    leeway: float = 3.0
    garbled_blocks: int = 24
    usual_overshoot: float = 3.0
    most_overshoot: float = 5.0
    overshoot_worth: float = 4.0


DC_STEPS = _DcSteps()


class _StrayLevels(NamedTuple):
    """Garbage levels beside a gap, in `level/stray_levels.py`. By trial."""

    doubted_mcus: int = 16  # at each end of a run
    stray_spreads: float = 3.0  # by which a stray level misses the rows above and below it alike


STRAY_LEVELS = _StrayLevels()


class _Levelling(NamedTuple):
    """Which suspects are judged, and which are told of, in `level/levelling.py`. By trial."""

    worth_judging: float = -4.0
    worth_a_look: float = -10.0  # odds that one intact file in fifty reaches


LEVELLING = _Levelling()


class _Anchor(NamedTuple):
    """The usual range and tint of photographs, in `level/anchor.py`. By trial."""

    # These two: percent of the MCUs
    extreme: float = 0.1
    outer: float = 2.0
    rare: float = 0.3  # percent of the blocks
    # How far, in grey values, photos usually lie from each rule.
    below_black: float = 2.0
    above_black: float = 200.0
    below_white: float = 120.0
    speck_above_black: float = 15.0
    glint_below_white: float = 10.0
    ringing: float = 15.0


ANCHOR = _Anchor()


class _Guide(NamedTuple):
    """Fitting a preview, in `conceal/guide.py`. By trial."""

    cells_across: int = 72  # the picture is compared with the preview at about this size
    few_cells: int = 24
    likely_match: float = 0.25  # while much of the picture may still be misplaced
    good_match: float = 0.6
    plain_match: float = 0.85  # needs no search for a better turn or crop
    perfect_match: float = 0.995
    nudge_llr: float = 0.07  # of the mismatch: what moving a side of the box must take away
    tone_observations: int = 100  # MCUs err alike, so they count as no more
    blur: float = 0.08  # of a preview's longer side


GUIDE = _Guide()


class _Rays(NamedTuple):
    """Carrying detail into a hole, in `conceal/rays.py`. By trial."""

    backdrop_weight: float = 0.3  # against the directions, which weigh about 1 next to a border


RAYS = _Rays()


class _BackProjection(NamedTuple):
    """Making holes agree with a preview, in `conceal/back_projection.py`. By trial."""

    # These two: shares of a preview's pixel that lie in holes
    clean: float = 0.02
    covered: float = 0.25
    fewest_clean: int = 40
    # These two: in squared grey values
    usual_noise: float = 1.0
    wild: float = 100.0
    caution: float = 7.0  # neighbouring pixels err alike
    finest: float = 1.25  # pixels of the preview to a sample
    by_levels: float = 1 / 14  # with fewer, the detail within a block hardly counts


BACK_PROJECTION = _BackProjection()


class _Fill(NamedTuple):
    """Filling holes without a preview, in `conceal/fill.py`. By trial."""

    # These two: shares of the picture's area, and of its side
    large_hole: float = 0.05
    fading: float = 0.6
    # These two: blocks around a hole, and the share that a background has
    surroundings: int = 2
    plain_share: float = 0.4
    mark_span: int = 9  # blocks within which a mark has background around it
    # These two: blocks that show a line
    fewest_in_line: int = 4
    most_in_line: int = 16
    # These two: against the row above, dequantised; a share of that
    line_contrast: float = 100.0
    line_scatter: float = 0.4
    usual_level: float = -15.0


FILL = _Fill()


class _Detail(NamedTuple):
    """Lost levels of blocks that keep their detail, in `conceal/detail.py`. By trial."""

    # How far, in lengths of the picture's longer side, the seams know better than the first guess.
    reach_with_preview: float = 1 / 200
    reach_without: float = 4.0


DETAIL = _Detail()


class _Agenda(NamedTuple):
    """The order in which flips are tried, in `exact/agenda.py`. By trial."""

    par_reach: int = 8  # cells, with the one in hand
    dead_end: float = 150.0  # the loss that stands for a fault
    thrift: float = 13.0  # with less effort to spare, more suspicion is needed


AGENDA = _Agenda()


class _BandSearch(NamedTuple):
    """Flips in progressive scans, in `exact/band_search.py`. By trial."""

    # All in bits.
    alarm: float = 40.0  # a fall at which the walk stops to look for a flip
    deepest: float = 400.0  # a fall that no odd part of a picture explains
    give_up: float = 22.0  # a fall that ends a candidate's first trial
    # a candidate this far behind the cell as it stands is still followed
    second_chance: float = 12.0
    flip_cost: float = 20.0
    first_flip_cost: float = 45.0  # in a file that keeps every rule
    dull_cell: float = 2.0  # a cell that gains less is tried
    odd_cell: float = -20.0  # the same, in a file that keeps every rule
    good_fit: float = 4.0
    least_rise: float = 24.0  # of a candidate: no luck gives so much


BAND_SEARCH = _BandSearch()


class _Diagnosis(NamedTuple):
    """Telling a wrong key, in `exact/diagnosis.py`. By trial."""

    fewest_strays: int = 4
    header_llr: float = 8.0


DIAGNOSIS = _Diagnosis()


class _Fields(NamedTuple):
    """Plain flips in a header's fields, in `exact/fields.py`. By trial."""

    fair_llr: float = 14.0  # bits a cell


FIELDS = _Fields()


class _HeaderFlips(NamedTuple):
    """Flips in headers and metadata, in `exact/headers.py`. By trial."""

    least_llr: float = 9.0  # of a candidate that also mends the structure
    # Metadata has no structure to confirm a candidate. At most one file in 2^13 passes by chance.
    metadata_llr: float = 20.0
    looks_random: float = 12.0


HEADER_FLIPS = _HeaderFlips()


class _ScanHeaders(NamedTuple):
    """Flips between scans, in `exact/junctions.py`. By trial."""

    segment_llr: float = 24.0  # bits, at least: a marker and its length


SCAN_HEADERS = _ScanHeaders()


class _ProgressiveFlips(NamedTuple):
    """Settling a progressive file, in `exact/progressive_scans.py`. By trial."""

    # bits; under a wrong key, hardly any of the best candidates gains so much
    lucky_fit: float = 10.0
    most_doubt: float = 0.03  # the expected number of flips that are too faint to undo


PROGRESSIVE_FLIPS = _ProgressiveFlips()


class _Rate(NamedTuple):
    """Estimating the bit error rate, in `exact/rate.py`. By trial."""

    crowded: float = 11.5  # a cost at which three flips in one cell are worth a search
    assumed_ber: float = 1e-5
    memory: float = 20.0  # cells, over which a flip's say in the local rate fades to 1/e
    coincidence: float = 0.7  # so many flips nearby are no sign of a burst


RATE = _Rate()


class _Recovery(NamedTuple):
    """Keeping what a search for flips found, in `exact/recover.py`. By trial."""

    quiet_garbage: float = 15.0  # the suspicion that nearly every garbled cell raises
    derailing_lead: float = 80.0  # bits; odd pictures lend a false flip less


RECOVERY = _Recovery()


class _FlipSearch(NamedTuple):
    """Flips in a sequential scan, in `exact/search.py`. By trial."""

    llr_memory: int = 512  # cells
    lookahead: int = 24  # further cells that it only looks at
    # a hypothesis that outlives a trouble spot by so many cells has found its step
    survives: int = 16
    flips_that_prove_damage: int = 3
    usual_llr: float = 28.0  # bits a cell
    garbage: float = 60.0  # a suspicion that intact pictures seldom raise
    blame_lag: int = 6  # cells by which a plain flip may precede its first loss


FLIP_SEARCH = _FlipSearch()


class _Structure(NamedTuple):
    """Scoring a header's segments, in `exact/structure.py`. By trial."""

    random_steps: float = -6.0  # bits; see header_bytes


STRUCTURE = _Structure()


class _Verdict(NamedTuple):
    """How sure an undone flip is, in `exact/verdict.py`. By trial."""

    telling_lead: float = 20.0
    rife: int = 10  # flips for each gap, which make any other kind of damage unlikely
    fitted_cells: int = 3
    cells_before: int = 4
    poor_fit: float = -20.0  # as a surprise; one true cell in a thousand fits so badly


VERDICT = _Verdict()


class _WindowSearch(NamedTuple):
    """Rival flips near one place, in `exact/window.py`. By trial."""

    clear_lead: float = 40.0  # a hypothesis so far below par is given up
    needs_another_flip: float = 30.0
    outdone: float = 25.0  # by the best candidate of its attempt


WINDOW_SEARCH = _WindowSearch()


class _Margins(NamedTuple):
    """From margins to chances, in `solution.py`. By trial."""

    margin_scale: float = 3.0  # bits of a margin that halve the odds of a wrong place


MARGINS = _Margins()


class _Caution(NamedTuple):
    """The caution in `doubtful`, in `confidence.py`. By trial."""

    # So that few results below the limit are wrong: levels and places err with long tails.
    level_caution: float = 2.5
    place_caution: float = 2.0
    risk_caution: float = 0.6


CAUTION = _Caution()


class _Previews(NamedTuple):
    """Placing again under a preview, in `picture.py`. By trial."""

    # These two: no second fit would improve on it
    settled_match: float = 0.99
    few_moved: float = 0.05
    clearly_worse: float = 0.05  # of a match
    # These two: with a lower one, or more lost, much may be misplaced
    loose_margin: float = 10.0
    loose_share: float = 0.05


PREVIEWS = _Previews()


class _ErrorWeights(NamedTuple):
    """Of the `Errors` in `confidence.py`. Fitted by `experiments/fit/errors.py`."""

    levels: float = 3.1
    places: float = 0.35
    steps: float = 0.0015
    lost_detail: float = 0.3
    lost_levels: float = 0.47
    lost_bits: float = 0.7
    beside_gaps: float = 0.033
    guesses: float = 0.68


ERROR_WEIGHTS = _ErrorWeights()
