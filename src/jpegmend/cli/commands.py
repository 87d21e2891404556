"""The commands of `jpegmend`."""

import hashlib
import io
import sys
from collections.abc import Callable
from pathlib import Path

import typer

from jpegmend.batch import terminal
from jpegmend.batch.actions import Check, Corrupt, Merge, Restore
from jpegmend.batch.errors import UsageError
from jpegmend.batch.outputs import Outputs
from jpegmend.batch.plan import FileIdentity, Plan, identities, make_merge_plan, make_plan
from jpegmend.batch.processes import available_cores, collect_garbage_rarely
from jpegmend.batch.run import WRONG_USAGE, Batch
from jpegmend.cli import options
from jpegmend.cli.imports import import_own
from jpegmend.cli.recover import recover
from jpegmend.cli.review import review
from jpegmend.cli.settings import (
    companions_for,
    disk_settings,
    jobs_for,
    limits_of,
    outputs_for,
    read_edits,
    recorded_neighbours,
    recorded_settings,
    repair_settings,
    sector_cipher,
    volume_key,
)
from jpegmend.storage.ciphers import DEFAULT_CIPHER, KEY_SIZES, NO_CIPHER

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
        companions: options.CompanionFolders = None,
        checkpoint: options.Checkpoint = None,
        imports: options.Imports = None,
        reference: options.Reference = None,
        refine: options.Refine = False,
        strict: options.Strict = False,
        crop: options.Crop = False,
        sort: options.Sort = False,
        edits: options.EditsFile = None,
        verbose: options.Verbose = False,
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
        limits = limits_of(max_megapixels, max_file_mib)
        settings = repair_settings(
            method, thumbnail, no_thumbnail, checkpoint, reference, refine, strict, crop, limits
        )
        settings |= disk_settings(key_file, cipher, first_sector, sector_size, encrypted)
        if imports and not checkpoint:
            raise UsageError("--import has no effect without --checkpoint")
        modules = tuple(map(import_own, imports or ()))
        plan = planner(inputs, out, take_unrecognised=encrypted or reference is not None)
        if edits:
            settings["edits"] = read_edits(edits, method, len(plan.tasks), limits)
        others = companions_for(inputs, out, companions or [], method, no_thumbnail, edits)
        read = thumbnail, checkpoint, reference, key_file, edits, *others.offered_paths
        protected = _read_by(plan, *read)
        recorded = recorded_settings(
            settings, thumbnail=thumbnail, checkpoint=checkpoint, reference=reference, edits=edits
        )
        recorded |= others.described(companions or []) | recorded_neighbours(plan, others)
        action = kind(
            method, limits, settings, recorded, modules=modules, verbose=verbose, companions=others
        )
        outputs = outputs_for(plan, protected, force, sort)
        raise typer.Exit(Batch(action, plan, outputs, jobs_for(jobs, method), report).run())

    command.__annotations__["inputs"] = declared_inputs
    return command


app.command("restore", help="Repair damaged photos. Intact ones are copied unchanged.")(
    _repair_command(options.Inputs, make_plan, Restore)
)
app.command("merge", help="Make one photo of several damaged copies, or one folder of several.")(
    _repair_command(options.Copies, make_merge_plan, Merge)
)
app.command()(recover)
app.command()(review)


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
    action = Check(limits_of(max_megapixels, max_file_mib), strict=strict)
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
    key = volume_key(key_file, encrypted)
    if key is None and cipher != NO_CIPHER:  # an encrypted disk whose key is not at hand
        key = hashlib.shake_128(str(seed).encode()).digest(min(KEY_SIZES[cipher]))
    settings = {
        "ber": ber,
        "flips": flips,
        "length": length,
        "every": every,
        "position": position,
        "region": region,
        "cipher": sector_cipher(cipher, key, first_sector, sector_size),
        "encrypted": encrypted,
    }
    plan = make_plan([source], out, keep_names=True)
    if any(task.png for task in plan.tasks):
        raise UsageError("a damaged JPEG cannot be saved as PNG: end the name in .jpg")
    plan.out = None  # damaged copies are no results to review
    action = Corrupt(kind, limits_of(options.MAX_MEGAPIXELS, max_file_mib), seed, settings)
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


def _read_by(plan: Plan, *others: Path | None) -> set[FileIdentity]:
    return identities(
        [*(path for task in plan.tasks for path in (task.input, *task.copies)), *others]
    )
