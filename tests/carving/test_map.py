"""The one pass that says what each stretch of a volume holds."""

import numpy as np
import pytest
from format_cases import others
from hypothesis import given
from hypothesis import strategies as st
from volume_cases import padded, photo

from jpegmend.carving import cluster_map, sectors
from jpegmend.carving.cluster_map import ClusterMap
from jpegmend.carving.space import FreeSpace
from jpegmend.volumes.disk import Disk
from jpegmend.volumes.volume import Volume

NOISE = np.random.default_rng(0).bytes(2**22)
SCAN = photo(0)[1024:33792]


def scans(data):
    return sectors.runs_of(sectors.classify(data).kinds == sectors.SCAN)


def mapped(folder, data, resumed=None):
    (folder / "raw").write_bytes(data)
    result, volume = resumed or ClusterMap(), Volume(Disk([folder / "raw"]), 0, len(data))
    result.complete(volume, FreeSpace(len(data)), lambda _: None)
    return result


@pytest.mark.parametrize(
    ("data", "kind"),
    [
        (NOISE, sectors.RANDOM),
        (bytes(8192), sectors.BLANK),
        (b"\xff" * 8192, sectors.BLANK),
        (b"\x55" * 8192, sectors.BLANK),
        (b"plain text, " * 2048, sectors.OTHER),
        (b"\xff\0\0" * 4096, sectors.OTHER),  # a red bitmap keeps the rule of stuffing
        (SCAN, sectors.SCAN),
    ],
    ids=range(7),
)
def test_each_kind_of_data_is_told(data, kind):
    kinds = sectors.classify(data).kinds
    assert (kinds == kind).mean() > 0.95
    assert kind == sectors.SCAN or sectors.SCAN not in kinds


@given(st.integers(1, 4000), st.integers(6, 64))
def test_scan_data_in_noise_is_found_but_for_its_edges(place, length):
    before, run = NOISE[512 * place : 512 * (place + 16)], SCAN[: 512 * length]
    [(start, end)] = scans(before + run + before[::-1])
    assert 8192 - 2048 <= start <= 8192 + 512 and -512 <= end - 8192 - len(run) <= 2048


def test_flips_do_not_part_a_run():
    data = bytearray(SCAN)
    for at in range(700, len(data) - 1024, 1500):
        data[at : at + 2] = b"\xff\x37"
    assert scans(bytes(data)) == [(0, len(data))]


def test_starts_are_noted_wherever_the_chunks_end(tmp_path, monkeypatch):
    parts = [padded(photo(0)), bytes(511) + photo(1), bytes(-(511 + len(photo(1))) % 512)]
    data = padded(b"".join(parts) + others()["F.MP4"]) + padded(b"%PDF-1.4") + NOISE[: 2**17]
    whole = mapped(tmp_path, data)
    assert whole.pictures == [0, len(parts[0]) + 511]
    assert [data[at : at + 8][-4:] for at in whole.files] == [b"ftyp", b"-1.4"]
    assert whole.random[-1][1] > len(data) - cluster_map.BLOCK
    monkeypatch.setattr(cluster_map, "_CHUNK", cluster_map.BLOCK)
    assert mapped(tmp_path, data) == whole
