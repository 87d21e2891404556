import numpy as np
import pytest
from decoder_cases import encode
from guided_cases import intact
from PIL import Image
from salvage_cases import noise, overwritten, scan_start, scene

from jpegmend.jpeg.dead_runs import dead_runs
from jpegmend.jpeg.header import parse_header
from jpegmend.repair.model.screening import screen
from jpegmend.repair.place.sequential.constraints import Constraints
from jpegmend.repair.place.sequential.junctions import find_junctions
from jpegmend.repair.place.sequential.reading import read_stream
from jpegmend.repair.place.sequential.stream import CLEAR, DAMAGED, SUSPECT


def stream_of(data, **options):
    return read_stream(data, header := parse_header(data), screen(data, header), **options)


def test_dead_runs_are_long_runs_of_zeros_or_ones():
    data = b"a" + bytes(31) + b"b" + b"\xff" * 40 + bytes(32)
    assert dead_runs(data) == [(33, 73), (73, 105)] and dead_runs(data, 0, 60) == []


@pytest.mark.parametrize("interval", [0, 7])
def test_the_screening_reads_what_the_model_reads(interval):
    data = intact(restart_marker_blocks=interval)[:30_000]
    skimmed, modelled = stream_of(data), stream_of(data, doubted=True)
    assert [one.stretches[0].verdict for one in (skimmed, modelled)] == [CLEAR, SUSPECT]
    for field in ("start", "end", "dc", "interval"):
        assert np.array_equal(skimmed.notes[field], modelled.notes[field])
    assert np.array_equal(skimmed.coefficients, modelled.coefficients)
    assert np.allclose(skimmed.edges["profiles"], modelled.edges["profiles"])


def test_garbage_in_one_part_leaves_the_other_clear():
    damaged = overwritten(overwritten(intact(), 20_000, bytes(512)), 40_000, noise(300))
    stream = stream_of(damaged)
    assert [one.verdict for one in stream.stretches[:2]] == [CLEAR, DAMAGED]
    junctions = find_junctions(stream, [], (), Constraints())
    assert not (0 < junctions.places["first"][1] < stream.stretches[0].end) and junctions.flips > 0


def test_zeros_that_spell_flat_blocks_are_dead_only_where_they_break_the_scan():
    page = Image.new("L", (1600, 800), 255)
    page.paste(scene("page", (1600, 300)), (0, 320))
    data = encode(page, optimize=True)
    assert dead_runs(data, scan_start(data)) and stream_of(data[:-3000]).dead == []
    [(start, end)] = stream_of(overwritten(data, 20_000, bytes(4096))).dead
    assert 19_990 < start <= 20_000 and 24_096 <= end < 24_106


def test_edits_add_and_remove_junctions():
    stream = stream_of(intact(), doubted=True)
    dips = find_junctions(stream, [], (), Constraints()).places
    edited = Constraints(broken=((600, 600),), trusted=((1200, 7200),))
    places = find_junctions(stream, [], (), edited).places[1:-1]
    assert (dips["first"][:-1] > 1200).any() and (places["first"] < 1200).all()
    assert places["first"][places["depth"] == np.inf].tolist() == [600]
