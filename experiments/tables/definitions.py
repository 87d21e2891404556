"""Each table, once. The `paper` figures are copied from Liu, Wang, Yap and Chau, CVPR 2023."""

from collections.abc import Callable, Sequence
from typing import Any

from jpegmend.data_prep.datasets import pairs as list_pairs
from jpegmend.data_prep.records import SetupError, file_digest
from jpegmend.experiments.runs.settings import SHIPPED, UNTRAINED, Settings, as_list
from jpegmend.experiments.tables.layout import Cell, Method, Row, Table

BICUBIC = Method("bicubic", "Bicubic thumbnail")
STANDARD = Method("standard", "Standard decoder")
ROBUST = Method("robust", "Robust decoder")
SCA = Method("sca", "SCA")
EPDN = Method("epdn", "SCA + EPDN", ("model=epdn",))
GCA = Method("gca", "SCA + GCA", ("model=gca",))
ALIGNED = Method("gca_aligned", "SCA + aligned GCA (ours)", ("model=gca_aligned",), shrinks=True)
GUIDED = Method("guided", "Guided repair")
REFINE = Method("refine", "Guided repair + refiner", ("model=refine",), full_size_only=True)
EXACT = Method("exact", "Exact recovery (with the key)")
SRMD = Method("srmd", "SRMD", ("model=srmd",))
USRNET = Method("usrnet", "USRNet", ("model=usrnet",))

DATA_NAMES = {"afhq": "AFHQ", "celeba_hq": "CelebA-HQ", "cityscapes": "Cityscapes"}
CITYSCAPES_SIZES = ["512×256", "1024×512", "2048×1024"]
OURS = "Aligned GCA is our addition, and not the paper's network."
# The SHA-256 of berlin_0 and berlin_1, damaged, in the authors' release (wenyang001/Two-ACIR).
AUTHORS_FILES = {
    "4d2f8751137f5cfe49454c8cb165d02dcf3b39efcc0c41ba221ad49906f72879",
    "5a876a977f8a97cc9dde9e596493bab1c99e5e262861b5cc26388974d4640c2e",
}


def in_profile(method: Method, settings: Settings) -> Method:
    """The method as this profile runs it."""
    profile = settings["profile"]
    if method.name in profile["shipped"]:
        return method._replace(label=f"{method.label}, shipped weights", checkpoint=SHIPPED)
    if profile["restore_at_full_size"] and method in (GCA, EPDN):
        return method._replace(shrinks=True)
    return method


def _row(
    method: Method, settings: Settings, cells: list[dict[str, Any]], paper: Sequence[str] = ()
) -> Row:
    method = in_profile(method, settings)
    return Row(method, [method.cell(**cell) for cell in cells], paper)


def methods(settings: Settings) -> Table:
    downscales = as_list(settings["profile"]["downscales"])
    paper = {
        ROBUST: ("12.41 / 0.58", "12.38 / 0.64", "12.37 / 0.70"),
        SCA: ("14.34 / 0.72", "14.32 / 0.75", "14.31 / 0.78"),
        EPDN: ("33.51 / 0.94", "33.25 / 0.94", "33.40 / 0.95"),
        GCA: ("42.05 / 0.98", "40.09 / 0.97", "38.92 / 0.97"),
    }
    return Table(
        "Methods by scale",
        "Files are damaged at full size; smaller scales are the results and the truth scaled down. "
        f"{OURS} Guided repair, its refiner and exact recovery are not in the paper either. "
        "The paper's figures are for Cityscapes.",
        [_scale_name(downscale) for downscale in downscales],
        [
            _row(method, settings, [{"downscale": d} for d in downscales], paper.get(method, ()))
            for method in (
                BICUBIC,
                STANDARD,
                ROBUST,
                SCA,
                EPDN,
                GCA,
                ALIGNED,
                GUIDED,
                REFINE,
                EXACT,
            )
        ],
        CITYSCAPES_SIZES,
        versus=BICUBIC,
        curves=True,
    )


