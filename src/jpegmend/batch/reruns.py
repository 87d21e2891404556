"""Which of two results of one photo a rerun keeps, and what it says about that."""

from collections.abc import Mapping
from typing import Any

from jpegmend.batch.grades import EXACT, merit
from jpegmend.batch.manifest import Entry
from jpegmend.batch.origins import Origin, short_digest

KEPT_BY_HAND = "is kept, since it was corrected by hand"
KEPT_AS_BETTER = "is kept, since these options give nothing better"

_FINISHES = {"crop", "refine", "strict"}
# They only help to estimate, and so cannot change an exact result.
_AIDS = {"thumbnail", "reference", "companions", "neighbours", "checkpoint", "refine", "crop"}
_LIMITS = {"max_pixels", "max_bytes"}


def request_of(options: Mapping[str, Any], origin: Origin, report: Any) -> str:
    """A digest of all that could give a photo another result than the one that `report` is of."""
    idle = _LIMITS | (_AIDS if report["status"] in EXACT else set())
    return short_digest([{k: v for k, v in options.items() if k not in idle}, list(origin.digests)])


def with_tried(entry: Entry, request: str) -> Entry:
    return entry._replace(tried=list(dict.fromkeys([*entry.tried, request])))


def is_better(new: Entry, old: Entry) -> bool:
    """Of two that are equally good, the old one stays, unless the new one adds a finish."""
    if _merit(new) == _merit(old):
        return bool(_FINISHES & new.options.keys() - old.options.keys())
    return _merit(new) > _merit(old)


def is_only_finished(new: Entry, old: Entry) -> bool:
    """Whether it is the same repair, so that a person's mark still holds."""
    return new.edits is None and old.edits is None and _merit(new) == _merit(old)


def on_replacing(old: Entry, new: Entry, loses_mark: bool) -> str:
    is_same_photo = old.origin.is_of_same_photo(new.origin)
    what = "the earlier result" if is_same_photo else f"the result of {old.input}"
    edits = ", and has none of its edits" * bool(old.edits is not None and new.edits is None)
    return f"replaces {what}{edits}{'; your mark no longer holds' * loses_mark}"


def _merit(entry: Entry) -> tuple[float, ...]:
    return merit(entry.report, bool(entry.options.get("key")))
