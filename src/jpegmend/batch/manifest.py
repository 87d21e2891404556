"""The hidden record, in a folder of results, of what each one is and what it was made from."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

from jpegmend.batch.log import Log
from jpegmend.batch.origins import Origin
from jpegmend.files import OWN_PREFIX, comparable, reachable
from jpegmend.report import Status

FORMAT = 1
NAME = f"{OWN_PREFIX}manifest.jsonl"
NOTES_NAME = f"{OWN_PREFIX}review.jsonl"

Mark = Literal["accepted", "rejected"]


class Entry(NamedTuple):
    """Names are relative to the folder, with slashes."""

    id: str
    name: str  # empty if the input failed
    wanted: str  # its name, but for `--sort` and for a namesake that came first
    input: str  # as the report has it
    folder: str  # where the results lay then, in case they have moved along with their inputs
    origin: Origin
    options: Mapping[str, Any]  # never a secret
    report: Any
    stamp: Sequence[int] = ()  # the result's size and time
    tried: Sequence[str] = ()  # digests of other options and inputs, which gave nothing better
    edits: Sequence[Any] | None = None  # if a person has corrected it
    holder: str = ""  # for a further photo in a file, `wanted` of the first
    is_sorted: bool = False
    seen_as: str = ""  # the digest of an earlier result that was only cropped, refined or tidied

    @property
    def picture(self) -> str | None:
        """What a person's mark is about."""
        return self.seen_as or self.report.get("sha256")

    @property
    def is_photo(self) -> bool:
        """The other pictures and videos of a disk are only copied."""
        return "format" not in self.report


class Manifest:
    def __init__(self, out: Path) -> None:
        """Raises UsageError for one that cannot be read, or is of a later format."""
        self.out, self._log = out, Log(out / NAME, FORMAT)
        self.entries: dict[str, Entry] = {}
        self._owners: dict[str, str] = {}
        self._namesakes: defaultdict[str, dict[str, None]] = defaultdict(dict)
        self.refresh()

    def refresh(self) -> None:
        if self._log.refresh():
            self.entries, self._owners = {}, {}
            self._namesakes.clear()
            for key, stored in self._log.values.items():
                with suppress(ValueError, LookupError, TypeError):  # its result is adopted again
                    self._index(parse_entry(key, stored))

    def path_of(self, entry: Entry) -> Path:
        return reachable(self.out / entry.name)

    def owner_of(self, name: str) -> Entry | None:
        return self.entries.get(self._owners.get(comparable(name), ""))

    def wanting(self, name: str) -> list[Entry]:
        """The entries that wanted this name, and the further photos in their files."""
        return [self.entries[key] for key in self._namesakes.get(comparable(name), ())]

    def made_from(self, file: str) -> list[Entry]:
        """`file` is absolute, and so no result's name."""
        return self.wanting(file)

    def put(self, entry: Entry) -> None:
        """Raises OSError."""
        self._forget(entry.id)
        self._index(entry)
        stored = entry._asdict() | {"origin": entry.origin._asdict()}
        del stored["id"]
        self._log.put(entry.id, stored)

    def remove(self, entry: Entry) -> None:
        self._forget(entry.id)
        self._log.put(entry.id, None)

    def compact(self) -> None:
        with suppress(OSError):  # it is only longer than it need be
            self._log.compact()

    def _index(self, entry: Entry) -> None:
        self.entries[entry.id] = entry
        if entry.name:
            self._owners[comparable(entry.name)] = entry.id
        for name in _keys_of(entry):
            self._namesakes[comparable(name)][entry.id] = None

    def _forget(self, key: str) -> None:
        if entry := self.entries.pop(key, None):
            if self._owners.get(comparable(entry.name)) == key:
                del self._owners[comparable(entry.name)]
            for name in _keys_of(entry):
                self._namesakes[comparable(name)].pop(key, None)


class Notes(Log):
    """What a person has said of each result in the review page, and has not yet saved."""

    def __init__(self, out: Path) -> None:
        super().__init__(out / NOTES_NAME, FORMAT)
        self.refresh()

    def of(self, entry: Entry) -> dict[str, Any]:
        stored = self.values.get(entry.id)
        return stored if isinstance(stored, dict) else {}

    def mark_of(self, entry: Entry) -> Mark | None:
        """A mark lapses when another result takes the place of the one that was seen."""
        note = self.of(entry)
        is_current = note.get("sha256") == entry.picture
        return note["mark"] if is_current and note.get("mark") in get_args(Mark) else None


def parse_entry(key: str, stored: Any) -> Entry:
    """Raises ValueError, LookupError or TypeError for one that cannot be relied on."""
    entry = Entry(id=key, **stored | {"origin": Origin(**stored["origin"])})
    origin, report, companion = entry.origin, entry.report, entry.origin.companion or {}
    lists = origin.files, origin.digests, origin.places, entry.tried
    texts = [*entry[:5], entry.holder, entry.seen_as, origin.stamp, report["message"]]
    texts.append(report.get("sha256", ""))
    is_typed = (
        all(isinstance(each, list) for each in (*lists, entry.stamp, entry.edits or []))
        and all(isinstance(each, dict) for each in (entry.options, origin.disk or {}, companion))
        and all(isinstance(text, str) for text in companion.values())
        and (not companion or companion.keys() >= {"name", "sha256"})
        and all(isinstance(text, str) for text in (*texts, *(t for own in lists for t in own)))
        and isinstance(report.get("expected_psnr", 0), int | float)
        and 0 <= report.get("expected_psnr", 0) < 1000
    )
    if not (is_typed and origin.files and report["status"] in get_args(Status)):
        raise ValueError("a field has the wrong type")
    if not (entry.wanted and all(map(_stays_inside, (entry.name, entry.wanted)))):
        raise ValueError("a name leaves the folder")
    return entry


def _keys_of(entry: Entry) -> list[str]:
    file = "" if entry.origin.disk else entry.origin.files[0]
    return [key for key in (entry.wanted, entry.holder, file) if key]


def _stays_inside(name: str) -> bool:
    path = Path(name)
    return not (path.anchor or ".." in path.parts or "\0" in name)
