"""A test set as plain files, for use without jpegmend. docs/data.md describes the layout."""

import hashlib
from functools import partial
from pathlib import Path

from jpegmend.data_prep.build import Prepared
from jpegmend.data_prep.cache import Entry
from jpegmend.data_prep.datasets import EXPORT_KIND, EXPORT_MANIFEST
from jpegmend.data_prep.masks import destroyed_pixels
from jpegmend.data_prep.parallel import in_parallel
from jpegmend.data_prep.pictures import to_png
from jpegmend.data_prep.records import Record, SetupError, record_bytes
from jpegmend.data_prep.stages import damage, disk_key
from jpegmend.files import write_atomically
from jpegmend.storage.damage import Damaged

# The manifest explains itself, since its reader may never see our docs.
EXPLANATION = {
    "task": "Restore damaged/NAME.jpg, with thumbnails/NAME.png as a guide, and save NAME.png.",
    "truth": "libjpeg-turbo's RGB decode of intact/NAME.jpg, as Pillow gives it.",
    "metric": "PSNR and SSIM on Y = 16 + (65.481 R + 128.553 G + 24.966 B) / 255, with peak 255, "
    "over the whole picture. SSIM's window is an 11-tap Gaussian of sigma 1.5. In a mean, each "
    "PSNR is capped at 60 dB.",
    "sca": "The paper's first stage. Absent where it refuses the file.",
    "masks": "White in each MCU whose own bits were changed or lost. Absent where that is unknown.",
    "flips": "The bits that flipped on the disk, in the file's ciphertext. Bit 0 is the least "
    "significant. The file starts at sector 0 of its disk.",
    "spans": "For other damage, the ranges [start, end) of the intact file that were overwritten "
    "or removed.",
}


def export(cases: list[Prepared], folder: Path, facts: Record, workers: int) -> Path:
    """Write cases whose image is SCA's, and give the manifest's path. No file is overwritten."""
    listed = in_parallel(partial(_export_case, folder), cases, workers, "Exporting")
    manifest = {"kind": EXPORT_KIND, "about": EXPLANATION, **facts, "cases": listed}
    _write_new(folder / EXPORT_MANIFEST, record_bytes(manifest))
    return folder / EXPORT_MANIFEST


def _export_case(folder: Path, prepared: Prepared) -> Record:
    case, name = prepared.case, prepared.case.file_name
    assert case.damaged is not None and case.image is not None
    made: dict[str, Entry] = {}
    original, stored, thumbnail, sca = (
        prepared.cache.get(item, made)
        for item in (case.damaged.inputs[0], case.damaged, case.thumbnail, case.image)
    )
    record: Record = {"name": name, "source": case.source.name}
    if stored.refusal:
        return record | {"refusal": stored.refusal, "files": {}}

    intact, is_given = original.jpeg(), case.source.damaged is not None
    damaged = Damaged(stored.jpeg()) if is_given else damage(intact, **case.damaged.settings)
    contents = {
        f"intact/{name}.jpg": intact,
        f"damaged/{name}.jpg": damaged.data,
        f"thumbnails/{name}.png": to_png(thumbnail.array()),
    }
    if not sca.refusal:
        contents[f"sca/{name}.png"] = to_png(sca.array())
    if (mask := destroyed_pixels(intact, damaged)) is not None:
        contents[f"masks/{name}.png"] = to_png(mask)
    for path, content in contents.items():
        _write_new(folder / path, content)

    record["width"], record["height"] = original.facts["size"]
    record["files"] = {path: hashlib.sha256(data).hexdigest() for path, data in contents.items()}
    return record if is_given else record | _describe(damaged, stored.facts)


def _describe(damaged: Damaged, facts: Record) -> Record:
    key = disk_key(facts["cipher"], facts["seed"])
    disk = {field: facts[field] for field in ("cipher", "sector_size", "seed")}
    return {
        "disk": disk | {"key": key and key.hex()},
        "flips": [{"byte": flip // 8, "bit": flip % 8} for flip in damaged.flips.tolist()],
        "spans": [[int(start), int(end)] for start, end in damaged.spans],
    }


def _write_new(path: Path, content: bytes) -> None:
    """An equal file is left alone, so that a stopped export goes on."""
    if not path.exists():
        write_atomically(path, content)
    elif not path.is_file() or path.read_bytes() != content:
        raise SetupError(f"{path} exists with other content: export into an empty folder")
