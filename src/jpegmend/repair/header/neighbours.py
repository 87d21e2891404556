"""The photos beside one that has lost its beginning. They may lend it tables and colours."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from jpegmend.files import Source
from jpegmend.jpeg.assemble import Plan
from jpegmend.jpeg.errors import JpegError
from jpegmend.jpeg.frame import Frame
from jpegmend.jpeg.header import Header, parse_header
from jpegmend.jpeg.pictures import read_picture
from jpegmend.repair.thresholds.colours import SHOTS

IsIntact = Callable[[bytes], bool]

_MOST_NEIGHBOURS = 64
_MOST_SETTINGS = 16
_COLOURS_SIDE = 160


class Neighbour:
    """It remembers what it has read, so that it can serve each photo of a folder."""

    def __init__(self, source: Source) -> None:
        self.name, self._source = source.name, source
        self._is_intact: bool | None = None

    @cached_property
    def header(self) -> Header | None:
        """An empty source has none, and costs no more reading."""
        for count in (Source.HEAD, None):
            data = self._read(count)
            with suppress(JpegError):
                return parse_header(data)
            if len(data) < Source.HEAD:
                break
        return None

    def is_intact(self, check: IsIntact) -> bool:
        if self._is_intact is None:
            self._is_intact = check(self._read(None))
        return self._is_intact

    @cached_property
    def colours(self) -> NDArray[np.uint8] | None:
        """[red or green or blue, sample]"""
        with suppress(JpegError):
            return read_picture(self._read(None), _COLOURS_SIDE).reshape(-1, 3).T
        return None

    def _read(self, count: int | None) -> bytes:
        try:
            return self._source.read(count)
        except OSError:
            return b""


Neighbours = Iterable[tuple[str, bytes] | Neighbour]  # the nearest first


class Neighbourhood:
    """Goes through the neighbours once, and only when asked."""

    def __init__(self, neighbours: Neighbours, is_intact: IsIntact) -> None:
        self._neighbours, self._is_intact = neighbours, is_intact

    def with_distinct_settings(self) -> list[tuple[str, Header]]:
        """Intact ones, the nearest first."""
        return [(one.name, header) for one, header, is_first in self._intact if is_first]

    def shots(self, frame: Frame) -> list[NDArray[np.uint8]]:
        """The colours of the nearest, and first of those that are as large as this frame."""
        sides = {frame.width, frame.height}
        ordered = sorted(self._intact, key=lambda one: one[1].frame.width not in sides)
        found = (one.colours for one, _, _ in ordered[: SHOTS.most])
        return [colours for colours in found if colours is not None]

    @cached_property
    def _intact(self) -> list[tuple[Neighbour, Header, bool]]:
        """A few with each setting, and whether each is the first with its own."""
        counts: dict[object, int] = {}
        found = []
        known = (
            n if isinstance(n, Neighbour) else Neighbour(Source.of(*n)) for n in self._neighbours
        )
        for one, header in islice(((n, n.header) for n in known if n.header), _MOST_NEIGHBOURS):
            settings = Plan.of_readable(header), header.frame, header.quantisation.tobytes()
            count = counts.get(settings, 0)
            if settings[0] and count < SHOTS.most and one.is_intact(self._is_intact):
                found.append((one, header, count == 0))
                counts[settings] = count + 1
            if len(counts) == _MOST_SETTINGS:
                break
        return found
