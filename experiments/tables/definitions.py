"""Each table's columns, once. Its rows are in conf/rows."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from jpegmend.data_prep.datasets import pairs as list_pairs
from jpegmend.data_prep.records import SetupError, file_digest
from jpegmend.experiments.runs.settings import UNTRAINED, Settings, as_list
from jpegmend.experiments.tables.layout import Cell, Method, Row, Table
from jpegmend.experiments.tables.release import (
    SIZES,
    THUMBNAIL_SIDE,
    Release,
    Size,
    is_authors,
    size_for,
    usual_side,
)
from jpegmend.experiments.tables.rows import in_profile, read_rows

DATA_NAMES = {"afhq": "AFHQ", "celeba_hq": "CelebA-HQ", "cityscapes": "Cityscapes"}
CITYSCAPES_SIZES = ["512×256", "1024×512", "2048×1024"]
PAPER_BERS = (1e-4, 1e-5, 1e-6)
BLUR_WIDTHS = (0.7, 1.2)
OURS = "Aligned GCA is our addition, and not the paper's network."
# The SHA-256 of berlin_0 and berlin_1, damaged, in the authors' release (wenyang001/Two-ACIR).
AUTHORS_FILES = {
    "4d2f8751137f5cfe49454c8cb165d02dcf3b39efcc0c41ba221ad49906f72879",
    "5a876a977f8a97cc9dde9e596493bab1c99e5e262861b5cc26388974d4640c2e",
}


def _methods_of(table: str, settings: Settings) -> list[Method]:
    return [method for method in read_rows(settings) if table in method.tables]


def _cell(
    method: Method, settings: Settings, *setup: str, downscale: int, **test: Any
) -> Cell | None:
    run: Method | None = in_profile(method, settings)
    if is_authors(method):
        clone = settings["tables"]["release"]
        run = Release(clone).method_at(method, size_for(settings, downscale)) if clone else None
    return run.cell(*setup, downscale=downscale, **test) if run else None


def _rows(table: str, settings: Settings, columns: Sequence[dict[str, Any]]) -> list[Row]:
    """`columns` are the arguments of each one's cells."""
    return [
        Row(
            in_profile(method, settings),
            [_cell(method, settings, **column) for column in columns],
            method.paper.get(table, ()),
        )
        for method in _methods_of(table, settings)
    ]


def _finest(settings: Settings) -> int:
    """The scale of the tables that have only one."""
    return settings["profile"].get("finest_downscale", 1)


def methods(settings: Settings) -> Table:
    downscales = as_list(settings["profile"]["downscales"])
    return Table(
        "Methods by scale",
        "Files are damaged at full size; smaller scales are the results and the truth scaled down. "
        f"{OURS} Guided repair, its refiner and exact recovery are not in the paper either. "
        "The paper's figures are for Cityscapes.",
        [_scale_name(downscale) for downscale in downscales],
        _rows("methods", settings, [{"downscale": downscale} for downscale in downscales]),
        CITYSCAPES_SIZES,
        versus="bicubic",
        curves=True,
    )


def ablations(settings: Settings) -> Table:
    downscales = as_list(settings["profile"]["ablation_downscales"])
    seeds, recipe = settings["profile"]["ablation_seeds"], settings["profile"]["ablation_recipe"]
    more_seeds = tuple(range(settings["seed"] + 1, settings["seed"] + seeds))
    setup = [f"++by_model.gca.{key}={value}" for key, value in recipe.items()]
    shorter = ", ".join(f"{key}={value}" for key, value in recipe.items())

    def cells(method: Method) -> list[Cell | None]:
        trained = [method.cell(*setup, downscale=downscale) for downscale in downscales]
        untrained = method._replace(checkpoint=UNTRAINED).cell(*setup, downscale=downscales[-1])
        return [untrained, *(cell and cell._replace(more_seeds=more_seeds) for cell in trained)]

    return Table(
        "Ablations",
        f"Each variant is trained anew, with {f'{seeds} seeds' if seeds > 1 else 'one seed'}. "
        + (f"Here GCA too has a shorter recipe ({shorter}). " if recipe else "")
        + "Untrained is its first seed's starting weights. The paper's figures are for Cityscapes.",
        ["Untrained", *map(_scale_name, downscales)],
        [
            Row(m, cells(m), m.paper.get("ablations", ()))
            for m in _methods_of("ablations", settings)
        ],
        CITYSCAPES_SIZES[:2],
        versus="gca",
        curves=True,
    )


