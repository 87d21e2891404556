"""The published results agree with their tables.json, and with the cpu profile."""

import json
from pathlib import Path

from experiment_cases import run, write_pictures

RESULTS = Path(__file__).resolve().parents[2] / "experiments" / "results"


def test_the_published_tables_are_rendered_from_their_record(tmp_path):
    source = RESULTS / "tables.json"
    run("tables", tmp_path, f"tables.source={source}", f"tables.output={tmp_path / 'again'}")
    assert {p.name for p in RESULTS.iterdir()} == {p.name for p in (tmp_path / "again").iterdir()}
    for path in RESULTS.iterdir():
        if path.suffix not in (".svg", ".html"):  # the plot depends on matplotlib's version
            assert (tmp_path / "again" / path.name).read_bytes() == path.read_bytes()
    assert "image/jpeg" not in (RESULTS / "tables.html").read_text("utf-8")


def test_the_published_tables_are_rows_and_columns_of_the_cpu_profile(tmp_path):
    def outline(path):
        tables = json.loads(path.read_bytes())["tables"]
        tables = [t for t in tables if t["name"] != "pairs"]  # which needs the authors' files
        return {
            (t["name"], c, row["label"]) for t in tables for c in t["columns"] for row in t["rows"]
        }

    folder = write_pictures(tmp_path / "pictures", 3)
    nothing = ("tables.train=false", "tables.evaluate=false", "logger=csv")
    nothing += ("profile.ablation_seeds=1",)  # seeds add jobs, but no cells
    run("tables", tmp_path, "profile=cpu", f"data.folder={folder}", *nothing)
    assert outline(RESULTS / "tables.json") <= outline(tmp_path / "tables/cpu/tables.json")


def test_another_file_is_not_rendered(tmp_path):
    assert "is not a tables.json" in run("tables", tmp_path, f"tables.source={__file__}", status=1)
