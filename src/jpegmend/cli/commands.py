"""The commands of `jpegmend`."""

import hashlib
import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import typer

from jpegmend.cli import options, reports, terminal
from jpegmend.cli.actions import MEBIBYTE, Check, Corrupt, Limits, Merge, Restore, read_file
from jpegmend.cli.batch import WRONG_USAGE, Batch
from jpegmend.cli.errors import FileError, UsageError
from jpegmend.cli.keys import read_key, read_passphrase
from jpegmend.cli.outputs import Outputs
from jpegmend.cli.plan import FileIdentity, Plan, identities, make_merge_plan, make_plan
from jpegmend.cli.workers import available_cores, collect_garbage_rarely
from jpegmend.installation import lack_of_networks
from jpegmend.storage.ciphers import DEFAULT_CIPHER, KEY_SIZES, NO_CIPHER, SectorCipher
from jpegmend.volumes.secret import Secret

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


def _repair_command(
    declared_inputs: object, planner: Callable[..., Plan], kind: type[Restore]
) -> Callable[..., None]:
    """`restore` and `merge` differ only in what their inputs are."""

    def command(
        inputs: list[Path],
        out: options.Out,
        method: options.Method = "auto",
        thumbnail: options.Thumbnail = None,
        no_thumbnail: options.NoThumbnail = False,
        checkpoint: options.Checkpoint = None,
        reference: options.Reference = None,
        refine: options.Refine = False,
        strict: options.Strict = False,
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
        limits = _limits(max_megapixels, max_file_mib)
        settings = _repair_settings(
            method, thumbnail, no_thumbnail, checkpoint, reference, refine, strict, limits
        )
        settings |= _disk_settings(key_file, cipher, first_sector, sector_size, encrypted)
        plan = planner(inputs, out, take_unrecognised=encrypted or reference is not None)
        protected = _read_by(plan, thumbnail, checkpoint, reference, key_file)
        action = kind(method, limits, reports.is_html(report), settings)
        outputs = Outputs(protected, force, keep_times=True)
        raise typer.Exit(Batch(action, plan, outputs, _jobs(jobs, method), report).run())

    command.__annotations__["inputs"] = declared_inputs
    return command


app.command("restore", help="Repair damaged photos. Intact ones are copied unchanged.")(
    _repair_command(options.Inputs, make_plan, Restore)
)
app.command("merge", help="Make one photo of several damaged copies, or one folder of several.")(
    _repair_command(options.Copies, make_merge_plan, Merge)
)


@app.command()
def recover(
    images: options.Images,
    out: options.OutFolder,
    passphrase_file: options.PassphraseFile = None,
    key_file: options.KeyFile = None,
    header: options.Header = None,
    pim: options.Pim = 0,
    cipher: options.HeaderlessCipher = None,
    sector_size: options.HeaderlessSectorSize = None,
    data_offset: options.DataOffset = None,
    method: options.Method = "auto",
    thumbnail: options.Thumbnail = None,
    no_thumbnail: options.NoThumbnail = False,
    checkpoint: options.Checkpoint = None,
    reference: options.Reference = None,
    refine: options.Refine = False,
    strict: options.Strict = False,
    report: options.ReportFile = None,
    jobs: options.Jobs = None,
    force: options.Force = False,
    max_megapixels: options.MaxMegapixels = options.MAX_MEGAPIXELS,
    max_file_mib: options.MaxFileMib = options.MAX_FILE_MIB,
) -> None:
    """Find and repair the photos in the image of a card or disk."""
    from jpegmend.cli.disk_run import DiskRun, ask_on_terminal  # loads The Sleuth Kit

    if passphrase_file and key_file:
        raise UsageError("--passphrase-file and --key-file exclude each other")
    limits = _limits(max_megapixels, max_file_mib)
    settings = _repair_settings(
        method, thumbnail, no_thumbnail, checkpoint, reference, refine, strict, limits
    )
    secret = Secret(
        read_passphrase(passphrase_file) if passphrase_file else None,
        read_key(key_file) if key_file else None,
        header,
        pim,
        cipher,
        sector_size,
        data_offset,
        ask_on_terminal,
    )
    read = [*images, passphrase_file, key_file, header, thumbnail, checkpoint, reference]
    action = Restore(method, limits, reports.is_html(report), settings)
    disk_run = DiskRun(images, out, action, identities(read), force, _jobs(jobs, method), report)
    raise typer.Exit(disk_run.run(secret))


@app.command()
def check(
    inputs: options.Inputs,
    strict: options.Strict = False,
    report: options.ReportFile = None,
    jobs: options.Jobs = None,
    max_megapixels: options.MaxMegapixels = options.MAX_MEGAPIXELS,
    max_file_mib: options.MaxFileMib = options.MAX_FILE_MIB,
) -> None:
    """Find damaged photos, without writing any."""
    plan = make_plan(inputs, None)
    action = Check(_limits(max_megapixels, max_file_mib), reports.is_html(report), strict=strict)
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
    flips: options.Flips = 25,
    length: options.Length = 4096,
    every: options.Every = 3,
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
        "flips": flips,
        "length": length,
        "every": every,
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


def _repair_settings(
    method: str,
    thumbnail: Path | None,
    no_thumbnail: bool,
    checkpoint: Path | None,
    reference: Path | None,
    refine: bool,
    strict: bool,
    limits: Limits,
) -> dict[str, Any]:
    if thumbnail and no_thumbnail:
        raise UsageError("--thumbnail and --no-thumbnail exclude each other")
    if refine and method in ("robust", "sca", "gca"):
        raise UsageError(f"--refine follows guided repair, which --method {method} doesn't use")
    if checkpoint and not (refine or method == "gca"):
        raise UsageError("--checkpoint has no effect without --method gca or --refine")
    network_option = "--refine" if refine else "--method gca" if method == "gca" else None
    if network_option and (lack := lack_of_networks(network_option)):
        raise UsageError(lack)
    if checkpoint and not (identities([checkpoint]) and checkpoint.is_file()):
        raise UsageError(f"--checkpoint {checkpoint}: no such file")
    return {
        "thumbnail": False if no_thumbnail else _read_option("--thumbnail", thumbnail, limits),
        "checkpoint": checkpoint,
        "reference": _read_option("--reference", reference, limits),
        "refine": refine,
        "strict": strict,
    }


def _disk_settings(
    key_file: Path | None, cipher: str | None, first_sector: int, sector_size: int, encrypted: bool
) -> dict[str, Any]:
    key = _key(key_file, encrypted)
    _cipher(cipher or (DEFAULT_CIPHER if key else NO_CIPHER), key, first_sector, sector_size)
    return {
        "key": key,
        "cipher": cipher,
        "first_sector": first_sector,
        "sector_size": sector_size,
        "encrypted": encrypted,
    }


def _jobs(jobs: int | None, method: str) -> int:
    """A network over a whole photo takes gigabytes, and uses all cores by itself."""
    return jobs or (1 if method == "gca" else available_cores())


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
    return identities(
        [*(path for task in plan.tasks for path in (task.input, *task.copies)), *others]
    )