def super_resolution(settings: Settings) -> Table:
    downscales = as_list(settings["profile"]["super_resolution_downscales"])
    if len(downscales) != 2:
        raise SetupError("profile.super_resolution_downscales needs two values: for ×3 and ×6")
    scales = dict(zip((3, 6), downscales, strict=True))

    def row(method: Method) -> Row:
        cells = []
        for scale, downscale in scales.items():
            setup = [f"model.scale={scale}"] if method.enlarges else []
            cells.append(
                _cell(method, settings, *setup, downscale=downscale, thumbnail_scale=scale)
            )
        return Row(method, cells, method.paper.get("super_resolution", ()))

    return Table(
        "Thumbnail super-resolution",
        "All but SCA + GCA see the thumbnail alone. SCA + GCA is the first table's network, given "
        "this table's thumbnails. The paper's figures are for Cityscapes.",
        [f"×{scale} to {_scale_name(d).lower()}" for scale, d in scales.items()],
        [row(method) for method in _methods_of("super_resolution", settings)],
        ["×3", "×6"],
        versus="bicubic",
    )


def ber(settings: Settings) -> Table:
    names, downscale = as_list(settings["profile"]["ber_data"]), _finest(settings)
    setups = [[f"data={name}"] for name in names] or [[]]
    return Table(
        "Bit error rates",
        f"The network is trained at BER {ber_names(settings['train']['ber'])} alone.",
        [DATA_NAMES.get(name, name) for name in names] or [_scale_name(downscale)],
        [
            Row(
                method,
                [_cell(method, settings, *s, downscale=downscale, ber=rate) for s in setups],
                method.paper["ber"][number] if "ber" in method.paper else (),
                f"BER {ber_names(rate)}",
            )
            for method in _methods_of("ber", settings)
            for number, rate in enumerate(PAPER_BERS)
        ],
        ["AFHQ", "CelebA-HQ"],
    )


def blur(settings: Settings) -> Table:
    downscale = as_list(settings["profile"]["ablation_downscales"])[-1]
    columns: dict[str, dict[str, Any]] = {
        "No blur": {"blur": 0},
        **{f"Width {width}": {"blur": width} for width in BLUR_WIDTHS},
        **{f"Width {w}, subsampled": {"blur": w, "subsample": True} for w in BLUR_WIDTHS},
    }
    return Table(
        "Blurred thumbnails",
        f"{_scale_name(downscale)}. A Gaussian blurs the picture before it is scaled down to the "
        "thumbnail, whose bicubic filter hides most of that. Subsampled, as in USRNet, the "
        "Gaussian is the only filter, and the thumbnail aliases. The network saw neither in "
        "training. The paper gives no figures for this.",
        list(columns),
        _rows("blur", settings, [{"downscale": downscale, **test} for test in columns.values()]),
        versus="bicubic",
    )


def ber_curve(settings: Settings) -> Table:
    rates = sorted(map(float, as_list(settings["profile"]["curve_bers"])))
    downscale = _finest(settings)
    return Table(
        "Every repair against the bit error rate",
        f"{_scale_name(downscale)}. Not in the paper. The networks are those of the first table. "
        + OURS,
        [f"BER {ber_names(rate)}" for rate in rates],
        _rows("ber_curve", settings, [{"downscale": downscale, "ber": rate} for rate in rates]),
        bers=rates,
    )


def bursts(settings: Settings) -> Table:
    counts, downscale = as_list(settings["tables"]["burst_flips"]), _finest(settings)
    return Table(
        "Bursts of flips",
        f"{_scale_name(downscale)}. Not in the paper. All flips of a file lie in one aligned KiB, "
        "as when flash fails to correct a codeword.",
        [f"{count} flips" for count in counts],
        [
            Row(m, [_cell(m, settings, f"damage.flips={n}", downscale=downscale) for n in counts])
            for m in _methods_of("bursts", settings)
        ],
    )


