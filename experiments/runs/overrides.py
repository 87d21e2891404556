"""Writing and reading the overrides of Hydra's command line."""

import os
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString

INPUT_PATHS = (
    "data.folder",
    "data.test_folder",
    "checkpoint",
    "loss.vgg_weights",
    "tables.source",
    "tables.pairs",
    "tables.release",
    "test.pairs",
    "test.outputs",
    "train.init_from",
)
OUTPUT_PATHS = ("paths.root", "paths.cache", "tables.output", "export")


def quote_path(argument: str, sweeping: bool = False) -> str:
    """Hydra's grammar takes commas, brackets and non-ASCII letters only inside quotes.

    In a sweep, commas separate input paths, unless the whole of them names one that exists.
    """
    key, _, value = argument.partition("=")
    quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    if key not in (*INPUT_PATHS, *OUTPUT_PATHS) or quoted or value in ("", "null"):
        return argument
    several = sweeping and key in INPUT_PATHS and not Path(value).exists()
    paths = value.split(",") if several else [value]
    return f"{key}=" + ",".join(quote(os.path.expanduser(path)) for path in paths)  # noqa: PTH111


def quote(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def override_key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")
