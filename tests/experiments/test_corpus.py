"""The corpus is fetched from a server that the test starts, and the baseline names what changed."""

import hashlib
import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest
from decoder_cases import encode
from PIL import Image
from salvage_cases import scene

from jpegmend.experiments.benchmarks import baseline, corpus
from jpegmend.experiments.benchmarks.corpus import Entry
from jpegmend.experiments.benchmarks.quality.cases import Case, all_cases


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Yields its address, and the folder that it serves as one repository's commit."""
    monkeypatch.setenv("no_proxy", "*")
    (commit := tmp_path / "served/owner/name/abc").mkdir(parents=True)
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "served")
    with HTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{running.server_port}", commit
        running.shutdown()


def entry(file, path, content, made="copy"):
    return Entry(file, "owner/name", "abc", path, hashlib.sha256(content).hexdigest(), made)


def run(module, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["program", *map(str, arguments)])
    with pytest.raises(SystemExit) as stop:
        module.main()
    return stop.value.code


def test_only_files_with_their_listed_bytes_are_kept(server, tmp_path, monkeypatch, capsys):
    address, commit = server
    (commit / "a #1.jpg").write_bytes(b"right")
    (commit / "b.jpg").write_bytes(b"changed")
    entries = [
        entry("set/gone.jpg", "gone.jpg", b""),
        entry("set/b.jpg", "b.jpg", b"original"),
        entry("set/a.jpg", "a #1.jpg", b"right"),
        entry("other/a.jpg", "a #1.jpg", b"right"),
    ]
    monkeypatch.setattr(corpus, "own_manifest", lambda: entries)
    arguments = tmp_path / "data", "set", "--server", address
    assert run(corpus, monkeypatch, *arguments) == 1
    assert [path.read_bytes() for path in (tmp_path / "data").rglob("*.*")] == [b"right"]
    out, errors = capsys.readouterr()
    assert out == "2 failed; 1 fetched\n" and "404" in errors and "another SHA-256" in errors
    run(corpus, monkeypatch, *arguments)
    assert "1 there already" in capsys.readouterr().out


def test_a_file_with_other_content_is_never_replaced(server, tmp_path):
    (tmp_path / "a.jpg").write_bytes(b"mine")
    with pytest.raises(corpus.FetchError, match="other content"):
        corpus.fetch(entry("a.jpg", "a.jpg", b"theirs"), tmp_path, server[0])
    assert (tmp_path / "a.jpg").read_bytes() == b"mine"


def test_a_photograph_is_reduced(server, tmp_path):
    address, commit = server
    Image.new("RGB", (3072, 64), "red").save(commit / "wide.png")
    outcome = corpus.fetch(entry("wide.jpg", "wide.png", b"", "reduced"), tmp_path, address)
    assert outcome == "fetched, but encoded otherwise"
    with Image.open(tmp_path / "wide.jpg") as fetched:
        assert (fetched.format, fetched.size) == ("JPEG", (1536, 32))


def test_no_file_of_a_manifest_lies_outside_the_corpus():
    with pytest.raises(ValueError, match="outside"):
        corpus.read_manifest(f"{','.join(Entry._fields)}\n../a.jpg,o/n,abc,a.jpg,00,copy\n")


def test_the_manifest_and_the_baseline_cover_the_corpus(shared_data):
    for one in corpus.own_manifest():
        assert hashlib.sha256((shared_data / one.file).read_bytes()).hexdigest() == one.sha256
    assert set(baseline.read_scores(baseline.STORED)) == set(all_cases(shared_data))


def test_the_baseline_names_what_became_better_or_worse(tmp_path, monkeypatch, capsys):
    (tmp_path / "drawn").mkdir()
    (tmp_path / "drawn/a.jpg").write_bytes(encode(scene()))
    stored = tmp_path / "baseline.csv"
    arguments = tmp_path, "--baseline", stored
    assert run(baseline, monkeypatch, *arguments, "--update") == 0
    assert run(baseline, monkeypatch, *arguments) == 0
    assert "a.jpg" not in capsys.readouterr().out
    scores = baseline.read_scores(stored)
    for damage, by in (("cut", 3), ("zeros", -3)):
        score = scores[case := Case("drawn/a.jpg", damage)]
        scores[case] = score._replace(psnr=score.psnr + by)
    baseline.write_scores(stored, scores)
    assert run(baseline, monkeypatch, *arguments) == 1
    lines = [line.partition(":")[0] for line in capsys.readouterr().out.splitlines()]
    assert lines[:2] == ["worse  drawn/a.jpg (cut)", "better drawn/a.jpg (zeros)"]
