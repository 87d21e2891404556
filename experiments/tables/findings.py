"""What a table of several training seeds shows, and what it doesn't."""

import math
from itertools import combinations

from jpegmend.data_prep.records import Record


def seed_findings(rows: list[Record], versus: Record) -> list[str]:
    """On the last column. A gap counts if it exceeds its standard error over the seeds."""
    cells = {row["label"]: row["cells"][-1] for row in rows}
    if not all(cell and cell.get("seed_error") is not None for cell in cells.values()):
        return []

    def error(one: str, other: str) -> float:
        return math.hypot(cells[one]["seed_error"], cells[other]["seed_error"])

    def gap(one: str, other: str) -> float:
        return cells[one]["psnr"] - cells[other]["psnr"]

    def listed(labels: list[str]) -> str:
        gaps = (
            f"{label} ({gap(label, whole):+.2f} ± {error(label, whole):.2f})" for label in labels
        )
        return "; ".join(gaps) or "none"

    whole = versus["label"]
    others = [label for label in cells if label != whole]
    clear = [label for label in others if abs(gap(label, whole)) > error(label, whole)]
    findings = [
        f"Differences from {whole} that exceed their standard error over seeds: {listed(clear)}. "
        f"Within it: {listed([label for label in others if label not in clear])}."
    ]
    paper = {row["label"]: float(row["paper"][0].split()[0]) for row in rows if row["paper"]}
    swapped = [
        f"{low} is above {high}"
        + (" (within the error)" if gap(low, high) <= error(low, high) else "")
        for high, low in combinations(sorted(paper, key=lambda label: -paper[label]), 2)
        if gap(low, high) > 0
    ]
    if swapped:
        return [*findings, f"Here, unlike in the paper: {'; '.join(swapped)}."]
    return [*findings, "The order is the paper's."]
