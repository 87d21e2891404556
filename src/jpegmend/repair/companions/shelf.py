"""The pictures among which companions are sought. None is read before a photo needs it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from jpegmend.files import Source
from jpegmend.jpeg.errors import JpegError, UnsupportedError
from jpegmend.repair.companions.files import CaptureTime, read_copy, read_time
from jpegmend.repair.companions.index import Entry, Index, Lead, Query, entry_of, promise
from jpegmend.repair.thresholds.companions import FEATURES, SEARCH


class Card(NamedTuple):
    """What is known of a source. One with a capture time has no `entry` until that is needed."""

    taken: CaptureTime | None = None  # by its first bytes
    entry: Entry | None = None
    problem: str = ""  # why it is of no use
    is_unsupported: bool = False  # whether that is for want of a decoder


class Shelf:
    """It remembers what it has read, so that one shelf serves many damaged photos.

    A picture with another capture time is never decoded, which spares most of a camera's card.
    `announce` hears how many sources are about to be read, and whether timed ones are decoded.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        cards: dict[int, Card] | None = None,
        announce: Callable[[int, bool], None] = lambda count, timed_too: None,
    ) -> None:
        self.sources, self._announce = sources, announce
        self.cards = {} if cards is None else cards
        self._indexes: dict[bool, tuple[list[int], Index]] = {}

    @classmethod
    def of(cls, files: Iterable[tuple[str, bytes]]) -> "Shelf":
        return cls([Source.of(*file) for file in files])

    def leads(self, query: Callable[[], Query], taken: CaptureTime | None) -> list[Lead]:
        """The likeliest first, each with the number of its source."""
        self._read_all(timed_too=taken is None)
        timed = ((n, card.taken) for n, card in sorted(self.cards.items()) if card.taken and taken)
        coeval = [n for n, time in timed if time and not time.differs_from(taken)]
        # A camera whose clock was never set gives all its photos one time.
        if taken is None or len(coeval) > SEARCH.shortlist:
            self._read_all(timed_too=True)
            indexes = self._index(False), self._index(True)
        else:
            self._read([n for n in coeval if _is_open(self.cards[n])], timed_too=True)
            indexes = self._index(False), self._indexed(coeval)
        leads = [
            lead._replace(number=numbers[lead.number])
            for numbers, index in indexes
            for lead in (index.leads(query(), taken) if numbers else ())
        ]
        return sorted(leads, key=promise)

    def _read_all(self, timed_too: bool) -> None:
        numbers = unread(self.cards, len(self.sources), timed_too)
        self._announce(len(numbers), timed_too)
        self._read(numbers, timed_too)

    def _read(self, numbers: Sequence[int], timed_too: bool) -> None:
        self.cards.update((n, read_card(self.sources[n], timed_too)) for n in numbers)

    def _index(self, timed: bool) -> tuple[list[int], Index]:
        if timed not in self._indexes:
            own = (n for n, card in self.cards.items() if bool(card.taken) == timed)
            self._indexes[timed] = self._indexed(sorted(own))
        return self._indexes[timed]

    def _indexed(self, numbers: list[int]) -> tuple[list[int], Index]:
        entries = {n: entry for n in numbers if (entry := self.cards[n].entry)}
        return list(entries), Index(list(entries.values()))


def unread(cards: Mapping[int, Card], count: int, timed_too: bool) -> list[int]:
    return [n for n in range(count) if n not in cards or (timed_too and _is_open(cards[n]))]


def read_card(source: Source, timed_too: bool) -> Card:
    taken = None
    try:
        if not (data := source.read(None if timed_too else Source.HEAD)):
            return Card(problem="it is no picture file, or its beginning is lost")
        if (taken := read_time(data[: Source.HEAD])) and not timed_too:
            return Card(taken)
        data = data if timed_too or len(data) < Source.HEAD else source.read(None)
        return Card(taken, entry_of(read_copy(data, FEATURES.side)))
    except OSError as error:
        return Card(taken, problem=f"it cannot be read: {error.strerror or error}")
    except JpegError as error:
        return Card(taken, None, str(error), isinstance(error, UnsupportedError))


def _is_open(card: Card) -> bool:
    return card.entry is None and not card.problem
