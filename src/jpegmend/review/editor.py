"""One photo, kept open so that each edit is solved without reading the file again."""

from typing import Any, NamedTuple

from jpegmend.batch.origins import digest_of
from jpegmend.batch.terminal import printable
from jpegmend.jpeg.exif import stated_orientation
from jpegmend.repair.cropping import surviving_rows
from jpegmend.repair.edits import Edits, Setting, parse_edits
from jpegmend.repair.explanation import explained
from jpegmend.repair.rebuilt import Rebuilt
from jpegmend.review.drafts import Draft
from jpegmend.review.errors import ReviewError
from jpegmend.review.inputs import Input
from jpegmend.review.runs import describe_scans
from jpegmend.review.showing import as_stored, describe

_GIVEN = "given thumbnail"  # as a report names the picked companion


class Solved(NamedTuple):
    """Neither cropped nor turned: the page shows those by itself."""

    edits: Edits
    jpeg: bytes
    view: dict[str, Any]
    rebuilt: Rebuilt | None


class Editor:
    def __init__(self, source: Input) -> None:
        self._photo = source.action.open(source.data, source.task)
        self._solved: Solved | None = None

    def solve(self, draft: Draft) -> Solved:
        """Raises JpegError and EditError."""
        edits = parse_edits(draft.document, self._photo.data)._replace(crop=None, orientation=None)
        if self._solved is None or self._solved.edits != edits:
            self._solved = self._solve(edits)
        return self._solved

    def rebuilt(self, draft: Draft) -> Rebuilt:
        if (rebuilt := self.solve(draft).rebuilt) is None:
            raise ReviewError("only a preview survives, which can be turned and nothing else")
        return rebuilt

    def _solve(self, edits: Edits) -> Solved:
        reading = self._photo.reading
        jpeg, report, rebuilt = reading.repair(edits)
        if rebuilt is None:  # a sound picture is taken apart only for an edit
            as_it_is = Setting(0, (stated_orientation(jpeg),))
            rebuilt = reading.repair(edits._replace(orientation=as_it_is)).rebuilt
        faults = report.get("faults", ())
        refusals = (printable(f["message"]) for f in faults if f["code"] == "companion-refused")
        view: dict[str, Any] = describe(explained(report, jpeg), jpeg) | {
            "companion": printable(report.get("companion") or ""),
            "isPickUsed": report.get("thumbnail") == _GIVEN,
            "refusal": next(refusals, None),
            "scans": [],
        }
        jpeg = as_stored(jpeg, self._photo.max_pixels)
        view["version"] = digest_of(jpeg)
        return Solved(edits, jpeg, view | (self._geometry(rebuilt) if rebuilt else {}), rebuilt)

    def _geometry(self, rebuilt: Rebuilt) -> dict[str, Any]:
        header, survivors = rebuilt.header, surviving_rows(rebuilt)
        return {
            "scans": describe_scans(rebuilt.solution),
            "mcu": (header.frame.mcu_width, header.frame.mcu_height),
            "colourSpace": header.colour_space,
            "levelSteps": (header.quantisation[:, 0] / 8).tolist(),
            "survivors": survivors and survivors.values,
            "cropsByItself": self._photo.crop,
        }
