"""A person's corrections to one result, as the page holds them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jpegmend.batch.manifest import Entry
from jpegmend.files import OWN_PREFIX
from jpegmend.repair.edits import FORMAT, parse_edits

COMPANIONS = f"{OWN_PREFIX}companions"  # the folder of those that were picked in the page

_HEX_DIGITS, _DIGEST_LENGTH = set("0123456789abcdef"), 64


class Draft(NamedTuple):
    edits: list[Any]
    companion: Mapping[str, str] | None = None  # its `name`, and the `sha256` that it is kept under

    @classmethod
    def saved_in(cls, entry: Entry) -> "Draft":
        return cls(list(entry.edits or ()), entry.options.get("picked"))

    @property
    def document(self) -> dict[str, Any]:
        return {"format": FORMAT, "edits": self.edits}

    @property
    def companion_name(self) -> str | None:
        """Within the folder of results."""
        return f"{COMPANIONS}/{self.companion['sha256']}" if self.companion else None


def parse_draft(given: Any) -> Draft:
    """Raises ValueError, and for a wrong edit EditError."""
    if not isinstance(given, dict) or set(given) != set(Draft._fields):
        raise ValueError("a draft has edits and a companion")
    draft = Draft(**given)
    parse_edits(draft.document)
    if draft.companion is not None and not _names_a_companion(draft.companion):
        raise ValueError("a companion has a name and a sha256")
    return draft


def _names_a_companion(given: Any) -> bool:
    if not isinstance(given, dict) or set(given) != {"name", "sha256"}:
        return False
    name, digest = given["name"], given["sha256"]
    is_text = isinstance(name, str) and isinstance(digest, str)
    return is_text and len(digest) == _DIGEST_LENGTH and set(digest) <= _HEX_DIGITS
