"""The tuned thresholds of `exact`."""

from typing import NamedTuple


class _Agenda(NamedTuple):
    """The order in which flips are tried, in `exact/agenda.py`. By trial."""

    par_reach: int = 8  # cipher blocks, with the one in hand
    dead_end: float = 150.0  # the loss that stands for a fault
    thrift: float = 13.0  # with less effort to spare, more suspicion is needed


AGENDA = _Agenda()


class _BandSearch(NamedTuple):
    """Flips in progressive scans, in `exact/band_search.py`. By trial."""

    # All in bits.
    alarm: float = 40.0  # a fall at which the walk stops to look for a flip
    deepest: float = 400.0  # a fall that no odd part of a picture explains
    give_up: float = 22.0  # a fall that ends a candidate's first trial
    # a candidate this far behind the cipher block as it stands is still followed
    second_chance: float = 12.0
    flip_cost: float = 20.0
    first_flip_cost: float = 45.0  # in a file that keeps every rule
    dull_cipher_block: float = 2.0  # a cipher block that gains less is tried
    odd_cipher_block: float = -20.0  # the same, in a file that keeps every rule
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

    fair_llr: float = 14.0  # bits a cipher block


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

    crowded: float = 11.5  # a cost at which three flips in one cipher block are worth a search
    assumed_ber: float = 1e-5
    memory: float = 20.0  # cipher blocks, over which a flip's say in the local rate fades to 1/e
    coincidence: float = 0.7  # so many flips nearby are no sign of a burst


RATE = _Rate()


class _Recovery(NamedTuple):
    """Keeping what a search for flips found, in `exact/recover.py`. By trial."""

    quiet_garbage: float = 15.0  # the suspicion that nearly every garbled cipher block raises
    derailing_lead: float = 80.0  # bits; odd pictures lend a false flip less


RECOVERY = _Recovery()


class _FlipSearch(NamedTuple):
    """Flips in a sequential scan, in `exact/search.py`. By trial."""

    llr_memory: int = 512  # cipher blocks
    lookahead: int = 24  # further cipher blocks that it only looks at
    # a hypothesis that outlives a trouble spot by so many cipher blocks has found its step
    survives: int = 16
    flips_that_prove_damage: int = 3
    usual_llr: float = 28.0  # bits a cipher block
    garbage: float = 60.0  # a suspicion that intact pictures seldom raise
    blame_lag: int = 6  # cipher blocks by which a plain flip may precede its first loss


FLIP_SEARCH = _FlipSearch()


class _Structure(NamedTuple):
    """Scoring a header's segments, in `exact/structure.py`. By trial."""

    random_steps: float = -6.0  # bits; see header_bytes


STRUCTURE = _Structure()


class _Verdict(NamedTuple):
    """How sure an undone flip is, in `exact/verdict.py`. By trial."""

    telling_lead: float = 20.0
    rife: int = 10  # flips for each gap, which make any other kind of damage unlikely
    fitted_cipher_blocks: int = 3
    cipher_blocks_before: int = 4
    poor_fit: float = -20.0  # as a surprise; one true cipher block in a thousand fits so badly


VERDICT = _Verdict()


class _WindowSearch(NamedTuple):
    """Rival flips near one place, in `exact/window.py`. By trial."""

    clear_lead: float = 40.0  # a hypothesis so far below par is given up
    needs_another_flip: float = 30.0
    outdone: float = 25.0  # by the best candidate of its attempt


WINDOW_SEARCH = _WindowSearch()
