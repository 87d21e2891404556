import re

from PIL import Image

from jpegmend.experiments.tables import demo


def test_every_stage_is_drawn_and_each_gains_on_the_one_before(tmp_path, capsys):
    demo.main(["-o", str(tmp_path / "demo.png")])
    printed = capsys.readouterr().out
    _, robust, sca, guided = map(float, re.findall(r"([\d.]+) dB", printed))
    assert robust < sca < 35 < guided
    assert "with the key: identical file" in printed
    with Image.open(tmp_path / "demo.png") as sheet:
        assert (sheet.width // 600, sheet.height // 400) == (3, 2)


def test_the_picture_for_the_readme_is_small(tmp_path):
    demo.main(["--before-after", "-o", str(picture := tmp_path / "two.jpg")])
    with Image.open(picture) as sheet:
        assert (sheet.format, sheet.width // 600, sheet.height // 400) == ("JPEG", 2, 1)
    assert picture.stat().st_size < 150_000
