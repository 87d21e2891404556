"""What happened to a photo, in words for its owner. They open the report's message."""

from collections.abc import Iterator

import numpy as np

from jpegmend.jpeg.exif import stated_orientation
from jpegmend.repair.faults import Code, percentage
from jpegmend.report import BlockMap, Report, decode_block_map, estimated_share

_BEFORE_DETAILS = ". Details: "
_SPOTS, _STRIP, _NEARLY_ALL = 0.004, 0.07, 0.95  # shares of the picture
_FRACTIONS = {
    1 / 10: "tenth",
    1 / 5: "fifth",
    1 / 4: "quarter",
    1 / 3: "third",
    2 / 5: "two fifths",
    1 / 2: "half",
    3 / 5: "three fifths",
    2 / 3: "two thirds",
    3 / 4: "three quarters",
    9 / 10: "nine tenths",
}
# For each of Exif's orientations, the sides on which the stored top and bottom are shown.
_SIDES = {
    **dict.fromkeys((1, 2), ("upper", "lower")),
    **dict.fromkeys((3, 4), ("lower", "upper")),
    **dict.fromkeys((5, 8), ("left", "right")),
    **dict.fromkeys((6, 7), ("right", "left")),
}
_BYTES_GUESSED = "a transfer changed bytes all over the file, so any part may be wrong"
_TOP_LOST = "the file's beginning is lost, and with it the top of the picture"
_TONES_GUESSED = "contrast and colours are estimated"
# What an owner may notice. All other faults leave nothing to see.
_EFFECTS: dict[Code, str] = {
    "colour-mark-lost": "its colours may be wrong",
    "companion-doubt": "the copy that filled it in may not be quite the same picture",
    "cropped": "it was cropped",
    "date-lost": "the date on which it was taken is lost",
    "edited": "it was corrected by hand",
    "flips-unsettled": "small errors may remain",
    "huffman-garbled": "fine detail may be wrong",
    "level-doubt": "in a part of it, brightness and tint may be off",
    "levels-lost": "its brightness and tint may be off",
    "metadata-damaged": "some of what the camera noted about it was damaged",
    "orientation-lost": "the note of which way is up is lost, so it may lie on its side",
    "place-doubt": "a band may be shifted",
    "size-guessed": "its size is a guess",
    "step-doubt": "a band may be too bright, too dark or tinted",
    "steps-borrowed": "the camera's settings come from another photo",
    "steps-estimated": _TONES_GUESSED,
    "steps-guessed": _TONES_GUESSED,
    "too-short": "only its beginning survives",
    "trailer-cut": "what was attached to it, such as a video or a second picture, is cut off",
    "trailer-lost": "what was attached to it, such as a video or HDR data, is lost",
}


def explained(report: Report, jpeg: bytes) -> Report:
    """With the owner's words in front of the message. `jpeg` is the result."""
    if report["status"] != "intact":
        clauses = dict.fromkeys(_clauses(report, stated_orientation(jpeg)))
        report["message"] = "; ".join(clauses) + _BEFORE_DETAILS + details_of(report["message"])
    return report


def words_of(message: str) -> str:
    """The part for the owner; all of a message that has no such part."""
    return message.partition(_BEFORE_DETAILS)[0]


def details_of(message: str) -> str:
    return message.partition(_BEFORE_DETAILS)[2] or message


def _clauses(report: Report, orientation: int) -> Iterator[str]:
    faults = {fault["code"]: fault["message"] for fault in report.get("faults", ())}
    blocks, adjusted = report.get("estimated_blocks"), report.get("adjusted_blocks")
    left = blocks["count"] if blocks else 0
    blocks = report["crop"]["estimated_blocks"] if "crop" in report else blocks
    is_cut_off = bool(blocks and left < blocks["count"] / 2)
    # Without its size, the picture begins where the data does, and the lost top isn't in it.
    is_topless = {"header-lost", "size-guessed"} <= faults.keys() and (
        "levels-lost" in faults or bool(blocks and blocks["runs"] and blocks["runs"][0][0] == 0)
    )
    if "preview-only" in faults:
        yield "the photo itself is lost, and only its small preview could be saved"
    elif estimated_share(report) == 1 and faults.keys() & {"returns-dropped", "zeros-to-spaces"}:
        yield _BYTES_GUESSED
    elif is_topless and estimated_share(report) < _STRIP and not is_cut_off:
        yield _TOP_LOST
    elif blocks and blocks["count"]:
        yield from [_TOP_LOST] * is_topless
        part, is_plural = _part(blocks, orientation)
        if any("lacks some detail" in message for message in faults.values()):
            yield f"{part} {'have' if is_plural else 'has'} lost some detail"
        else:
            was, is_ = ("were", "are") if is_plural else ("was", "is")
            yield f"{part} {was} lost, and {is_} {'cut off' if is_cut_off else _filling(report)}"
    elif report["status"] == "corrected":
        yield "nothing of the picture is lost"
    elif adjusted and adjusted["count"]:
        yield "all of the picture survives, and a part was put back in its place"
    else:
        yield "the file was damaged, and is repaired"
    said = {"cropped"} if is_cut_off else set()
    yield from (effect for code, effect in _EFFECTS.items() if code in faults.keys() - said)


def _filling(report: Report) -> str:
    if companion := report.get("companion"):
        return f"filled in from the copy {companion}"
    if report.get("thumbnail"):
        return "filled in from the small preview"
    is_small = estimated_share(report) < _STRIP
    return "filled in from what lies around" if is_small else "only filled with a blur"


def _part(blocks: BlockMap, orientation: int) -> tuple[str, bool]:
    """Such as "the lower third", and whether that is a plural."""
    cells = decode_block_map(blocks)
    share, (top, bottom) = float(cells.mean()), _SIDES[orientation]
    if share > _NEARLY_ALL:
        return "the whole picture" if share == 1 else "nearly all of the picture", False
    edges = np.flatnonzero(np.diff(cells.any(axis=1), prepend=False, append=False))
    bands = edges.reshape(-1, 2)
    first, end = max(bands, key=lambda band: cells[band[0] : band[1]].sum())
    main = cells[first:end]
    if share < _SPOTS:
        return ("a small spot", False) if len(bands) == 1 else ("a few small spots", True)
    if main.sum() < 0.9 * cells.sum() or (main.mean() < 0.5 and len(main) > 6):
        return f"several patches, together {percentage(share)} of the picture,", True
    if first == 0 or end == len(cells):
        side = top if first == 0 else bottom
        if share < _STRIP:
            return f"a strip along the {side} edge", False
        fraction = _FRACTIONS[min(_FRACTIONS, key=lambda known: abs(known - share))]
        return f"the {side} {fraction}", " " in fraction
    where = (f"{top} part", "middle", f"{bottom} part")[3 * (first + end) // (2 * len(cells))]
    return f"a band through the {where}, {percentage(share)} of the picture,", False
