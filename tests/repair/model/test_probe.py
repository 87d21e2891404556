from guided_cases import intact
from salvage_cases import overwritten

from jpegmend.jpeg.header import parse_header
from jpegmend.repair.model.probe import count_mcus


def test_mcus_are_counted_only_in_a_scan_that_keeps_the_rules():
    data, header = intact(), parse_header(intact())
    assert count_mcus(data, header) == header.frame.mcu_count
    assert count_mcus(overwritten(data, len(data) // 2, b"\xff\x00" * 4), header) is None
