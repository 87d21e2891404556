"""What a change made better or worse, for each file of the corpus and each kind of damage."""

import argparse
import csv
import io
import re
import sys
from collections.abc import Iterable, Iterator
from itertools import groupby
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from jpegmend.experiments.benchmarks.quality.cases import Case, all_cases
from jpegmend.experiments.benchmarks.quality.harm import outcome_of
from jpegmend.files import write_atomically

STORED = Path(__file__).with_name("baseline.csv")

_NOTICEABLE = 0.5  # dB


class Score(NamedTuple):
    """PSNR is over RGB, and capped at 60 dB."""

    psnr: float
    pillows: float
    changed_above: bool  # whether lines above the first damage differ from the original's
    falsely_sure: bool  # `sure`, but under 35 dB outside the estimated blocks

    @property
    def is_worse_than_pillows(self) -> bool:
        return self.psnr < min(self.pillows - 1, 45)


Scores = dict[Case, Score]


def measure(case: Case, data: Path) -> Score:
    intact, damaged, options = case.trial(data)
    one = outcome_of(case.file, intact, damaged, **options)
    is_falsely_sure = one.sure and one.outside_estimates < 35
    return Score(
        round(one.ours, 2), round(one.pillows, 2), bool(one.changed_above), is_falsely_sure
    )


def read_scores(path: Path) -> Scores:
    rows = list(csv.reader(io.StringIO(path.read_text("utf-8"))))[1:] if path.exists() else []
    return {
        Case(file, damage): Score(float(psnr), float(pillows), above == "1", wrong == "1")
        for file, damage, psnr, pillows, above, wrong in rows
    }


def write_scores(path: Path, scores: Scores) -> None:
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(Case._fields + Score._fields)
    for case, (psnr, pillows, above, wrong) in sorted(scores.items()):
        writer.writerow([*case, psnr, pillows, int(above), int(wrong)])
    write_atomically(path, text.getvalue().encode())


def describe_change(case: Case, before: Score, now: Score) -> str | None:
    """A line that begins with "better" or "worse", if the change is worth one."""
    harms = {
        "changed above the damage": now.changed_above - before.changed_above,
        "falsely sure": now.falsely_sure - before.falsely_sure,
    }
    gain = now.psnr - before.psnr
    if abs(gain) < _NOTICEABLE and not any(harms.values()):
        return None
    verdict = "worse " if gain <= -_NOTICEABLE or max(harms.values()) > 0 else "better"
    notes = [f", {'now' if by > 0 else 'no longer'} {harm}" for harm, by in harms.items() if by]
    figures = f"{before.psnr:.1f} to {now.psnr:.1f} dB{''.join(notes)}"
    return f"{verdict} {case.file} ({case.damage}): {figures}"


def summary(before: Scores, now: Scores) -> Iterator[str]:
    """A line for each folder and kind of damage, over the cases that both have."""

    def group_of(case: Case) -> tuple[str, str]:
        return case.file.rpartition("/")[0], case.damage

    def figures(scores: Iterable[Score]) -> tuple[float, int, int, int]:
        own = list(scores)
        return (
            round(fmean(score.psnr for score in own), 2),
            sum(score.changed_above for score in own),
            sum(score.is_worse_than_pillows for score in own),
            sum(score.falsely_sure for score in own),
        )

    names = "mean dB", "changed above", "worse than Pillow", "falsely sure"
    for (folder, damage), group in groupby(sorted(before.keys() & now, key=group_of), group_of):
        cases = list(group)
        old, new = (figures(map(scores.__getitem__, cases)) for scores in (before, now))
        parts = (f"{name} {a} to {b}" for name, a, b in zip(names, old, new, strict=True))
        yield f"{folder}, {damage}, {len(cases)} files: {', '.join(parts)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the corpus, or some of its folders")
    parser.add_argument("--only", default="", help='a regular expression for "FILE (DAMAGE)"')
    parser.add_argument("--every", type=int, default=1, metavar="N", help="take every N-th case")
    parser.add_argument("--baseline", type=Path, default=STORED, help="in place of the stored one")
    parser.add_argument("--update", action="store_true", help="store what was measured")
    arguments = parser.parse_args()
    try:
        pattern = re.compile(arguments.only)
    except re.error as error:
        parser.error(f"--only: {error}")
    cases = [c for c in all_cases(arguments.data) if pattern.search(f"{c.file} ({c.damage})")]
    if not cases:
        parser.error(f"{arguments.data} holds no such case")
    before, now, is_worse = read_scores(arguments.baseline), {}, False
    for case in cases[:: max(arguments.every, 1)]:
        now[case] = measure(case, arguments.data)
        if case in before and (line := describe_change(case, before[case], now[case])):
            print(line, flush=True)
            is_worse |= line.startswith("worse")
    print(*summary(before, now), f"{len(now.keys() - before)} cases are new", sep="\n")
    if arguments.update:
        write_scores(arguments.baseline, before | now)
    sys.exit(1 if is_worse and not arguments.update else 0)


if __name__ == "__main__":
    main()
