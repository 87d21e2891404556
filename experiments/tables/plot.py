"""The tables' plots, as SVG files that are the same bytes for the same table."""

import io
import math
from typing import Any

from jpegmend.data_prep.records import Record

# Okabe and Ito's colours, which colour-blind readers can tell apart.
STYLES = {
    "bicubic": ("#777777", ":"),
    "sca": ("#e69f00", "v-"),
    "gca": ("#d55e00", "s-"),
    "gca_aligned": ("#cc79a7", "P-"),
    "guided": ("#0072b2", "o-"),
    "refine": ("#56b4e9", "^--"),
    "exact": ("#009e73", "D-"),
}
CURVE_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9")


def plot_learning(table: Record) -> bytes:
    """Validation PSNR against the step, with a line for each seed."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4.2), layout="constrained")
    axes, lines = figure.subplots(), {}
    labels = list(dict.fromkeys(curve["label"] for curve in table["curves"]))
    for curve in table["curves"]:
        colour = CURVE_COLOURS[labels.index(curve["label"]) % len(CURVE_COLOURS)]
        [lines[curve["label"]]] = axes.plot(curve["steps"], curve["psnr"], ".-", color=colour)
    axes.set(xlabel="Training step", ylabel="PSNR on each run's validation files (dB)")
    axes.grid(alpha=0.3)
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=3, frameon=False)
    return _as_svg(figure)


def plot_against_ber(table: Record) -> bytes:
    """PSNR, and the share of files given back byte for byte. A missing run is a gap in its line."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4.2), layout="constrained")
    quality, identical = figure.subplots(1, 2)
    for row in table["rows"]:
        colour, line = STYLES.get(row["method"], ("black", "x-"))
        cells = [cell or {} for cell in row["cells"]]
        psnrs = [cell.get("psnr") or math.nan for cell in cells]
        quality.plot(table["bers"], psnrs, line, color=colour, label=row["label"])
        if any("identical" in cell for cell in cells):
            shares = [
                100 * c["identical"] / c["count"] if "count" in c else math.nan for c in cells
            ]
            identical.plot(table["bers"], shares, line, color=colour)
    quality.set_ylabel("PSNR (dB, capped at 60)")
    identical.set(ylabel="Files identical to the original (%)", ylim=(-3, 103))
    rates = [rate for rate in table["bers"] if rate] or [1]
    for axes in (quality, identical):
        axes.set(xlim=(min(rates) / 1.5, max(rates) * 1.5), xscale="log", xlabel="Bit error rate")
        axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return _as_svg(figure)


def _as_svg(figure: Any) -> bytes:
    import matplotlib

    stream = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "jpegmend", "svg.fonttype": "none"}):
        figure.savefig(stream, format="svg", metadata={"Date": None, "Creator": None})
    return stream.getvalue()
