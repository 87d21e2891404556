"""What release 2942be1 added for people with photos: `recover`, `merge`, and what they wrote."""

import inspect
from pathlib import Path

import pytest
from released.commands import read_json, run
from released.write_stored_2942be1 import PHOTOS, STOPS

import jpegmend

pytestmark = pytest.mark.usefixtures("in_copy_of_2942be1")

DEFAULTS = {
    "restore": {"neighbours": (), "strict": False},
    "check": {"strict": False},
    "merge": {"names": None},
    "recover": {
        "passphrase": None,
        "key": None,
        "header": None,
        "pim": 0,
        "cipher": None,
        "sector_size": None,
        "data_offset": None,
    },
}
REPAIR_FLAGS = (
    "--method --thumbnail --no-thumbnail --checkpoint --reference --refine --strict --report "
    "--jobs --force --max-megapixels --max-file-mib --key-file --cipher --sector-size --output"
)
FLAGS = {
    "restore": f"{REPAIR_FLAGS} --first-sector --encrypted",
    "merge": f"{REPAIR_FLAGS} --first-sector --encrypted",
    "recover": f"{REPAIR_FLAGS} --passphrase-file --header --pim --data-offset",
    "check": "--strict",
    "corrupt": "--flips --every",
}
KINDS = (
    "burst chunk-twice chunks-swapped file-inside two-photos other-photo-run other-photo-tail "
    "grafted-header striped garbled-huffman-table orphaned-preview no-end-before-trailer utf8 "
    "base64 zeros-to-spaces stray-bytes scan-parameters"
)
CIPHERS = (
    "aes-cbc-plain aes-cbc-plain64 aes-xts-plain aes-xts-essiv:sha256 aes-xts-plain64:large "
    "aes-cbc-essiv:sha256:large aes-cbc-eboiv aes-cbc-elephant"
)
FIRST = f"photos/{PHOTOS[0]}"


def read(name):
    return Path(name).read_bytes()


def photos_in(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("[!.]*.JPG")}


@pytest.mark.parametrize("name", DEFAULTS)
def test_arguments_keep_their_names_and_defaults(name):
    parameters = inspect.signature(getattr(jpegmend, name)).parameters
    assert {key: parameters[key].default for key in DEFAULTS[name]} == DEFAULTS[name]


@pytest.mark.parametrize("command", FLAGS)
def test_commands_keep_their_flags(command):
    assert set(FLAGS[command].split()) <= set(run(f"jpegmend {command} --help").split())


def test_the_version_is_shown():
    assert run("jpegmend --version").startswith("jpegmend ")


def test_corrupt_has_every_kind_and_cipher():
    options = [f"--kind {kind} --flips 5 --every 2 --length 512" for kind in KINDS.split()]
    options += [f"--ber 1e-3 --cipher {cipher}" for cipher in CIPHERS.split()]
    for option in options:
        run(f"jpegmend corrupt {FIRST} -o bad.jpg --force --position 0.3 {option}")
        assert read("bad.jpg") != read(FIRST)


def test_merge_takes_copies_and_their_names():
    copies = [read("damaged/early.jpg"), read("damaged/late.jpg")]
    merged = jpegmend.merge(copies=copies, names=["a", "b"], method="guided")
    assert merged.jpeg == read(FIRST)
    assert [copy["name"] for copy in merged.report["copies"]] == ["a", "b"]


def test_neighbours_lend_their_tables_and_further_photos_are_others():
    first, second = (read(f"photos/{name}") for name in PHOTOS[:2])
    headless = first[first.index(b"\xff\xda") + 14 :]
    assert jpegmend.restore(headless, neighbours=[("b", second)]).pixels.shape == (128, 160, 3)
    [other] = jpegmend.restore(first + bytes(-len(first) % 512) + second).others
    assert other.jpeg == second


def test_recover_yields_names_dates_bytes_and_reports():
    found = list(jpegmend.recover(images="card.img", method="auto"))
    assert {str(photo.name): photo.jpeg for photo in found} == photos_in("recovered")
    for name, modified, jpeg, report in found:
        [[start, end]] = report["extents"]
        assert read("card.img")[start:end] == jpeg and isinstance(modified, int)
        assert report["source"] == ("deleted" if str(name).startswith("_") else "file")


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("recover.json", "recover card.img -o recovered --jobs 1"),
        ("merge.json", "merge damaged/early.jpg damaged/late.jpg -o m.jpg"),
    ],
)
def test_a_report_is_replaced_by_one_with_the_same_fields(name, command, stored_2942be1):
    run(f"jpegmend {command} --report reports/{name}")
    ours, released = (read_json(top / "reports" / name) for top in (Path(), stored_2942be1))
    for entry, known in zip(ours["files"], released["files"], strict=True):
        assert set(known) <= set(entry)
        for field in {"input", "output", "status", "method", "source", "extents"} & set(known):
            assert entry[field] == known[field]


def test_an_html_report_is_replaced():
    run(f"jpegmend check {FIRST} --report reports/recover.html")
    assert "card.img" not in Path("reports/recover.html").read_text("utf-8")


@pytest.mark.parametrize("folder", STOPS)
def test_a_stopped_recover_goes_on_from_its_journal(folder):
    [journal] = Path(folder).glob(".jpegmend-*.json")
    # A run that ignored the journal would refuse a result that has other content.
    for name in (written := read_json(journal)["done"]):
        Path(folder, name).write_bytes(b"retouched")
    run(f"jpegmend recover card.img -o {folder} --jobs 1")
    assert photos_in(folder) == photos_in("recovered") | dict.fromkeys(written, b"retouched")
    assert not journal.exists()


def test_a_folder_of_results_counts_as_done():
    before = {path: path.stat().st_ino for path in Path("restored").iterdir()}
    assert "done earlier" in run("jpegmend restore damaged -o restored --jobs 1")
    assert {path: path.stat().st_ino for path in before} == before
