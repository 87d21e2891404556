"""The tuned thresholds of `container`."""

from typing import NamedTuple


class _CopyAlignment(NamedTuple):
    """Aligning copies, in `container/alignment.py`. By trial."""

    # so many differing cipher blocks of 0x00 or 0xFF are a dead stretch
    dead_cipher_blocks: int = 8
    edge_cipher_blocks: int = 4  # of a long difference; between them it is judged by the sector


COPY_ALIGNMENT = _CopyAlignment()


class _Choice(NamedTuple):
    """Choosing between copies, in `container/choice.py`. By trial."""

    # In bits.
    vote: float = 48.0
    # in CBC a garbled cipher block is followed by a flip, and holes go on
    after_losing: float = 20.0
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

    stumble_cipher_blocks: int = 10  # how long after a wrong join the model may notice it
    judged_cipher_blocks: int = 64
    fall: float = 150.0
    hopeless: float = -10.0  # bits, after the first few cipher blocks


JOINS = _Joins()


class _Reinsertion(NamedTuple):
    """Putting lost bytes back, in `container/reinsertion.py`. By trial."""

    # In bits.
    beam_depth: float = 26.0  # below the best
    inserting_depth: float = 14.0  # hypotheses further below only read on
    insertion_cost: float = 13.0  # its own eight, and more since a wrong one can flatter any model
    unreadable_cost: float = 90.0


REINSERTION = _Reinsertion()


class _SpareBytes(NamedTuple):
    """Telling spare bytes from damage, in `container/spare_bytes.py`. By trial against flips."""

    habit: int = 4  # places, and as many again for each interval that is broken otherwise
    judged_mcus: int = 16  # on either side of an interval's end
    compared_mcus: int = 1024  # before it
    fall: float = 24.0  # bits
    longest_lone: int = 8  # bytes, before a single restart marker
    longest_in_progressive: int = 64  # bytes


SPARE_BYTES = _SpareBytes()


class _Thumbnails(NamedTuple):
    """A preview's black bars, in `container/thumbnails.py`. By trial."""

    black: int = 24


THUMBNAILS = _Thumbnails()


class _Transfer(NamedTuple):
    """Noticing a transfer in text mode, in `container/transfer.py`. By trial."""

    fewest_expected: int = 5


TRANSFER = _Transfer()
