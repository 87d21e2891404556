"""Every Python name and argument in the release's docs."""

import inspect
from importlib import import_module
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
import torch
from released.commands import only, read_pixels

import jpegmend

pytestmark = pytest.mark.usefixtures("in_stored_copy")

LIMITS = {"max_pixels": 250_000_000, "max_bytes": 2**30}
DEFAULTS = {
    "check": LIMITS,
    "restore": {
        "method": "auto",
        "thumbnail": None,
        "key": None,
        "cipher": None,
        "first_sector": 0,
        "sector_size": 512,
        "encrypted": False,
        "checkpoint": None,
        "reference": None,
        "refine": False,
        **LIMITS,
    },
}
MODULES = [
    "jpegmend.compiled",
    "jpegmend.data_prep.revisions",
    "jpegmend.experiments.ranks",
    "jpegmend.experiments.tables.definitions",
    "jpegmend.nets",
    "jpegmend.training",
]
KEY = bytes(range(32))


def read(name):
    return Path(name).read_bytes()


@pytest.mark.parametrize("name", DEFAULTS)
def test_arguments_keep_their_names_and_defaults(name):
    function = getattr(jpegmend, name)
    parameters = inspect.signature(function).parameters
    assert {key: parameters[key].default for key in DEFAULTS[name]} == DEFAULTS[name]
    result = function(data=read("card/intact.jpg"), **DEFAULTS[name])
    assert getattr(result, "report", result)["status"] == "intact"


@pytest.mark.parametrize("method", ["auto", "guided", "exact", "robust", "sca"])
def test_every_method_gives_a_restoration(method):
    restored = jpegmend.restore(read("card/hole.jpg"), method=method)
    assert isinstance(restored, jpegmend.Restoration)
    assert isinstance(restored.jpeg, bytes) and restored.jpeg.startswith(b"\xff\xd8")
    assert (restored.pixels.shape, restored.pixels.dtype) == ((192, 256, 3), np.uint8)
    assert restored.report["status"] == "repaired"


def test_a_thumbnail_is_bytes_or_an_array_or_false():
    from_bytes, from_array, without = (
        jpegmend.restore(read("card/cut.jpg"), thumbnail=thumbnail)
        for thumbnail in (read("thumbnail.png"), read_pixels("thumbnail.png"), False)
    )
    assert from_bytes.jpeg == from_array.jpeg != without.jpeg
    assert without.report.get("thumbnail") is None


def test_a_key_gives_the_original_back():
    assert jpegmend.restore(read("flips.jpg"), key=KEY).jpeg == read("card/intact.jpg")


@pytest.mark.parametrize("limit", LIMITS)
def test_what_cannot_be_restored_raises_jpeg_error(limit):
    assert issubclass(jpegmend.JpegError, ValueError)
    with pytest.raises(jpegmend.JpegError):
        jpegmend.restore(read("card/hole.jpg"), **{limit: 100})
    assert jpegmend.check(read("card/hole.jpg"), **{limit: 100})["status"] == "failed"


def test_arguments_that_do_not_fit_raise_a_plain_value_error():
    with pytest.raises(ValueError) as raised:
        jpegmend.restore(read("card/hole.jpg"), encrypted=True)
    assert not isinstance(raised.value, jpegmend.JpegError)


@pytest.mark.parametrize("name", MODULES)
def test_modules_keep_their_names(name):
    assert import_module(name).__name__.rpartition(".")[2] == name.rpartition(".")[2]


def test_the_tables_have_methods_and_the_refiner_has_weights():
    from jpegmend.experiments.tables.definitions import Method

    assert Method("residual", "Residual", ("model=residual",)).name == "residual"
    with (files("jpegmend.nets") / "refine.ckpt").open("rb") as stream:
        assert torch.load(stream, weights_only=True)["jpegmend"]["input_stage"] == "guided"


