"""The releases' documented commands, flags and make targets, but for Hydra's applications."""

import argparse
import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from released.commands import only, read_json, read_pixels, run

pytestmark = pytest.mark.usefixtures("in_stored_copy")

ROOT = Path(__file__).resolve().parents[2]
LIMITS = "--max-megapixels 250 --max-file-mib 1024"
KINDS = (
    "flips cut zero-tail no-end-marker zero-run ff-run foreign-run drop insert junk-in-front "
    "broken-metadata no-huffman-tables lost-header overwritten-header text-mode"
)
MODULE_COMMANDS = [
    "benchmarks.exact_quality DATA",
    "benchmarks.guided_quality DATA",
    "benchmarks.refine_quality DATA",
    "benchmarks.salvage_quality DATA",
    "benchmarks.salvage_quality DATA damage check formats header kodak garbage",
    "benchmarks.tiling_quality CHECKPOINT JPEG",
    "benchmarks.training --crop 256 --steps 6",
    "train_prior PHOTOS OUTPUT",
    "train_refiner PHOTOS WORK",
    # Added by 2942be1
    "benchmarks.check_speed DATA",
    "benchmarks.exact_quality DATA pairs",
    "benchmarks.gca_quality FILE FILE",
    "benchmarks.harm DATA intact one-flip damaged",
    "benchmarks.operators --device cpu",
    "benchmarks.progressive_quality DATA harm",
    "benchmarks.recover_quality PHOTOS formatted --seeds 2",
    "benchmarks.training_memory",
    "train_bands FOLDER FOLDER OUTPUT",
    "train_refiner PHOTOS WORK --copies 6 --steps 6000",
]
MAKE_COMMANDS = [
    "demo",
    "bench",
    "bench ARGS='guided --file my.jpg'",
    "bench ARGS='robust sca training gca-memory'",
    "fuzz",
    "fuzz ARGS='--first 7 --count 1'",
]
# The commands check these themselves, after parsing.
PARTS = {
    "benchmarks": "guided robust sca training gca-memory",
    "benchmarks.salvage_quality": (
        "damage check formats header kodak garbage merging chunks mangled"
    ),
    "benchmarks.harm": "intact one-flip damaged",
    "benchmarks.progressive_quality": "without-key with-key large-without-key large-with-key harm",
    "benchmarks.recover_quality": "sound formatted luks2 eight camera bursts dfrws full scale",
}


def same_file(ours, theirs):
    return Path(ours).read_bytes() == Path(theirs).read_bytes()


def test_restore_takes_a_card_and_overwrites_only_by_force():
    Path("card/empty.jpg").unlink()
    run("jpegmend restore card -o OUT --report report.html --jobs 1")
    assert same_file("OUT/intact.jpg", "card/intact.jpg") and Path("report.html").is_file()
    run("jpegmend restore card/intact.jpg -o flips.jpg", status=1)
    run(f"jpegmend restore card/intact.jpg -o flips.jpg --force {LIMITS}")
    assert same_file("flips.jpg", "card/intact.jpg")


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ("--method auto", "guided"),
        ("--method guided --thumbnail thumbnail.png", "guided"),
        ("--method guided --no-thumbnail", "guided"),
        ("--method exact --cipher none", "guided"),
        ("--method robust", "robust"),
        ("--method sca", "sca"),
        ("--method gca --thumbnail thumbnail.png --checkpoint {}", "gca"),
    ],
)
def test_restore_has_every_method(options, method):
    options = options.format(only("runs/train/gca-*/model.ckpt"))
    run(f"jpegmend restore card/hole.jpg -o good.jpeg --report report.json {options}")
    assert read_json("report.json")["files"][0]["method"].endswith(method)
    assert read_pixels("good.jpeg").shape == (192, 256, 3)


def test_a_reference_rebuilds_a_lost_header():
    run("jpegmend corrupt card/intact.jpg -o bad.jpg --kind lost-header --length 1")
    run("jpegmend restore bad.jpg -o good.png --reference card/intact.jpg")
    assert read_pixels("good.png").shape == (192, 256, 3)


@pytest.mark.parametrize(
    "disk",
    [
        "--first-sector 81920",
        "--cipher aes-cbc-essiv:sha256 --sector-size 4096 --region file",
        "--cipher aes-xts-plain64 --encrypted",
        "--cipher two-acir --sector-size 512 --region scan",
    ],
)
def test_corrupt_and_restore_agree_on_the_disk(disk):
    files = "--key-file volume.key -o"
    run(f"jpegmend corrupt card/intact.jpg {files} bad.jpg --ber 4e-5 --seed 1 {disk}")
    run(f"jpegmend restore bad.jpg {files} good.jpg {disk.partition('--region')[0]}")
    assert same_file("good.jpg", "card/intact.jpg") and not same_file("bad.jpg", "good.jpg")