def ablations(settings: Settings) -> Table:
    def without(experiment: str, label: str) -> Method:
        return Method(experiment, f"Without {label}", (f"experiment={experiment}",))

    downscales = as_list(settings["profile"]["ablation_downscales"])
    paper = {
        without("without_sca", "SCA"): ("33.88 / 0.92", "33.52 / 0.91"),
        without("without_alignment", "block alignment"): ("36.50 / 0.95", "35.01 / 0.92"),
        without("without_fusion", "Laplacian fusion"): ("36.65 / 0.95", "36.16 / 0.93"),
        without("without_edge_and_charbonnier", "edge and Charbonnier losses"): (
            "41.27 / 0.98",
            "39.53 / 0.97",
        ),
        GCA: ("42.05 / 0.98", "40.09 / 0.97"),
    }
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
        [Row(method, cells(method), paper[method]) for method in paper],
        CITYSCAPES_SIZES[:2],
        versus=GCA,
        curves=True,
    )


def super_resolution(settings: Settings) -> Table:
    downscales = as_list(settings["profile"]["super_resolution_downscales"])
    if len(downscales) != 2:
        raise SetupError("profile.super_resolution_downscales needs two values: for ×3 and ×6")
    scales = dict(zip((3, 6), downscales, strict=True))
    paper = {
        BICUBIC: ("30.94 / 0.88", "29.79 / 0.82"),
        SRMD: ("33.37 / 0.92", "31.66 / 0.87"),
        USRNET: ("32.78 / 0.92", "31.18 / 0.86"),
        GCA: ("42.05 / 0.98", "40.09 / 0.97"),
    }

    def row(method: Method) -> Row:
        cells = []
        for scale, downscale in scales.items():
            setup = [f"model.scale={scale}"] if method in (SRMD, USRNET) else []
            run = in_profile(method, settings)
            cells.append(run.cell(*setup, downscale=downscale, thumbnail_scale=scale))
        return Row(method, cells, paper[method])

    return Table(
        "Thumbnail super-resolution",
        "All but SCA + GCA see the thumbnail alone. SCA + GCA is the first table's network, given "
        "this table's thumbnails. The paper's figures are for Cityscapes.",
        [f"×{scale} to {_scale_name(d).lower()}" for scale, d in scales.items()],
        [row(method) for method in paper],
        ["×3", "×6"],
        versus=BICUBIC,
    )


def ber(settings: Settings) -> Table:
    names = as_list(settings["profile"]["ber_data"])
    setups = [[f"data={name}"] for name in names] or [[]]
    paper = {
        (SCA, 1e-4): ("13.44 / 0.45", "12.29 / 0.57"),
        (SCA, 1e-5): ("16.77 / 0.70", "16.06 / 0.77"),
        (SCA, 1e-6): ("17.46 / 0.73", "15.82 / 0.74"),
        (GCA, 1e-4): ("32.41 / 0.86", "35.45 / 0.92"),
        (GCA, 1e-5): ("39.00 / 0.94", "41.76 / 0.97"),
        (GCA, 1e-6): ("41.39 / 0.95", "41.85 / 0.97"),
    }
    return Table(
        "Bit error rates",
        f"The network is trained at BER {ber_names(settings['train']['ber'])} alone.",
        [DATA_NAMES.get(name, name) for name in names] or ["Full size"],
        [
            Row(m, [m.cell(*s, ber=rate) for s in setups], figures, f"BER {ber_names(rate)}")
            for (m, rate), figures in paper.items()
        ],
        ["AFHQ", "CelebA-HQ"],
    )


def blur(settings: Settings) -> Table:
    downscale, widths = as_list(settings["profile"]["ablation_downscales"])[-1], (0, 0.7, 1.2)
    return Table(
        "Blurred thumbnails",
        f"{_scale_name(downscale)}. A Gaussian blurs the picture before it is scaled down to the "
        "thumbnail; the network never saw that in training. The paper gives no figures for this.",
        [f"Width {width}" if width else "No blur" for width in widths],
        [Row(m, [m.cell(downscale=downscale, blur=w) for w in widths]) for m in (BICUBIC, GCA)],
        versus=BICUBIC,
    )