def test_the_robust_decoder_and_the_writer():
    from jpegmend.jpeg.pixels import to_rgb, to_unclamped_rgb
    from jpegmend.jpeg.robust import RobustDecode, decode_robust
    from jpegmend.jpeg.writer import write_jpeg

    data = read("card/intact.jpg")
    decoded = decode_robust(data)
    assert isinstance(decoded, RobustDecode) and decoded.sound
    assert (decoded.coefficients.shape, decoded.coefficients.dtype) == ((192, 6, 64), np.int16)
    assert len(decoded.resyncs) == len(decoded.scan.strays) == 0
    starts = decoded.scan.file_offsets(positions=decoded.mcu_bit_positions)
    assert starts[0] == data.index(b"\xff\xda") + 14 and (np.diff(starts) > 0).all()
    picture = to_rgb(decoded.header, decoded.coefficients)
    assert np.abs(picture.astype(int) - read_pixels("card/intact.jpg")).mean() < 1
    planes = to_unclamped_rgb(decoded.header, decoded.coefficients)
    assert np.abs(planes.transpose(1, 2, 0) - picture).mean() < 1
    assert write_jpeg(header=decoded.header, coefficients=decoded.coefficients) == data

    cut = decode_robust(read("card/cut.jpg"))
    assert not cut.sound and cut.mcu_bit_positions[-1] == -1
    garbled = decode_robust(data[:3000] + b"\xff\x00" * 8 + data[3000:])
    assert len(garbled.resyncs) > 0 and garbled.resyncs.shape[1] == 3


def test_the_robust_decoder_tells_unsupported_from_malformed():
    from jpegmend.jpeg.errors import MalformedError, UnsupportedError
    from jpegmend.jpeg.robust import decode_robust

    data = read("card/intact.jpg")
    arithmetic = data.replace(b"\xff\xc0", b"\xff\xc9", 1)
    for error, content in ((UnsupportedError, arithmetic), (MalformedError, data[:100])):
        assert issubclass(error, jpegmend.JpegError)
        with pytest.raises(error):
            decode_robust(content)


def test_each_step_of_sca_has_a_switch():
    from jpegmend.jpeg.robust import decode_robust
    from jpegmend.sca.stage import self_compensate

    decoded, steps = decode_robust(read("card/hole.jpg")), ("detect", "normalise", "align")
    whole = self_compensate(decoded=decoded, **dict.fromkeys(steps, True))
    assert np.array_equal(whole, jpegmend.restore(read("card/hole.jpg"), method="sca").pixels)
    decoded.coefficients[32:] = np.roll(decoded.coefficients, 2, axis=0)[32:]  # rows to align
    whole = self_compensate(decoded)
    for step in steps:
        assert not np.array_equal(self_compensate(decoded, **{step: False}), whole)


def test_corrupt_gives_the_bytes_that_it_gave():
    from jpegmend.jpeg.corrupt import corrupt

    damaged = corrupt(read("card/intact.jpg"), "zero-run", seed=0, length=256, position=0.5)
    assert damaged.data == read("card/hole.jpg")


def test_score_is_psnr_and_ssim_on_y():
    from jpegmend.training.metrics import score

    truth = np.full((16, 16, 3), 100, np.uint8)
    psnr, ssim = result = score(truth + 10, truth)
    assert (result.psnr, result.ssim) == (psnr, ssim)
    assert psnr == pytest.approx(20 * np.log10(255 / (10 * 219 / 255)), abs=1e-3)
    assert ssim == pytest.approx(0.9967, abs=1e-3)


def test_the_network_that_a_checkpoint_names_maps_inputs_to_pictures():
    from jpegmend.nets.gca import Gca
    from jpegmend.nets.network import Inputs, Network

    checkpoint = torch.load(only("runs/train/gca-*/model.ckpt"), weights_only=True)
    network = Gca(**checkpoint["jpegmend"]["arguments"])
    assert isinstance(network, Network)
    picture = torch.zeros(1, 3, 24, 40)
    assert network(Inputs(image=picture, guide=picture))[-1].shape == picture.shape
