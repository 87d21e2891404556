"""Feed mutated files to every parser, with array bounds checked: `make fuzz`.

A case is made from its number alone, so `--first N --count 1` repeats it.
"""

import argparse
import base64
import faulthandler
import io
import json
import os
import sys
import time
import traceback
import warnings
from functools import cache
from itertools import pairwise
from pathlib import Path

BUILD = Path(__file__).resolve().parents[1] / "build"
os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")
os.environ.setdefault("NUMBA_CACHE_DIR", str(BUILD / "numba-checked"))

import companion_fuzzing  # noqa: E402
import experiment_fuzzing  # noqa: E402
import image_fuzzing  # noqa: E402
import manifest_fuzzing  # noqa: E402
import numpy as np  # noqa: E402
import volume_fuzzing  # noqa: E402
from decoder_cases import encode  # noqa: E402
from metadata_cases import motion_photo, ultra_hdr, with_maker_note_preview  # noqa: E402
from PIL import JpegImagePlugin  # noqa: E402
from salvage_cases import camera_file, one_scan_per_component, scene, with_mpf_preview  # noqa: E402

import jpegmend  # noqa: E402
from jpegmend.jpeg import markers  # noqa: E402
from jpegmend.jpeg.corrupt import corrupt  # noqa: E402
from jpegmend.jpeg.errors import JpegError  # noqa: E402
from jpegmend.repair.edits import EditError, load_edits, parse_edits  # noqa: E402
from jpegmend.repair.examination import best_preview  # noqa: E402

HANG_SECONDS = 300  # for one case, which may have to compile every kernel
MAX_PIXELS = 1 << 21
EDGE_BYTES = [0, 1, 2, 3, 4, 8, 0x10, 0x11, 0x21, 0x22, 0x3F, 0x40, 0x44, 0x7F, 0x80, 0xFE, 0xFF]
DEVICE_KINDS = [
    *("spare-bytes", "open-height", "guessed-height", "lost-packets"),
    *("http-chunks", "usb-command", "overwritten-steps"),
]


@cache
def originals():
    picture = scene(size=(104, 72))
    return [
        camera_file(picture, quality=60),
        camera_file(picture, restart_marker_blocks=2, subsampling=1),
        camera_file(picture, progressive=True),
        encode(picture, optimize=True, subsampling=0, quality=97),
        encode(picture, progressive=True, restart_marker_blocks=3),
        encode(picture.convert("L"), progressive=True),
        encode(picture.convert("L"), quality=98),
        encode(picture.convert("CMYK")),
        encode(picture, keep_rgb=True),
        encode(scene(size=(9, 5))),
        one_scan_per_component(picture),
        with_mpf_preview(picture, 48),
    ]


@cache
def with_attachments():
    picture = scene(size=(104, 72))
    notes = [with_maker_note_preview(picture, maker) for maker in ("Minolta", "Olympus")]
    return [*notes, ultra_hdr(picture), motion_photo(picture)]


def from_device(data, rng):
    """With what devices and links add, or else a file whose metadata points into its trailer."""
    if rng.random() < 0.3:
        data = with_attachments()[rng.integers(len(with_attachments()))]
        if rng.random() < 0.5:
            return data
    settings = {"length": int(rng.choice([1, 3, 20, 512, 1436])), "every": int(rng.choice([1, 8]))}
    return corrupt(data, str(rng.choice(DEVICE_KINDS)), seed=int(rng.integers(99)), **settings).data


