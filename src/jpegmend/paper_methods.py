"""A file's way through the paper's stages: the robust decoder, SCA and a network."""

from collections.abc import Callable
from functools import partial
from os import PathLike

from jpegmend.jpeg.errors import MalformedError
from jpegmend.jpeg.header import parse_header
from jpegmend.jpeg.pictures import Picture, encode_like
from jpegmend.jpeg.pixels import to_rgb
from jpegmend.jpeg.robust import decode_robust
from jpegmend.repair.limits import check_pixels, too_short_message
from jpegmend.repair.photo import check_photo
from jpegmend.report import Report
from jpegmend.sca import REVISION
from jpegmend.sca.stage import self_compensate


def restore_as_in_paper(
    data: bytes,
    method: str,
    thumbnail: Callable[[], Picture | None],
    checkpoint: str | PathLike[str] | None,
    max_pixels: int,
) -> tuple[Report, bytes | Callable[[], bytes], Picture]:
    """The report, the JPEG or what makes it, and the pixels."""
    header = parse_header(data)
    frame = header.frame
    check_pixels(frame, max_pixels)
    # Every block takes at least two bits.
    if frame.mcu_count * frame.blocks_per_mcu > 2**18 + 64 * len(data):
        raise MalformedError(too_short_message(frame))
    decoded = decode_robust(data, header)
    report = Report(status="repaired", method=method, message="", confidence="doubtful")
    report["width"], report["height"] = frame.width, frame.height
    if decoded.sound and check_photo(data, max_pixels)["status"] == "intact":
        report.update({"status": "intact", "message": "no damage found", "confidence": "sure"})
        return report, data, to_rgb(header, decoded.coefficients)

    stage, revision, trained = method, REVISION, None
    if method == "gca":
        from jpegmend.training import inference  # torch takes seconds to load
        from jpegmend.training.checkpoint import read_checkpoint

        trained = read_checkpoint(checkpoint or inference.GCA_WEIGHTS)
        stage, revision = trained.input_stage, trained.sca_revision
    if stage == "robust":
        pixels = to_rgb(header, decoded.coefficients)
    else:
        pixels = self_compensate(decoded, align=stage != "sca_unaligned", revision=revision)
    report["message"] = f"decoded past {len(decoded.resyncs)} errors; any block may be wrong"
    del decoded
    if trained:
        if (preview := thumbnail()) is None:
            raise MalformedError("the method gca needs a thumbnail, and the file has none")
        mcu = (frame.mcu_height, frame.mcu_width)
        pixels = inference.run_checkpoint(trained, pixels, preview, mcu)
        if trained.caveat:
            report["message"] += f"; {trained.caveat}"
    return report, partial(encode_like, header, pixels), pixels
