import io
import shutil

import numpy as np
import pytest
from decoder_cases import encode
from salvage_cases import scene

from jpegmend.experiments.fit import bands as train_bands
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.scan_bits import ScanBits
from jpegmend.jpeg.scans import find_scans
from jpegmend.repair.model.band_context import band_reader, trained_tables, unpack_tables
from jpegmend.repair.model.bands import Course, new_trail, walk_blocks


def llr(index, first_block=0):
    """Of a scan that is read as if it began at `first_block`."""
    data = encode(scene("coffee"), progressive=True)
    header = parse_header(data)
    frame, found = header.frame, find_scans(data, header.frame, 2, len(data)).usable
    scans = [ScanBits(data, frame, scan) for scan in found]
    blocks = np.zeros((frame.mcu_count * frame.blocks_per_mcu, 64), np.int16)
    for bits in scans[: max(index + 1, 5)]:
        bits.read(blocks)
    bits = scans[index]
    bits.take_back(blocks)
    reader = band_reader(header, bits, blocks, np.zeros(len(blocks), bool))
    trail = new_trail(first_block, len(bits.order), 0)
    course = Course(bits.data, bits.intervals.stops.copy(), True, 0, np.inf)
    last = trail[walk_blocks(reader, course, trail, 0.0)]
    return last["score"]


@pytest.mark.parametrize("index", [0, 1, 4, 5, 9])
def test_a_scan_gains_most_in_its_true_place(index):
    assert llr(index) > 1.5 * max(llr(index, 400), 0) + 200


def test_tables_of_another_format_are_refused():
    stream = io.BytesIO()
    np.savez(stream, format=99)
    with pytest.raises(ValueError, match="format 99"):
        unpack_tables(stream.getvalue())


@pytest.mark.skipif(not shutil.which("jpegtran"), reason="needs libjpeg-turbo's jpegtran")
def test_training_writes_tables_of_probabilities(tmp_path):
    scene().save(tmp_path / "scene.png")
    train_bands.main([str(tmp_path), str(tmp_path / "bands.npz")])
    tables = unpack_tables((tmp_path / "bands.npz").read_bytes())
    assert tables.shape == trained_tables().shape
    assert np.allclose(tables.sum(axis=2), 1, atol=0.04)
    assert (tables[:, :, 0] > 0.9).any()
