"""Images of cards with fragmented photos, made by the file systems' own tools without a mount."""

import itertools
import struct
import subprocess
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jpegmend.volumes.disk import Disk
from jpegmend.volumes.partitions import divide
from jpegmend.volumes.secret import Passphrase, Secret
from jpegmend.volumes.unlock import unlock

CLUSTER = 4096
PASSPHRASE = "correct horse"
LUKS2 = ("--type", "luks2", "--sector-size", "4096")
LUKS1_CBC = ("--type", "luks1", "--cipher", "aes-cbc-essiv:sha256", "--sector-size", "512")
QUICK_DERIVATION = ("--pbkdf", "pbkdf2", "--pbkdf-force-iterations", "1000")
LUKS_HEADER_SIZE = 4 * 2**20

Files = Mapping[str, bytes]


class Piece(NamedTuple):
    """A file's next clusters. A card is a list of these, in the order in which they lie."""

    name: str
    clusters: int


def run(*command: object, text: str | None = None) -> str:
    arguments = list(map(str, command))
    return subprocess.run(arguments, input=text, capture_output=True, text=True, check=True).stdout


def split(name: str, files: Files, count: int, rng: np.random.Generator) -> list[Piece]:
    total = -(-len(files[name]) // CLUSTER)
    cuts = rng.choice(np.arange(1, total), min(count, total) - 1, replace=False)
    return [Piece(name, int(size)) for size in np.diff([0, *sorted(cuts), total])]


def four_fragmented(files: Files, rng: np.random.Generator) -> list[Piece]:
    """Two photos interleave, and two lie around another."""
    names = [str(name) for name in rng.permutation(list(files))]
    a, b, c, d = (split(name, files, 2, rng) for name in names[:4])
    whole = [split(name, files, 1, rng)[0] for name in names[4:]]
    return [a[0], b[0], a[1], b[1], c[0], *whole[:1], c[1], d[0], *whole[1:2], d[1], *whole[2:]]


def scattered(files: Files, most: int, rng: np.random.Generator) -> list[Piece]:
    """Each file in 2 to `most` fragments, which keep their order among those of the others."""
    pieces = {name: split(name, files, int(rng.integers(2, most + 1)), rng) for name in files}
    turns = rng.permutation([name for name, own in pieces.items() for _ in own])
    return [pieces[name].pop(0) for name in turns]


def blank(image: Path, size: int) -> None:
    with image.open("wb") as stream:
        stream.truncate(size)


def patch(image: Path, offset: int, data: bytes) -> None:
    with image.open("r+b") as stream:
        stream.seek(offset)
        stream.write(data)


def format_fat(image: Path) -> None:
    """FAT32 needs 65,525 clusters."""
    bits = 32 if image.stat().st_size > 66_000 * CLUSTER else 16
    run("mkfs.vfat", "-F", bits, "-s", CLUSTER // 512, "--invariant", image)


def _staged(image: Path, files: Files, pieces: Sequence[Piece]) -> Path:
    """A folder with the files, and a placeholder for each piece. Each file takes its own's room."""
    folder = image.with_suffix(".files")
    folder.mkdir(exist_ok=True)
    placeholders = {f"P{n}": b"p" * piece.clusters * CLUSTER for n, piece in enumerate(pieces)}
    for name, data in {**files, **placeholders}.items():
        (folder / name).write_bytes(data)
    return folder


def _placeholders(pieces: Sequence[Piece], name: str | None = None) -> list[str]:
    return [f"P{n}" for n, piece in enumerate(pieces) if name in (None, piece.name)]


def make_fat(
    image: Path, files: Files, pieces: Sequence[Piece], deleted: Iterable[str] = ()
) -> None:
    format_fat(image)
    folder = _staged(image, files, pieces)
    run("mmd", "-i", image, "::DCIM")
    run("mcopy", "-i", image, *(folder / name for name in _placeholders(pieces)), "::DCIM")
    for name in files:
        run("mdel", "-i", image, *(f"::DCIM/{each}" for each in _placeholders(pieces, name)))
        with image.open("rb") as stream:
            if stream.read(1024)[512:516] == b"RRaA":  # FAT32's hint at the next free cluster
                patch(image, 512 + 492, struct.pack("<I", 2))
        run("mcopy", "-m", "-i", image, folder / name, "::DCIM")
    for name in deleted:
        run("mdel", "-i", image, f"::DCIM/{name}")


def make_ext4(
    image: Path, files: Files, pieces: Sequence[Piece], deleted: Iterable[str] = ()
) -> None:
    run("mke2fs", "-qF", "-t", "ext4", "-b", CLUSTER, image)
    folder = _staged(image, files, pieces)
    script = ["mkdir DCIM", "cd DCIM"]
    script += [f'write "{folder / name}" {name}' for name in _placeholders(pieces)]
    for name in files:
        script += [f"rm {each}" for each in _placeholders(pieces, name)]
        script.append(f'write "{folder / name}" "{name}"')
    script += [f'rm "{name}"' for name in deleted]
    run("debugfs", "-w", "-f", "-", image, text="\n".join(script))


def make_ntfs(
    image: Path, files: Files, pieces: Sequence[Piece], deleted: Iterable[str] = ()
) -> None:
    """ntfs-3g's tools make no folders, and choose the clusters themselves."""
    run("mkntfs", "-qFQ", "-c", CLUSTER, image)
    folder, reached = _staged(image, {**files, "empty": b""}, []), dict.fromkeys(files, 0)
    for name in files:
        run("ntfscp", "-q", image, folder / "empty", name)
    for name, clusters in pieces:
        length = min(clusters * CLUSTER, len(files[name]) - reached[name])
        run("ntfsfallocate", "-o", reached[name], "-l", length, image, name)
        reached[name] += length
    for name in files:
        run("ntfscp", "-q", image, folder / name, name)
    with image.open("rb") as stream:
        records = stream.read(2**20)
    for name, at in itertools.product(deleted, range(0, len(records), 1024)):
        record = records[at : at + 1024]
        if record.startswith(b"FILE") and name.encode("utf-16-le") in record and record[22] == 1:
            patch(image, at + 16, bytes([record[16] + 1]))  # its sequence number
            patch(image, at + 22, b"\0")  # no longer in use


def make_exfat(
    image: Path, files: Files, pieces: Sequence[Piece], deleted: Iterable[str] = ()
) -> None:
    """No tool copies files in without a mount, so they are written here, into the root folder."""
    run("mkfs.exfat", "-c", CLUSTER, image)
    with image.open("rb") as stream:
        table, _, heap, _, root = struct.unpack_from("<5I", stream.read(512), 80)

    def place(cluster: int) -> int:
        return 512 * heap + (cluster - 2) * CLUSTER

    owners = [piece.name for piece in pieces for _ in range(piece.clusters)]
    used, entries, gone = [True] * (root - 1), b"", set(deleted)
    for name, data in files.items():
        chain = [root + 1 + n for n, owner in enumerate(owners) if owner == name]
        for n, (cluster, following) in enumerate(itertools.pairwise([*chain, 0xFFFFFFFF])):
            patch(image, place(cluster), data[n * CLUSTER : (n + 1) * CLUSTER])
            patch(image, 512 * table + 4 * cluster, struct.pack("<I", following))
        entries += _exfat_entries(name, chain[0], len(data), name not in gone)
    used += [owner not in gone for owner in owners]
    patch(image, place(2), np.packbits(used, bitorder="little").tobytes())
    patch(image, place(root) + 3 * 32, entries)  # after the label, bitmap and up-case table


def _exfat_entries(name: str, cluster: int, size: int, is_live: bool) -> bytes:
    def checksum(data: bytes) -> int:
        total = 0
        for byte in data:
            total = ((total << 15 | total >> 1) + byte) & 0xFFFF
        return total

    encoded, time = name.encode("utf-16-le"), (2020 - 1980) << 25 | 6 << 21 | 15 << 16
    parts = [encoded[at : at + 30] for at in range(0, len(encoded), 30)]
    name_hash = checksum(name.upper().encode("utf-16-le"))
    entries = bytearray(
        struct.pack("<BB2xH2x3I12x", 0x85, 1 + len(parts), 0x20, time, time, time)
        + struct.pack("<BBxBH2xQ4xIQ", 0xC0, 1, len(name), name_hash, size, cluster, size)
        + b"".join(struct.pack("<Bx30s", 0xC1, part) for part in parts)
    )
    entries[2:4] = struct.pack("<H", checksum(bytes(entries[:2] + entries[4:])))
    entries[::32] = bytes(kind if is_live else kind & 0x7F for kind in entries[::32])
    return bytes(entries)


MAKERS = {"FAT": make_fat, "exFAT": make_exfat, "ext4": make_ext4, "NTFS": make_ntfs}


def encrypt(image: Path, options: Sequence[object] = (*LUKS2, *QUICK_DERIVATION)) -> None:
    """By cryptsetup, in place. Its detached header is then put in front."""
    header, passphrase = image.with_suffix(".header"), image.with_suffix(".passphrase")
    passphrase.write_text(PASSPHRASE)
    header.unlink(missing_ok=True)
    plain, image_size = image.with_suffix(".plain"), image.stat().st_size
    blank(plain, LUKS_HEADER_SIZE)
    with plain.open("ab") as target, image.open("rb") as source:
        for _ in range(0, image_size, 2**24):
            target.write(source.read(2**24))
    # Without the kernel, cryptsetup encrypts only LUKS2, whose header it can convert.
    run(
        *("cryptsetup", "reencrypt", "-q", "--encrypt", "--force-offline-reencrypt"),
        *("--disable-locks", "--header", header, "--offset", LUKS_HEADER_SIZE // 512),
        *("--key-file", passphrase, *options, "--type", "luks2", plain),
    )
    if "luks1" in options:
        run("cryptsetup", "convert", "-q", "--disable-locks", "--type", "luks1", header)
    patch(plain, 0, header.read_bytes()[:LUKS_HEADER_SIZE])
    plain.replace(image)


def decrypt(image: Path, plain: Path) -> None:
    volume = unlock(divide(Disk([image]))[0], Secret(Passphrase(PASSPHRASE)))
    with plain.open("wb") as stream:
        for offset in range(0, volume.size, 2**20):
            stream.write(volume.read(offset, min(2**20, volume.size - offset)))


def flip(image: Path, ber: float, rng: np.random.Generator, start: int = 0) -> None:
    stored = np.memmap(image, np.uint8, "r+", start)
    bits = rng.integers(8 * len(stored), size=rng.binomial(8 * len(stored), ber))
    np.bitwise_xor.at(stored, bits >> 3, (1 << (bits & 7)).astype(np.uint8))
    stored.flush()


def carving_challenge(photos: Sequence[bytes], rng: np.random.Generator) -> bytes:
    """The JPEG cases of DFRWS 2006, from nine photos: no file system, and sectors of 512 bytes."""

    def sectors(data: bytes) -> bytes:
        return data + rng.bytes(-len(data) % 512)

    def noise(start: bytes = b"", most: int = 64) -> bytes:
        return start + rng.bytes(512 * int(rng.integers(1, most + 1)) - len(start))

    def halves(photo: bytes) -> tuple[bytes, bytes]:
        at = 512 * int(rng.uniform(0.2, 0.9) * len(photo) / 512)
        return photo[:at], sectors(photo[at:])

    words = ["the", "card", "held", "photos", "of", "a", "long", "summer,", "and", "then.\n"]
    text = sectors(" ".join(rng.choice(words, int(rng.integers(200, 8000)))).encode())
    plain, after_decoy, between = map(sectors, photos[:3])
    around = zip(photos[3:7], (text, noise(), between, noise(b"\xff\xd9", 1)), strict=True)
    (a, b), (c, d) = halves(photos[7]), halves(photos[8])
    cases = [plain, noise(b"\xff\xd8\xff\xe0", 1) + after_decoy, a + c + b + d]
    cases += [gap.join(halves(photo)) for photo, gap in around]
    return b"".join(noise() + cases[index] for index in rng.permutation(len(cases))) + noise()