def mutated(number):
    rng, device = np.random.default_rng(number), np.random.default_rng([number, 3])
    data = originals()[number % len(originals())]
    data = bytearray(from_device(data, device) if device.random() < 0.25 else data)
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        marked = [at for at in range(len(data) - 1) if data[at] == 0xFF and data[at + 1]]
        at = int(rng.integers(len(data) + 1))
        if marked and rng.random() < 0.6:
            at = int(rng.choice(marked) + rng.integers(20) * rng.integers(2))
        length = int(rng.choice([1, 2, 16, 100, 600, 4000]))
        other = originals()[rng.integers(len(originals()))]
        borrowed = other[rng.integers(len(other)) * rng.integers(2) :][:length]
        marker = bytes([0xFF, rng.integers(0xC0, 0x100)])
        filler = [bytes(length), b"\xff" * length, rng.bytes(length), borrowed, marker][
            rng.integers(5)
        ]
        match rng.integers(12):
            case 0 | 1:
                data[at : at + 1] = bytes(b ^ 1 << rng.integers(8) for b in data[at : at + 1])
            case 2 | 3:
                data[at : at + 1] = bytes([rng.choice(EDGE_BYTES)])
            case 4 | 5 | 6:
                data[at : at + len(filler)] = filler
            case 7:
                data[at:at] = filler
            case 8 | 9:
                del data[at : at + length]
            case 10:
                data = data[:at] if rng.random() < 0.6 else data[at:]
            case _:
                data = data.replace(*[(b"\r", b""), (b"\n", b"\r\n")][rng.integers(2)])
    return in_transit(bytes(data), rng) if rng.random() < 0.15 else bytes(data)


def in_transit(data, rng):
    """As text, or in chunks that repeat and change places."""
    chunks = [data[at : at + 512] for at in range(0, len(data), 512)] or [b""]
    one, other = rng.integers(len(chunks), size=2)
    chunks[one], chunks[other] = chunks[other], chunks[one]
    spelt = [
        data.replace(b"\0", b" "),
        data.replace(b"\0", b" "),
        data.decode("latin-1").encode(["utf-8", "utf-16"][rng.integers(2)]),
        base64.encodebytes(data),
        b"".join(chunks),
        data[: 512 * one + 512] + data[512 * one :],
        data.replace(b"\xff\xd9", b"") + b"SEFH" + rng.bytes(20) + b"\x18\0\0\0SEFT",
        data + originals()[rng.integers(len(originals()))],
    ][rng.integers(8)]
    at = int(rng.integers(len(spelt) + 1))
    return spelt[:at] + rng.bytes(int(rng.integers(2))) + spelt[at:]


def run_merge(number, data):
    """Another copy has lost other bytes."""
    rng, original = np.random.default_rng([number, 1]), originals()[number % len(originals())]
    at, length = rng.integers(len(original)), rng.choice([1, 16, 600])
    other = original[:at] + rng.bytes(length * rng.integers(2)) + original[at + length :]
    try:
        merged = jpegmend.merge([data, other], method="guided", max_pixels=MAX_PIXELS)
    except JpegError:
        return
    spans = sorted(span for copy in merged.report["copies"] for span in copy["bytes"])
    assert all(one[1] == following[0] for one, following in pairwise(spans))
    json.dumps(merged.report)


