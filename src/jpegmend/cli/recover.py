"""The command `jpegmend recover`, and the options that only it has."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from jpegmend.batch.actions import Restore
from jpegmend.batch.errors import UsageError
from jpegmend.batch.keys import read_key, read_passphrase
from jpegmend.batch.plan import identities
from jpegmend.cli import options
from jpegmend.cli.settings import (
    companions_for,
    jobs_for,
    limits_of,
    recorded_settings,
    repair_settings,
)
from jpegmend.storage.ciphers import KEY_SIZES
from jpegmend.volumes.secret import Secret

Images = Annotated[
    list[Path],
    Argument(
        metavar="IMAGE...",
        readable=False,
        help="Images (raw, split, E01, VHD, VHDX, VMDK) or devices: reads of one disk.",
    ),
]
OutFolder = Annotated[
    Path, Option("-o", "--output", metavar="OUT", readable=False, help="A folder for the photos.")
]
PassphraseFile = Annotated[
    Path | None,
    options.file_option(
        "The passphrase, or BitLocker's recovery key. By default, it is asked for."
    ),
]
Header = Annotated[Path | None, options.file_option("A backup of the volume's header.")]
Pim = Annotated[int, Option(min=0, metavar="N", help="VeraCrypt's PIM, if one was set.")]
HeaderlessCipher = Annotated[
    str | None,
    options.choice_option(tuple(KEY_SIZES), "With --key-file, for a volume without a header."),
]
HeaderlessSectorSize = Annotated[
    int | None, Option(metavar="N", help="With --cipher. By default, it is worked out.")
]
DataOffset = Annotated[
    int | None, Option(min=0, metavar="N", help="With --cipher: the bytes before the data.")
]
Mapfiles = Annotated[
    list[Path] | None,
    options.file_option("ddrescue's map of an image: what it marks as unread is a hole."),
]
OnlyJpeg = Annotated[
    bool, Option("--only-jpeg", help="Leave out RAW files, videos and other formats.")
]


def recover(
    images: Images,
    out: OutFolder,
    passphrase_file: PassphraseFile = None,
    key_file: options.KeyFile = None,
    header: Header = None,
    pim: Pim = 0,
    cipher: HeaderlessCipher = None,
    sector_size: HeaderlessSectorSize = None,
    data_offset: DataOffset = None,
    mapfile: Mapfiles = None,
    only_jpeg: OnlyJpeg = False,
    method: options.Method = "auto",
    thumbnail: options.Thumbnail = None,
    no_thumbnail: options.NoThumbnail = False,
    companions: options.CompanionFolders = None,
    checkpoint: options.Checkpoint = None,
    reference: options.Reference = None,
    refine: options.Refine = False,
    strict: options.Strict = False,
    crop: options.Crop = False,
    sort: options.Sort = False,
    report: options.ReportFile = None,
    jobs: options.Jobs = None,
    force: options.Force = False,
    verbose: options.Verbose = False,
    max_megapixels: options.MaxMegapixels = options.MAX_MEGAPIXELS,
    max_file_mib: options.MaxFileMib = options.MAX_FILE_MIB,
) -> None:
    """Find and repair the photos in the image of a card or disk, and copy its videos."""
    from jpegmend.batch.disk_run import DiskRun  # loads The Sleuth Kit

    if passphrase_file and key_file:
        raise UsageError("--passphrase-file and --key-file exclude each other")
    limits = limits_of(max_megapixels, max_file_mib)
    settings = repair_settings(
        method, thumbnail, no_thumbnail, checkpoint, reference, refine, strict, crop, limits
    )
    secret = Secret(
        read_passphrase(passphrase_file) if passphrase_file else None,
        read_key(key_file) if key_file else None,
        header,
        pim,
        cipher,
        sector_size,
        data_offset,
    )
    read = [*images, passphrase_file, key_file, header, thumbnail, checkpoint, reference]
    others = companions_for([], out, companions or [], method, no_thumbnail, None)
    others.on_disk = not no_thumbnail
    protected = identities([*read, *(mapfile or ()), *others.offered_paths])
    recorded = recorded_settings(
        settings, thumbnail=thumbnail, checkpoint=checkpoint, reference=reference
    )
    recorded |= others.described(companions or [])
    action = Restore(method, limits, settings, recorded, verbose=verbose, companions=others)
    disk_run = DiskRun(
        images, out, action, protected, force, jobs_for(jobs, method), report, only_jpeg, sort
    )
    raise typer.Exit(disk_run.run(secret, mapfile or ()))
