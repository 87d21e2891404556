"""The commands of `jpegmend`."""

import hashlib
import io
import sys
from pathlib import Path

import typer

from jpegmend.cli import options, reports, terminal
from jpegmend.cli.actions import MEBIBYTE, Check, Corrupt, Limits, Restore, read_file
from jpegmend.cli.batch import WRONG_USAGE, Batch
from jpegmend.cli.errors import FileError, UsageError
from jpegmend.cli.keys import read_key
from jpegmend.cli.outputs import Outputs
from jpegmend.cli.plan import FileIdentity, Plan, identities, make_plan
from jpegmend.cli.workers import available_cores, collect_garbage_rarely
from jpegmend.storage.ciphers import DEFAULT_CIPHER, KEY_SIZES, NO_CIPHER, SectorCipher

app = typer.Typer(
    help="Restore JPEG photos whose bytes were damaged in storage.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,  # they can show local variables, and one is the key
    context_settings={"help_option_names": ["-h", "--help"]},
)


@app.callback()
def _before_any_command(version: options.Version = False) -> None:
    """Declares the options that belong to no command."""


@app.command()
def restore(
    inputs: options.Inputs,
    out: options.Out,
    method: options.Method = "auto",
    thumbnail: options.Thumbnail = None,
    no_thumbnail: options.NoThumbnail = False,
    checkpoint: options.Checkpoint = None,
    reference: options.Reference = None,
    refine: options.Refine = False,
    key_file: options.KeyFile = None,
    cipher: options.Cipher = None,
    first_sector: options.FirstSector = 0,
    sector_size: options.SectorSize = 512,
    encrypted: options.EncryptedInput = False,
    report: options.ReportFile = None,
    jobs: options.Jobs = None,
    force: options.Force = False,
    max_megapixels: options.MaxMegapixels = options.MAX_MEGAPIXELS,
    max_file_mib: options.MaxFileMib = options.MAX_FILE_MIB,
) -> None:
    """Repair damaged photos. Intact ones are copied unchanged."""
    if thumbnail and no_thumbnail:
        raise UsageError("--thumbnail and --no-thumbnail exclude each other")
    if method == "gca" and not checkpoint:
        raise UsageError("--method gca needs --checkpoint, a network trained by jpegmend-train")
    if refine and method in ("robust", "sca", "gca"):
        raise UsageError(f"--refine follows guided repair, which --method {method} doesn't use")
    if checkpoint and not (refine or method == "gca"):
        raise UsageError("--checkpoint has no effect without --method gca or --refine")
    if checkpoint and not (identities([checkpoint]) and checkpoint.is_file()):
        raise UsageError(f"--checkpoint {checkpoint}: no such file")
    limits = _limits(max_megapixels, max_file_mib)
    key = _key(key_file, encrypted)
    _cipher(cipher or (DEFAULT_CIPHER if key else NO_CIPHER), key, first_sector, sector_size)
    settings = {
        "thumbnail": False if no_thumbnail else _read_option("--thumbnail", thumbnail, limits),
        "checkpoint": checkpoint,
        "reference": _read_option("--reference", reference, limits),
        "refine": refine,
        "key": key,
        "cipher": cipher,
        "first_sector": first_sector,
        "sector_size": sector_size,
        "encrypted": encrypted,
    }
    plan = make_plan(inputs, out, take_unrecognised=encrypted or reference is not None)
    protected = _read_by(plan, thumbnail, checkpoint, reference, key_file)
    action = Restore(method, limits, reports.is_html(report), settings)
    # A network over a whole photo takes gigabytes, and uses all cores by itself.
    jobs = jobs or (1 if method == "gca" else available_cores())
    batch = Batch(action, plan, Outputs(protected, force, keep_times=True), jobs, report)
    raise typer.Exit(batch.run())


@app.command()
def check(
    inputs: options.Inputs,
    report: options.ReportFile = None,
    jobs: options.Jobs = None,
    max_megapixels: options.MaxMegapixels = options.MAX_MEGAPIXELS,
    max_file_mib: options.MaxFileMib = options.MAX_FILE_MIB,
) -> None:
    """Find damaged photos, without writing any."""
    plan = make_plan(inputs, None)
    action = Check(_limits(max_megapixels, max_file_mib), reports.is_html(report))
    outputs = Outputs(_read_by(plan))
    batch = Batch(action, plan, outputs, jobs or available_cores(), report, ("damaged", "failed"))
    raise typer.Exit(batch.run())


@app.command()
def corrupt(
    source: options.Input,
    out: options.Out,
    kind: options.Kind = "flips",
    seed: options.Seed = 0,
    ber: options.Ber = 1e-5,
    length: options.Length = 4096,
    position: options.Position = None,
    region: options.Region = "scan",
    key_file: options.KeyFile = None,
    cipher: options.Cipher = None,
    first_sector: options.FirstSector = 0,
    sector_size: options.SectorSize = 512,
    encrypted: options.EncryptedOutput = False,
    force: options.Force = False,
    max_file_mib: options.MaxFileMib = options.MAX_FILE_MIB,
) -> None:
    """Write damaged copies of intact photos, as failing storage would."""
    cipher = cipher or DEFAULT_CIPHER
    key = _key(key_file, encrypted)
    if key is None and cipher != NO_CIPHER:  # an encrypted disk whose key is not at hand
        key = hashlib.shake_128(str(seed).encode()).digest(min(KEY_SIZES[cipher]))
    settings = {
        "ber": ber,
        "length": length,
        "position": position,
        "region": region,
        "cipher": _cipher(cipher, key, first_sector, sector_size),
        "encrypted": encrypted,
    }
    plan = make_plan([source], out, keep_names=True)
    if any(task.png for task in plan.tasks):
        raise UsageError("a damaged JPEG cannot be saved as PNG: end the name in .jpg")
    action = Corrupt(kind, _limits(options.MAX_MEGAPIXELS, max_file_mib), seed, settings)
    batch = Batch(action, plan, Outputs(_read_by(plan, key_file), force), jobs=1)
    raise typer.Exit(batch.run())


def run() -> None:
    collect_garbage_rarely()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="jpegmend")
    except UsageError as error:
        terminal.warn(str(error))
        sys.exit(WRONG_USAGE)


def _limits(max_megapixels: float, max_file_mib: float) -> Limits:
    return Limits(round(max_megapixels * 1e6), round(max_file_mib * MEBIBYTE))


def _key(key_file: Path | None, encrypted: bool) -> bytes | None:
    if encrypted and not key_file:
        raise UsageError("--encrypted needs --key-file")
    return read_key(key_file) if key_file else None


def _cipher(name: str, key: bytes | None, first_sector: int, sector_size: int) -> SectorCipher:
    if key is None and name != NO_CIPHER:
        raise UsageError(f"--cipher {name} needs --key-file")
    try:
        return SectorCipher(name, key, first_sector, sector_size)
    except ValueError as error:
        raise UsageError(str(error)) from None


def _read_option(option: str, path: Path | None, limits: Limits) -> bytes | None:
    try:
        return read_file(path, limits.max_bytes) if path else None
    except FileError as error:
        raise UsageError(f"{option} {path}: {error}") from None


def _read_by(plan: Plan, *others: Path | None) -> set[FileIdentity]:
    return identities([*(task.input for task in plan.tasks), *others])
