"""Many flips in all first scans at once, where no sound scan holds the others in place."""

from functools import cache

import numpy as np
import pytest
from decoder_cases import by_pillow, encode, psnr
from guided_cases import KEY, with_one_flip
from salvage_cases import noise, overwritten, repair, scene

import jpegmend
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.markers import DHT, pack_segment
from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.jpeg.scans import find_scans
from jpegmend.repair.faults import NOTHING_KNOWN
from jpegmend.repair.place.progressive.outlines import find_outlines
from jpegmend.repair.place.progressive.progression import Progression
from jpegmend.repair.place.progressive.scans import ProgressiveScans
from jpegmend.repair.place.progressive.strands import read_strand

LEVELS, LOW_BAND, HIGH_BAND = 0, 1, 4  # libjpeg's first scans with luma


@cache
def photo(name="astronaut", **options):
    return encode(scene(name, (768, 576)), progressive=True, quality=92, **options)


def scans_in(data):
    return find_scans(data, parse_header(data).frame, 2, len(data))


def all_bits(data):
    return [ScanBits(data, parse_header(data).frame, scan) for scan in scans_in(data).usable]


def blocks_of(data):
    return Progression(data, parse_header(data), scans_in(data)).placed().blocks


def offset_in(data, index, share):
    scan = scans_in(data).usable[index]
    return scan.start + int(share * (scan.end - scan.start))


def garbled(data, places, length=16):
    damaged = data
    for seed, (index, share) in enumerate(places):
        damaged = overwritten(damaged, offset_in(data, index, share), noise(length, seed))
    return damaged


def share_misplaced(damaged, data):
    """Of the blocks: those whose first scans differ from the original's. Lost ones count too."""
    ours, truth = (np.trunc(blocks_of(file)[:, 1:] / 4) for file in (damaged, data))
    return (ours != truth).any(axis=1).mean()


EVERYWHERE = [
    *((LEVELS, share) for share in (0.15, 0.45, 0.8)),
    *((LOW_BAND, share) for share in (0.1, 0.3, 0.55, 0.9)),
    *((HIGH_BAND, share) for share in (0.2, 0.4, 0.6, 0.7)),
    (2, 0.5),
    (3, 0.35),
]


def test_the_strand_of_a_sound_scan_is_the_scan():
    blocks = np.zeros_like(blocks_of(photo()))
    for bits in (bits for bits in all_bits(photo()) if not bits.refines):
        strand, (positions, _) = read_strand(bits), bits.read_parts(blocks, bits.intervals)
        assert np.array_equal(strand.starts[1:], positions)
        assert strand.shift_at_end(bits) == 0
        assert not strand.is_fault.any()


@pytest.mark.parametrize("subsampling", [0, 1, 2])
def test_every_core_lies_where_it_did(subsampling):
    data = photo(subsampling=subsampling)
    damaged = garbled(data, EVERYWHERE)
    blocks, originals = np.zeros_like(blocks_of(data)), all_bits(data)
    soundness = {bits: bits.read(blocks) for bits in all_bits(damaged)[:5]}
    outlines, is_sure = find_outlines(parse_header(data).frame, soundness)
    assert is_sure
    for index in (LEVELS, LOW_BAND, HIGH_BAND):
        bits, original = list(soundness)[index], originals[index]
        positions = np.append(0, original.read_parts(blocks, original.intervals)[0])
        firsts, ends, starts, stops, _ = np.array(outlines[bits].cores).T
        assert (ends - firsts).sum() > 0.4 * len(bits.order)
        for ours, numbers in (starts, firsts), (stops, ends):
            assert np.array_equal(
                bits.file_offsets(ours), original.file_offsets(positions[numbers])
            )


@pytest.mark.parametrize("name", ["astronaut", "coffee"])
def test_runs_go_back_to_their_places_with_all_first_scans_damaged(name):
    damaged = garbled(photo(name), EVERYWHERE)
    assert share_misplaced(damaged, photo(name)) < 0.02
    assert psnr(by_pillow(repair(damaged).jpeg), by_pillow(photo(name))) > 35


def test_a_short_run_between_two_flips_is_placed():
    damaged = garbled(photo(), [(HIGH_BAND, 0.5), (HIGH_BAND, 0.53)])
    assert share_misplaced(damaged, photo()) < 0.003


