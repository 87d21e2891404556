import gc

import pytest
from decoder_cases import encode
from guided_cases import garbled, intact
from salvage_cases import scene

import jpegmend
from jpegmend.repair.picture import CodedPicture
from jpegmend.repair.place.progressive.scans import ProgressiveScans
from jpegmend.repair.place.sequential.single_scan import SingleScan


def pictures_alive():
    kinds = CodedPicture, SingleScan, ProgressiveScans
    return sum(type(one) in kinds for one in gc.get_objects())


@pytest.mark.parametrize("progressive", [False, True])
def test_a_restored_photo_is_let_go_without_a_collection(progressive):
    data = (
        encode(scene("coffee"), progressive=True)[:9000] if progressive else garbled(intact()).data
    )
    jpegmend.restore(data)  # loading kernels leaves garbage of its own
    gc.collect()
    gc.disable()
    try:
        before = pictures_alive()
        jpegmend.restore(data)
        assert pictures_alive() == before
    finally:
        gc.enable()