def test_the_same_seed_gives_the_same_flips(stored):
    options = "--ber 1e-4 --seed 1 --key-file volume.key --force --max-file-mib 1"
    Path("flips.jpg").write_bytes(b"other")
    run(f"jpegmend corrupt card/intact.jpg -o flips.jpg {options}")
    assert same_file("flips.jpg", stored / "flips.jpg")


def test_corrupt_has_every_kind():
    for kind in KINDS.split():
        options = f"--kind {kind} --ber 1e-3 --cipher none --length 64 --position 0.5"
        run(f"jpegmend corrupt card/intact.jpg -o bad/{kind}.jpg {options}")
        assert not same_file(f"bad/{kind}.jpg", "card/intact.jpg")
    # A kind that is known, but finds no preview in this file.
    run("jpegmend corrupt card/intact.jpg -o bad.jpg --kind preview-only", status=1)


def test_exit_statuses():
    run(f"jpegmend check card/intact.jpg --jobs 1 {LIMITS}", status=0)
    run("jpegmend check card/hole.jpg", status=1)
    run("jpegmend check card/intact.jpg --max-megapixels 0.01", status=1)
    run("jpegmend restore card/intact.jpg -o out.jpg --method unknown", status=2)


class Parsed(BaseException):
    """Ends a command that is too costly to run, once it has accepted its arguments."""


@pytest.fixture
def parser_of(monkeypatch):
    parse_args = argparse.ArgumentParser.parse_args

    def parse_and_stop(parser, *arguments):
        parse_args(parser, *arguments)
        raise Parsed(parser)

    def start(words):
        """`words` follow `python` on a command line."""
        is_module = words[0] == "-m"
        monkeypatch.setattr(sys, "argv", words[is_module:])
        monkeypatch.delitem(sys.modules, words[is_module], raising=False)
        with pytest.raises(Parsed) as stopped:
            if is_module:
                runpy.run_module(words[1], run_name="__main__")
            else:
                runpy.run_path(str(ROOT / words[0]), run_name="__main__")
        return stopped.value.args[0]

    monkeypatch.setattr(argparse.ArgumentParser, "parse_args", parse_and_stop)
    monkeypatch.setattr(os, "environ", os.environ.copy())
    return start


def make(arguments, *options):
    """Without setting up .venv, and without the variables of a make that runs these tests."""
    command = ["make", "--silent", "-C", ROOT, *options, *shlex.split(arguments)]
    environment = os.environ | {"MAKEFLAGS": ""}
    return subprocess.check_output(command, env=environment, text=True)


@pytest.mark.parametrize("command", MODULE_COMMANDS)
def test_module_commands_accept_their_arguments(command, parser_of):
    assert parser_of(f"-m jpegmend.experiments.{command}".split())


@pytest.mark.parametrize("module", PARTS)
def test_benchmarks_have_their_parts(module, parser_of):
    parser = parser_of(["-m", f"jpegmend.experiments.{module}", "DATA"])
    listed = re.findall(r"[\w-]+", re.sub(r"-\n *", "-", parser.format_help()))
    assert set(PARTS[module].split()) <= set(listed)


@pytest.mark.parametrize("arguments", MAKE_COMMANDS)
def test_make_starts_a_command_that_accepts_its_arguments(arguments, parser_of):
    line = make(arguments, "--dry-run").splitlines()[-1]
    assert line.rstrip().endswith(shlex.split(arguments)[-1].partition("=")[2])
    assert parser_of(shlex.split(line.partition("/python ")[2]))


@pytest.mark.parametrize(
    ("target", "tool"), [("setup", "pip"), ("light", "pip"), ("test", "pytest")]
)
def test_make_sets_up_and_tests(target, tool):
    assert tool in make(target, "--dry-run", "--always-make")
    assert os.access(ROOT / ".ci/run", os.X_OK)


def test_make_hands_its_variables_to_the_tables():
    variables = "PROFILE=cpu DATA='my photos' TEST_DATA=kodak RUNS=work ARGS='seed=7 --cfg job'"
    installed = ["--old-file=setup", f"BIN={Path(sys.executable).parent}"]
    config = make(f"reproduce-tables {variables}", *installed)
    for line in ("name: cpu", "folder: my photos", "test_folder: kodak", "root: work", "seed: 7"):
        assert f"{line}\n" in config
    assert "profile=quick" in make("reproduce-tables", "--dry-run")