def pairs(settings: Settings) -> Table:
    folder, finest = settings["tables"]["pairs"], _finest(settings)
    listing = list_pairs(folder)
    theirs = set(map(file_digest, listing.damaged.values())) == AUTHORS_FILES
    published = {"sca": ("–", "–", "12.38"), "gca": ("39.55", "37.4", "–")} if theirs else {}
    credit = (
        " Columns marked Authors are the PSNR of the outputs that the authors published for these "
        "files, from networks that they trained on Cityscapes."
    )
    sizes = {s: name for s, name in zip((4, 2, 1), CITYSCAPES_SIZES, strict=True) if s >= finest}
    columns = [{"downscale": finest, "pairs": folder, "shrink": s // finest} for s in sizes]
    return Table(
        "The authors' damaged files" if theirs else "Pairs of intact and damaged files",
        f"The {len(listing.damaged)} pairs in {listing.name}, restored at "
        f"{_scale_name(finest).lower()} by the first table's networks; result and truth are then "
        f"scaled down. {OURS}" + (credit if theirs else ""),
        [name if theirs else _scale_name(shrink) for shrink, name in sizes.items()],
        [
            row._replace(paper=published.get(row.method.name, ()))
            for row in _rows("pairs", settings, columns)
        ],
        CITYSCAPES_SIZES if theirs else [],
        versus="bicubic",
        source="Authors",
    )


def release(settings: Settings) -> Table:
    clone = Release(settings["tables"]["release"])
    sizes = [size for size in SIZES if clone.test_folder(size).is_dir()]

    def cell(method: Method, size: Size) -> Cell | None:
        """Their pictures are scaled already. Our networks are those trained nearest their size."""
        run = clone.method_at(method, size) if is_authors(method) else in_profile(method, settings)
        if run is None:
            return None
        trained = as_list(settings["profile"]["downscales"]) if not run.shrinks else [1]
        nearest = min(trained, key=lambda d: abs(math.log(usual_side(settings) / d / size.width)))
        found = run.cell(downscale=nearest if run.trains else 1, pairs=str(clone.test_folder(size)))
        return found and found._replace(
            test=found.test | {"downscale": 1, "thumbnail_side": THUMBNAIL_SIDE}
        )

    lacking = f" The clone lacks {', '.join(clone.lacking())}." if clone.lacking() else ""
    return Table(
        "The authors' test pictures",
        f"The pictures of the authors' release, with thumbnails of {THUMBNAIL_SIDE} pixels. SCA's "
        "are their own, and every network here is given those. Rows that are not called the "
        "authors' are the first table's." + lacking,
        [f"{size.width}×{size.width // 2}" for size in sizes],
        [
            Row(in_profile(method, settings), [cell(method, size) for size in sizes])
            for method in _methods_of("release", settings)
        ],
        versus="bicubic",
    )


TABLES: dict[str, Callable[[Settings], Table]] = {
    table.__name__: table
    for table in (
        methods,
        ablations,
        super_resolution,
        ber,
        blur,
        ber_curve,
        bursts,
        pairs,
        release,
    )
}


def _lacks(settings: Settings) -> dict[str, str]:
    """The tables that cannot be made, with what each needs."""
    kind, options = settings["damage"]["kind"], settings["tables"]
    needs = {
        "ber": (kind == "flips", "damage=flips"),
        "ber_curve": (kind == "flips", "damage=flips"),
        "bursts": (kind == "burst", "damage=burst"),
        "pairs": (options["pairs"], "tables.pairs=FOLDER"),
        "release": (options["release"], "tables.release=CLONE"),
    }
    return {name: need for name, (is_met, need) in needs.items() if not is_met}


def choose_tables(settings: Settings) -> dict[str, Table]:
    """Those that `tables.only` names and the damage allows, less the rows in `tables.without`."""
    only, without = settings["tables"]["only"], as_list(settings["tables"]["without"])
    left_out, lacks = [*without, *settings["profile"].get("without", ())], _lacks(settings)
    names = [name for name in TABLES if name not in lacks] if only is None else as_list(only)
    known = [method.name for method in read_rows(settings)]
    for key, given, choices in (("only", names, list(TABLES)), ("without", without, known)):
        if unknown := [name for name in given if name not in choices]:
            raise SetupError(f"tables.{key} takes {', '.join(choices)}, not {unknown[0]!r}")
    if lacking := [name for name in names if name in lacks]:
        raise SetupError(f"the table {lacking[0]} needs {lacks[lacking[0]]}")
    tables = {name: TABLES[name](settings) for name in names}
    for table in tables.values():
        table.rows = [r for r in table.rows if r.method.name not in left_out and any(r.cells)]
    if not (chosen := {name: table for name, table in tables.items() if table.rows}):
        raise SetupError("tables.only and tables.without leave no table")
    return chosen


def ber_names(rates: float | list[float]) -> str:
    return ", ".join(
        f"{rate:.2e}".replace(".00", "").replace("e-0", "e-") if rate else "0"
        for rate in as_list(rates)
    )


def _scale_name(downscale: int) -> str:
    return "Full size" if downscale == 1 else f"1/{downscale} size"