def ber_curve(settings: Settings) -> Table:
    rates = sorted(map(float, as_list(settings["profile"]["curve_bers"])))
    rows = [Row(BICUBIC, [BICUBIC.cell() for _ in rates])]
    repairs = (SCA, GCA, ALIGNED, GUIDED, REFINE, EXACT)
    rows += [_row(method, settings, [{"ber": rate} for rate in rates]) for method in repairs]
    return Table(
        "Every repair against the bit error rate",
        f"Full size. Not in the paper. The networks are those of the first table. {OURS}",
        [f"BER {ber_names(rate)}" for rate in rates],
        rows,
        bers=rates,
    )


def bursts(settings: Settings) -> Table:
    counts = as_list(settings["tables"]["burst_flips"])
    return Table(
        "Bursts of flips",
        "Full size. Not in the paper. All flips of a file lie in one aligned KiB, as when flash "
        "fails to correct a codeword.",
        [f"{count} flips" for count in counts],
        [Row(m, [m.cell(f"damage.flips={n}") for n in counts]) for m in (SCA, GUIDED, EXACT)],
    )


def pairs(settings: Settings) -> Table:
    folder = settings["tables"]["pairs"]
    listing = list_pairs(folder)
    theirs = set(map(file_digest, listing.damaged.values())) == AUTHORS_FILES
    published = {SCA: ("–", "–", "12.38"), GCA: ("39.55", "37.4", "–")} if theirs else {}
    credit = (
        " Columns marked Authors are the PSNR of the outputs that the authors published for these "
        "files, from networks that they trained on Cityscapes."
    )
    shrinks = (4, 2, 1)
    return Table(
        "The authors' damaged files" if theirs else "Pairs of intact and damaged files",
        f"The {len(listing.damaged)} pairs in {listing.name}, restored at full size by the first "
        f"table's networks; result and truth are then scaled down. {OURS}"
        + (credit if theirs else ""),
        CITYSCAPES_SIZES if theirs else [_scale_name(shrink) for shrink in shrinks],
        [
            _row(
                m, settings, [{"pairs": folder, "shrink": s} for s in shrinks], published.get(m, ())
            )
            for m in (BICUBIC, SCA, EPDN, GCA, ALIGNED, GUIDED)
        ],
        CITYSCAPES_SIZES if theirs else [],
        versus=BICUBIC,
        source="Authors",
    )


TABLES: dict[str, Callable[[Settings], Table]] = {
    table.__name__: table for table in (methods, ablations, super_resolution, ber, blur, ber_curve)
}
ONLY_FOR_FLIPS = ("ber", "ber_curve")


def choose_tables(settings: Settings) -> dict[str, Table]:
    """Those that `tables.only` names and the damage allows, less the rows in `tables.without`."""
    only, without = settings["tables"]["only"], as_list(settings["tables"]["without"])
    flips = settings["damage"]["kind"] == "flips"
    tables = {n: make(settings) for n, make in TABLES.items() if flips or n not in ONLY_FOR_FLIPS}
    if settings["damage"]["kind"] == "burst":
        tables["bursts"] = bursts(settings)
    elif "bursts" in as_list(only):
        raise SetupError("the table bursts needs damage=burst")
    if settings["tables"]["pairs"]:
        tables["pairs"] = pairs(settings)
    elif "pairs" in as_list(only):
        raise SetupError("the table pairs needs tables.pairs=FOLDER")
    known = list(dict.fromkeys(row.method.name for t in tables.values() for row in t.rows))
    names = list(tables) if only is None else as_list(only)
    for key, given, choices in (("only", names, list(tables)), ("without", without, known)):
        if unknown := [name for name in given if name not in choices]:
            raise SetupError(f"tables.{key} takes {', '.join(choices)}, not {unknown[0]!r}")
    for table in tables.values():
        table.rows = [row for row in table.rows if row.method.name not in without]
    if not (chosen := {name: tables[name] for name in names if tables[name].rows}):
        raise SetupError("tables.only and tables.without leave no table")
    return chosen


def ber_names(rates: float | list[float]) -> str:
    return ", ".join(
        f"{rate:.2e}".replace(".00", "").replace("e-0", "e-") if rate else "0"
        for rate in as_list(rates)
    )


def _scale_name(downscale: int) -> str:
    return "Full size" if downscale == 1 else f"1/{downscale} size"