def test_a_run_between_two_large_holes_is_placed():
    damaged = garbled(photo(), [(LOW_BAND, 0.2), (LOW_BAND, 0.7)], length=1024)
    scan = scans_in(photo()).usable[LOW_BAND]
    assert share_misplaced(damaged, photo()) < 2 * 2048 / (scan.end - scan.start)


def test_a_hole_in_the_levels_costs_no_sound_detail():
    damaged = overwritten(photo(), offset_in(photo(), LEVELS, 0.4), bytes(1500))
    damaged = overwritten(damaged, offset_in(photo(), LOW_BAND, 0.5), noise(16))
    assert share_misplaced(damaged, photo()) < 0.005


def test_with_the_key_flips_in_all_first_scans_are_undone():
    damaged = photo()
    for place in EVERYWHERE:
        damaged = with_one_flip(damaged, offset_in(photo(), *place))
    assert jpegmend.restore(damaged, key=KEY).jpeg == photo()


def with_one_dc_table(data):
    """Its first scan again, with one table for all components, as fitted tables often amount to."""
    header, bits = parse_header(data), all_bits(data)[LEVELS]
    levels, components = blocks_of(data)[bits.order, 0] >> 1, header.frame.slot_components
    of_blocks, differences = np.resize(components, len(levels)), np.zeros(len(levels), int)
    for c in range(3):
        differences[of_blocks == c] = np.diff(levels[of_blocks == c], prepend=0)
    text = ""
    for difference in differences.tolist():
        size = abs(difference).bit_length()
        text += "1" * size + "0" + f"{(difference - (difference < 0)) % 2**size:0{size}b}"[:size]
    text += "1" * (-len(text) % 8)
    coded = int(text, 2).to_bytes(len(text) // 8).replace(b"\xff", b"\xff\0")
    table = bytes([1] * 12 + [0] * 4 + list(range(12)))
    start = data.rindex(b"\xff\xda", 0, bits.scan.start)
    tables = pack_segment(DHT, b"\0" + table + b"\1" + table)
    return data[:start] + tables + data[start : bits.scan.start] + coded + data[bits.scan.end :]


@pytest.mark.parametrize("seed", [0, 1, 6])
def test_levels_that_are_read_out_of_phase_with_the_mcus_are_moved(seed):
    picture = scene("astronaut", (48, 36)).resize((768, 576))
    data = with_one_dc_table(intact := encode(picture, progressive=True, quality=85))
    assert np.array_equal(by_pillow(data), by_pillow(intact))
    damaged = data
    for share in (0.2, 0.5, 0.7):
        damaged = overwritten(damaged, offset_in(data, LEVELS, share), noise(16, seed))
    assert psnr(by_pillow(repair(damaged).jpeg), by_pillow(data)) > 50


def test_bands_of_colour_stay_as_they_are_in_a_file_with_flips():
    picture = scene("coffee", (768, 576)).copy()
    for top, colour in (0, (250, 180, 0)), (96, (255, 235, 205)), (480, (90, 215, 235)):
        picture.paste(colour, (0, top, 768, top + 96))
    data = encode(picture, progressive=True, quality=92)
    restored = by_pillow(repair(garbled(data, EVERYWHERE[3:])).jpeg).astype(int)
    assert np.abs((restored - by_pillow(data)).mean(axis=(0, 1))).max() < 0.2


def test_a_broken_rule_is_told_without_placing_any_run(monkeypatch):
    monkeypatch.delattr(Progression, "placed")
    damaged = garbled(photo(), EVERYWHERE)
    front = ProgressiveScans(damaged, parse_header(damaged), scans_in(damaged), NOTHING_KNOWN)
    assert front.breaks_rules


def test_among_flips_a_gap_with_more_levels_than_bits_is_doubted():
    flipped, at = garbled(photo(), EVERYWHERE[3:]), offset_in(photo(), LEVELS, 0.5)
    assert repair(flipped).report["confidence"] == "sure"
    report = repair(flipped[:at] + flipped[at + 200 :]).report
    assert "place-doubt" in [fault["code"] for fault in report["faults"]]