def run_edits(number, data):
    """Any edits, in a file that may be mutated too, are applied or refused."""
    rng = np.random.default_rng([number, 2])

    def byte():
        return int(rng.integers(len(data) // 3, len(data) + 1))

    def small(most):
        return int(rng.integers(most))

    choices = [
        lambda: {"op": "split", "byte": byte()},
        lambda: {"op": "trust", "bytes": [(at := byte()), min(at + small(400), len(data))]},
        lambda: {"op": "drop", "bytes": [(at := byte()), min(at + small(400), len(data))]},
        lambda: {"op": "place", "byte": byte(), "mcu": small(40)},
        lambda: {"op": "level", "byte": byte(), "levels": [small(600) - 300, 0, 0, 0]},
        lambda: {"op": "size", "width": small(200), "height": small(200)},
        lambda: {"op": "orientation", "value": small(9)},
        lambda: {"op": "crop", "box": [16 * small(3), 16 * small(3), small(110), small(80)]},
    ]
    edits = {"format": 1, "edits": [choices[small(len(choices))]() for _ in range(1 + small(3))]}
    text = bytearray(json.dumps(edits).encode())
    if rng.random() < 0.2:
        text[small(len(text))] = small(128)
    try:
        edits = load_edits(bytes(text))
        parse_edits(edits, data)
    except ValueError:
        return
    try:
        restored = jpegmend.restore(data, method="guided", edits=edits, max_pixels=MAX_PIXELS)
    except (JpegError, EditError):
        return
    json.dumps(restored.report, allow_nan=False)
    assert restored.pixels.shape == (restored.report["height"], restored.report["width"], 3)


def run_case(number):
    """Returns the status; raises if anything but a JpegError or a valid result comes out."""
    data = mutated(number)
    checked = jpegmend.check(data, max_pixels=MAX_PIXELS)
    best_preview(data)
    try:
        _ = jpegmend.restore(data, method="robust", max_pixels=MAX_PIXELS).pixels
    except JpegError as error:
        assert "\n" not in str(error)
    if number % 7 == 0:
        run_merge(number, data)
    if number % 4 == 1:
        companion_fuzzing.run_case(number // 4, data if number % 12 == 1 else None)
    if number % 3 == 0:
        run_edits(number, data if number % 2 else originals()[number // 6 % len(originals())])
    reference = originals()[0] if number % 5 == 0 else None
    neighbours = [("one", originals()[3]), ("other", originals()[1])] * (number % 5 == 1)
    strict = number % 11 == 0
    checked = jpegmend.check(data, strict=True, max_pixels=MAX_PIXELS) if strict else checked
    try:
        restored = jpegmend.restore(
            data,
            method="guided",
            reference=reference,
            neighbours=neighbours,
            strict=strict,
            max_pixels=MAX_PIXELS,
        )
    except JpegError:
        assert checked["status"] != "intact"
        return "failed"
    report = restored.report
    json.dumps([checked, report, *(other.report for other in restored.others)], allow_nan=False)
    assert (checked["status"] == "intact") == (report["status"] == "intact") or reference
    assert restored.pixels.shape == (report["height"], report["width"], 3)
    if report["status"] == "intact":
        assert restored.jpeg == data
        return "intact"
    assert all(0 <= start <= end <= len(data) for start, end in report["damaged_bytes"])
    if report["status"] != "corrected":  # that keeps harmless stray bytes, as an intact file does
        assert list(markers.read_segments(restored.jpeg))
    with warnings.catch_warnings(action="ignore"):  # about damaged metadata
        JpegImagePlugin.JpegImageFile(io.BytesIO(restored.jpeg)).load()
    return report["status"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first case's number")
    parser.add_argument("--count", type=int, default=3000)
    arguments = parser.parse_args()
    current = BUILD / "fuzz" / "current.jpg"  # what is left here after a hang or a crash caused it
    current.parent.mkdir(parents=True, exist_ok=True)
    faulthandler.enable()
    tally, slowest = {}, (0, 0)
    for number in range(arguments.first, arguments.first + arguments.count):
        current.write_bytes(mutated(number))
        faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
        started = time.process_time()
        try:
            status = run_case(number)
            if number % 10 == 0:
                volume_fuzzing.run_case(number // 10)
                experiment_fuzzing.run_case(number // 10)
            if number % 10 == 5:
                image_fuzzing.run_case(number // 10)
                manifest_fuzzing.run_case(number // 10)
        except Exception:
            status = "FINDING"
            kept = current.rename(current.with_name(f"{number}.jpg"))
            print(f"case {number}, saved as {kept}\n{traceback.format_exc(-2)}")
        tally[status] = tally.get(status, 0) + 1
        slowest = max(slowest, (round(time.process_time() - started, 1), number))
    faulthandler.cancel_dump_traceback_later()
    current.unlink(missing_ok=True)
    print(tally, "slowest: {} s, case {}".format(*slowest))
    return "FINDING" in tally


if __name__ == "__main__":
    sys.exit(main())
