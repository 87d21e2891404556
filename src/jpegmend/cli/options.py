"""The commands' arguments and options. docs/cli.md describes them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from jpegmend.jpeg.corrupt import KINDS, REGIONS
from jpegmend.methods import METHODS
from jpegmend.storage.ciphers import CIPHER_NAMES, DEFAULT_CIPHER

MAX_MEGAPIXELS = 250.0
MAX_FILE_MIB = 1024.0


def choice_option(choices: Sequence[str], help_text: str) -> Any:
    def check(value: str | None) -> str | None:
        if value is not None and value not in choices:
            raise typer.BadParameter(f"choose from {', '.join(choices)}")
        return value

    return Option(metavar="NAME", callback=check, help=f"{help_text} One of: {', '.join(choices)}.")


def file_option(help_text: str) -> Any:
    # Not checked here: typer's message would repeat the name, which for --key-file may be a key.
    return Option(metavar="FILE", readable=False, help=help_text)


def _fraction(help_text: str) -> Any:
    def check(value: float | None) -> float | None:
        if value is not None and not 0 <= value <= 1:
            raise typer.BadParameter("must lie between 0 and 1")
        return value

    return Option(callback=check, help=help_text)


def _limit(help_text: str) -> Any:
    def check(value: float) -> float:
        if not 0 < value < 1e12:
            raise typer.BadParameter("must be a positive number")
        return value

    return Option(metavar="N", callback=check, help=help_text)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"jpegmend {version('jpegmend')}")
        raise typer.Exit


Version = Annotated[
    bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
]
Inputs = Annotated[
    list[Path], Argument(metavar="INPUT...", readable=False, help="Files or folders.")
]
Input = Annotated[Path, Argument(metavar="INPUT", readable=False, help="A file or a folder.")]
Copies = Annotated[
    list[Path],
    Argument(metavar="COPY COPY...", readable=False, help="Copies of one file, or of one folder."),
]
Out = Annotated[
    Path,
    Option(
        "-o",
        "--output",
        metavar="OUT",
        readable=False,
        help="A folder that mirrors the inputs or, for one input, a .jpg, .jpeg or .png file.",
    ),
]
ReportFile = Annotated[Path | None, file_option("Write a report: a .json or .html file.")]
Jobs = Annotated[
    int | None, Option(min=1, metavar="N", help="Files at a time. By default, one for each core.")
]
Force = Annotated[bool, Option("--force", help="Overwrite existing outputs. Never inputs.")]
MaxMegapixels = Annotated[float, _limit("Refuse larger pictures.")]
MaxFileMib = Annotated[float, _limit("Refuse larger files, in MiB.")]

Method = Annotated[str, choice_option(METHODS, "How to restore; auto picks for each file.")]
Thumbnail = Annotated[
    Path | None, file_option("Another copy of the picture, to guide the repair if it matches.")
]
CompanionFolders = Annotated[
    list[Path] | None,
    Option(
        "--companions",
        metavar="FOLDER",
        readable=False,
        help="Pictures among which another copy of each damaged photo is sought. Repeatable.",
    ),
]
NoThumbnail = Annotated[
    bool, Option("--no-thumbnail", help="Use no thumbnail, and no companion but those given.")
]
Checkpoint = Annotated[Path | None, file_option("A trained network, for --method gca or --refine.")]
Imports = Annotated[
    list[str] | None,
    Option(
        "--import",
        metavar="MODULE",
        help="A module or .py file that defines the network of --checkpoint. Its code is run.",
    ),
]
Reference = Annotated[
    Path | None,
    file_option("An intact photo from the same camera and settings, for a lost header."),
]
Refine = Annotated[
    bool,
    Option(
        "--refine",
        help="Let a network redraw the estimated blocks. With a camera's own thumbnail "
        "this gains under 0.1 dB.",
    ),
]
EditsFile = Annotated[Path | None, file_option("Your corrections to one file's repair, as JSON.")]
Verbose = Annotated[
    bool, Option("-v", "--verbose", help="Show each decision of the repair, with its margin.")
]
Strict = Annotated[bool, Option("--strict", help="Also mind what only strict decoders refuse.")]
Crop = Annotated[
    bool, Option("--crop", help="Cut off a top or bottom of which nothing survives, losslessly.")
]
Sort = Annotated[bool, Option("--sort", help="Put the results into folders by how good they are.")]

KeyFile = Annotated[Path | None, file_option("The volume key, as raw bytes or hex.")]
Cipher = Annotated[
    str | None, choice_option(CIPHER_NAMES, f"The disk's; by default {DEFAULT_CIPHER}.")
]
FirstSector = Annotated[
    int, Option(min=0, metavar="N", help="Where the file starts in its volume, in 512-byte units.")
]
SectorSize = Annotated[int, Option(metavar="N", help="512, 1024, 2048 or 4096.")]
EncryptedInput = Annotated[bool, Option("--encrypted", help="The input is still ciphertext.")]
EncryptedOutput = Annotated[bool, Option("--encrypted", help="Write ciphertext.")]

Kind = Annotated[str, choice_option(KINDS, "The kind of damage.")]
Region = Annotated[str, choice_option(REGIONS, "Where damage may land.")]
Ber = Annotated[float, _fraction("The bit error rate of flips.")]
Seed = Annotated[int, Option(min=0, metavar="N", help="The same seed gives the same damage.")]
Length = Annotated[int, Option(min=1, metavar="N", help="Bytes overwritten, dropped or added.")]
Position = Annotated[float | None, _fraction("From 0 to 1 in the region. By default, random.")]
Flips = Annotated[int, Option(min=1, metavar="N", help="The bits that a burst flips in one KiB.")]
Every = Annotated[
    int, Option(min=1, metavar="N", help="One stripe, packet or restart marker in N is damaged.")
]
