import json

from experiment_cases import run, write_pictures


def test_each_column_has_its_number_of_flips(tmp_path):
    folder = write_pictures(tmp_path / "pictures", 4, size=(256, 192))
    chosen = ("damage=burst", "tables.only=[bursts]", "tables.burst_flips=[1,40]")
    rows = "tables.without=[sca,exact]"
    run("tables", tmp_path, "profile=smoke", f"data.folder={folder}", "logger=csv", *chosen, rows)
    (table,) = json.loads((tmp_path / "tables/smoke/tables.json").read_bytes())["tables"]
    few, many = table["rows"][0]["cells"]
    assert table["columns"] == ["1 flips", "40 flips"] and few["psnr"] > many["psnr"]
