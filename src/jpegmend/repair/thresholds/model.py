"""The tuned thresholds of the picture model."""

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
    run_choice: float = 4.0  # bits, for picking a part of the cipher block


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
