"""From the options that several commands share to the arguments of the library."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from jpegmend.batch.actions import MEBIBYTE, Limits, read_file
from jpegmend.batch.companions import Companions
from jpegmend.batch.errors import FileError, UsageError
from jpegmend.batch.folder import ResultFolder
from jpegmend.batch.keys import read_key
from jpegmend.batch.manifest import NAME as MANIFEST
from jpegmend.batch.manifest import Entry, Manifest
from jpegmend.batch.origins import described_file, key_check, short_digest
from jpegmend.batch.outputs import Outputs
from jpegmend.batch.plan import FileIdentity, Plan, identities
from jpegmend.batch.processes import available_cores
from jpegmend.files import EDITS_SUFFIX, reachable
from jpegmend.installation import lack_of_networks
from jpegmend.methods import PAPER_METHODS
from jpegmend.repair.edits import load_edits, parse_edits
from jpegmend.storage.ciphers import DEFAULT_CIPHER, NO_CIPHER, SectorCipher


def repair_settings(
    method: str,
    thumbnail: Path | None,
    no_thumbnail: bool,
    checkpoint: Path | None,
    reference: Path | None,
    refine: bool,
    strict: bool,
    crop: bool,
    limits: Limits,
) -> dict[str, Any]:
    if thumbnail and no_thumbnail:
        raise UsageError("--thumbnail and --no-thumbnail exclude each other")
    if (refine or crop) and method in PAPER_METHODS:
        option = "--refine" if refine else "--crop"
        raise UsageError(f"{option} follows guided repair, which --method {method} doesn't use")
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
        "crop": crop,
    }


def recorded_settings(settings: dict[str, Any], **paths: Path | None) -> dict[str, Any]:
    """For the manifest: each file by its name and digest, and the key by a check value."""
    recorded = {name: value for name, value in settings.items() if value}
    if settings["thumbnail"] is False:
        recorded["thumbnail"] = False
    for name, path in paths.items():
        if path:
            content = settings[name]
            recorded[name] = described_file(path, content if isinstance(content, bytes) else None)
    if key := settings.get("key"):
        recorded["key"] = key_check(key)
    return recorded


def recorded_neighbours(plan: Plan, companions: Companions) -> dict[str, str]:
    """So that a rerun notices new files in the input folders, which may lend what is lost."""
    found = [str(task.name_in_folder) for task in plan.tasks if task.name_in_folder]
    own = [place.name for place in companions.places if not place.is_offered]
    return {"neighbours": short_digest([found, own])} if found else {}


def companions_for(
    inputs: list[Path],
    out: Path,
    offered: list[Path],
    method: str,
    no_thumbnail: bool,
    edits: Path | None,
) -> Companions:
    """Those `offered`, and the input folders' own pictures."""
    if method in PAPER_METHODS:
        if offered:
            raise UsageError(f"--companions guide a repair that --method {method} doesn't use")
        return Companions()
    folders = [path for path in inputs if identities([path]) and reachable(path).is_dir()]
    if no_thumbnail or folders or not edits:
        return Companions.within(offered, [] if no_thumbnail else folders, out)
    # Edits must give one result, however their file is named.
    if not offered and (entry := _result_beside(edits)):
        return Companions.recorded(entry.origin.companion)
    return Companions.within(offered, [inputs[0].parent], out, depth=1)


def _result_beside(edits: Path) -> Entry | None:
    result = edits.absolute().with_name(edits.name.removesuffix(EDITS_SUFFIX) or "-")
    for folder in (one for one in result.parents if identities([one / MANIFEST])):
        with suppress(UsageError):
            return Manifest(folder).owner_of(result.relative_to(folder).as_posix())
    return None


def outputs_for(plan: Plan, protected: set[FileIdentity], force: bool, sort: bool) -> Outputs:
    if plan.out:
        return ResultFolder(protected, force, keep_times=True, out=plan.out, sort=sort)
    if sort:
        raise UsageError("--sort makes folders, so -o must name a folder")
    return Outputs(protected, force, keep_times=True)


def read_edits(path: Path, method: str, file_count: int, limits: Limits) -> Any:
    """The file's content. What can be wrong with it whatever the photo is wrong usage."""
    if method in PAPER_METHODS:
        raise UsageError(f"--edits steers guided repair, which --method {method} doesn't use")
    if file_count > 1:
        raise UsageError(f"--edits is about the bytes of one file, and there are {file_count}")
    try:
        parse_edits(document := load_edits(_read_option("--edits", path, limits) or b""))
    except ValueError as error:
        raise UsageError(f"--edits {path}: {error}") from None
    return document


def disk_settings(
    key_file: Path | None, cipher: str | None, first_sector: int, sector_size: int, encrypted: bool
) -> dict[str, Any]:
    key = volume_key(key_file, encrypted)
    sector_cipher(cipher or (DEFAULT_CIPHER if key else NO_CIPHER), key, first_sector, sector_size)
    return {
        "key": key,
        "cipher": cipher,
        "first_sector": first_sector,
        "sector_size": sector_size,
        "encrypted": encrypted,
    }


def jobs_for(jobs: int | None, method: str) -> int:
    """A network over a whole photo takes gigabytes, and uses all cores by itself."""
    return jobs or (1 if method == "gca" else available_cores())


def limits_of(max_megapixels: float, max_file_mib: float) -> Limits:
    return Limits(round(max_megapixels * 1e6), round(max_file_mib * MEBIBYTE))


def volume_key(key_file: Path | None, encrypted: bool) -> bytes | None:
    if encrypted and not key_file:
        raise UsageError("--encrypted needs --key-file")
    return read_key(key_file) if key_file else None


def sector_cipher(
    name: str, key: bytes | None, first_sector: int, sector_size: int
) -> SectorCipher:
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
