"""Plain flips that leave a legal header, but one that doesn't fit its scan."""

from collections.abc import Iterator

from jpegmend.jpeg import markers
from jpegmend.jpeg.dead_runs import dead_runs
from jpegmend.jpeg.header import FRAME_MARKERS
from jpegmend.repair.exact.channel import Channel, Edit
from jpegmend.repair.exact.headers import (
    PROBED_CIPHER_BLOCKS,
    best_of,
    open_scan,
    probe_scan,
    read_header,
)
from jpegmend.repair.exact.structure import Chain
from jpegmend.repair.exact.verdict import Finding
from jpegmend.repair.model.probe import count_mcus
from jpegmend.repair.model.reader import CIPHER_BLOCK
from jpegmend.repair.model.walk import FAULT
from jpegmend.repair.thresholds.exact import FIELDS
from jpegmend.storage.damage import Span

_OPENING_CIPHER_BLOCKS = 64


def mend_fields(channel: Channel, span: Span, chain: Chain) -> list[Finding]:
    """Tried if the scan has another number of blocks than stated, or fails from its start."""
    if (header := read_header(channel, span)) is None:
        return []
    cursor = open_scan(channel, header, span)
    cursor.trail["placed"][cursor.first_cipher_block] = False
    reason, reached = cursor.walk(
        cursor.first_cipher_block,
        min(cursor.first_cipher_block + PROBED_CIPHER_BLOCKS, cursor.last_cipher_block),
    )
    cipher_blocks = min(
        reached - cursor.first_cipher_block + _OPENING_CIPHER_BLOCKS, PROBED_CIPHER_BLOCKS
    )
    frame, count = header.frame, None
    if reason == FAULT:
        if not header.restart_interval or cursor.trail["origin"][reached]:
            if (
                probe_scan(channel, span, _OPENING_CIPHER_BLOCKS)
                > FIELDS.fair_llr * _OPENING_CIPHER_BLOCKS / 2
            ):
                return []
            cipher_blocks = _OPENING_CIPHER_BLOCKS
    else:
        data = channel.data[slice(*span)].tobytes()
        count = None if dead_runs(data, header.scan_start) else count_mcus(data, header)
        # Another size adds or takes at least a row or a column.
        if count is None or abs(count - frame.mcu_count) < min(frame.mcu_rows, frame.mcu_columns):
            return []
    own_score = probe_scan(channel, span, cipher_blocks)
    edits, scores = [], []
    for edit in _field_flips(channel, chain):
        with channel.trying(edit):
            if (other := read_header(channel, span)) is None:
                continue
            if count is not None:
                fits = (
                    other.frame.mcu_count * other.frame.blocks_per_mcu
                    == count * frame.blocks_per_mcu
                )
                score = probe_scan(channel, span, cipher_blocks) if fits else 0.0
            else:
                score = probe_scan(channel, span, cipher_blocks)
                fits = score > own_score + FIELDS.fair_llr * _OPENING_CIPHER_BLOCKS / 2
        if fits:
            edits.append(edit)
            scores.append(score)
    if not edits:
        return []
    best, margin = best_of(scores)
    channel.toggle(edits[best])
    return [Finding(edits[best], margin, 0.0, False)]


def _field_flips(channel: Channel, chain: Chain) -> Iterator[Edit]:
    """Every flip of a size, a sampling factor, the restart interval or a choice of table."""
    places: list[int] = []
    for marker, start, payload in chain.segments:
        if marker in FRAME_MARKERS:
            places += [start + 4 + at for at in (1, 2, 3, 4, *range(7, len(payload), 3))]
        elif marker == markers.DRI:
            places += [start + 4, start + 5]
        elif marker == markers.SOS:
            places += [start + 4 + at for at in range(2, len(payload) - 3, 2)]
    for place in places:
        cipher_block, byte = divmod(place, CIPHER_BLOCK)
        changes = channel.changes(cipher_block)
        yield from (channel.edit(cipher_block, changes, 8 * byte + bit) for bit in range(8))
