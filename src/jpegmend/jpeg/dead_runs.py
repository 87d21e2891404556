"""Runs of 0x00 or 0xFF, as failed or erased storage leaves them."""

import re

from jpegmend.storage.damage import Span

SHORTEST_DEAD_RUN = 32  # bytes
# Flat blocks can be coded as zeros. Only a run of about a sector is then worth a doubt.
SECTOR_OF_ZEROS = 480

_RUNS = {b"\0": re.compile(rb"\0*"), b"\xff": re.compile(rb"\xff*")}


def dead_runs(data: bytes, start: int = 0, end: int | None = None) -> list[Span]:
    """Those between `start` and `end`, in order."""
    runs, end = [], len(data) if end is None else end
    for byte, run in _RUNS.items():
        at = start
        while (at := data.find(byte * SHORTEST_DEAD_RUN, at, end)) >= 0:
            found = run.match(data, at, end)
            assert found is not None
            runs.append(found.span())
            at = found.end()
    return sorted(runs)
