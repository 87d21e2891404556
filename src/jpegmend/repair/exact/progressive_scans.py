"""Undo flips in the scans of a progressive picture, and between them."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.header import Header, parse_header
from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.jpeg.scans import Scans, find_scans
from jpegmend.repair import limits
from jpegmend.repair.exact.band_search import BandSearch, Ledger
from jpegmend.repair.exact.channel import Channel
from jpegmend.repair.exact.junctions import mend_junctions
from jpegmend.repair.exact.search import Outcome
from jpegmend.repair.model.band_context import band_reader, reading_rank
from jpegmend.repair.model.reader import CIPHER_BLOCK
from jpegmend.repair.place.progressive.progression import Progression
from jpegmend.repair.thresholds.exact import PROGRESSIVE_FLIPS
from jpegmend.storage.damage import Span

_FREE_EFFORT = 8_000_000  # blocks read on trial
_EFFORT_PER_BYTE = 200


@dataclass
class ScansOutcome(Outcome):
    may_hide_flips: bool = False  # too faint to undo, as in the last bit of the levels


def search_scans(channel: Channel, span: Span, max_pixels: int) -> Outcome | None:
    """None unless the main picture is progressive and a cipher garbles its cipher blocks."""
    with suppress(JpegError):
        if channel.garbles and span[0] == 0:
            header = parse_header(channel.data[: span[1]].tobytes())
            frame = header.frame
            fits = frame.width * frame.height <= max_pixels
            if frame.progressive and fits and not limits.is_too_short(frame, span[1]):
                return _Search(channel, header).run()
    return None


class _Search:
    def __init__(self, channel: Channel, header: Header) -> None:
        self.channel, self.header, self.size = channel, header, len(channel.damaged)
        self.ledger = Ledger(False, _FREE_EFFORT + _EFFORT_PER_BYTE * self.size)
        self.gaps: list[Span] = []

    def run(self) -> Outcome:
        scans, ledger = self._find(), self.ledger
        ledger.is_damaged = not self._is_sound(scans)
        if ledger.is_damaged:
            ledger.findings += mend_junctions(self.channel, self._find)
        file, scans = self._file(), self._find()
        all_bits = [ScanBits(file, self.header.frame, scan) for scan in scans.usable]
        # The first scans are each other's context, so they are placed as they are without a key.
        firsts = replace(scans, usable=[bits.scan for bits in all_bits if not bits.refines])
        placed = Progression(file, self.header, firsts).placed()
        blocks, blurred = placed.blocks, placed.blurred
        for bits in sorted(all_bits, key=reading_rank):
            self._search(bits, blocks, blurred)
            del bits.coding
        self._require_right_key()
        scans = self._find()
        is_sound = not self.gaps and self._is_sound(scans)
        if not is_sound and not self.gaps:
            self.gaps = scans.unreadable[:1] or [(self.size, self.size)]
        hidden = len(ledger.findings) / (8 * self.size) * sum(ledger.odds.values())
        gaps = sorted(self.gaps)
        return ScansOutcome(
            ledger.findings,
            gaps,
            end=scans.end,
            may_hide_flips=hidden > PROGRESSIVE_FLIPS.most_doubt,
        )

    def _search(
        self, bits: ScanBits, blocks: NDArray[np.int16], blurred: NDArray[np.bool_]
    ) -> None:
        """Leaves the scan in `blocks`, as far as it can be read."""
        placed = blocks[bits.order, bits.band]
        if not bits.refines:
            bits.take_back(blocks)
        reader = band_reader(self.header, bits, blocks, blurred)
        search = BandSearch(self.channel, bits, reader, self.ledger)
        search.run()
        if not search.finished:
            self.gaps.append((search.offset, max(bits.scan.end, search.offset)))
        mended = bits.scan._replace(end=search.offset)
        ScanBits(self._file(), self.header.frame, mended).read(blocks)
        blocks[bits.order[search.reached :], bits.band] = placed[search.reached :]
        blurred[bits.order[: search.reached]] &= bits.band.start != 1

    def _require_right_key(self) -> None:
        """Random bytes can put a scan back in step, so the edits together must beat luck."""
        findings = self.ledger.findings
        if findings and sum(one.fit - PROGRESSIVE_FLIPS.lucky_fit for one in findings) <= 0:
            self.gaps.append(
                (min(one.edit.cipher_block for one in findings) * CIPHER_BLOCK, self.size)
            )
            while findings:
                self.channel.toggle(findings.pop().edit)

    def _is_sound(self, scans: Scans) -> bool:
        file, blocks = self._file(), self._no_blocks()
        readings = (ScanBits(file, self.header.frame, scan).read(blocks) for scan in scans.usable)
        is_whole = scans.end is not None and not scans.unreadable
        return is_whole and all(sound.all() for sound in readings)

    def _find(self) -> Scans:
        return find_scans(self._file(), self.header.frame, self.header.segments[0].start, self.size)

    def _file(self) -> bytes:
        return self.channel.data[: self.size].tobytes()

    def _no_blocks(self) -> NDArray[np.int16]:
        frame = self.header.frame
        return np.zeros((frame.mcu_count * frame.blocks_per_mcu, 64), np.int16)
