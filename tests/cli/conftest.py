import io
import signal
import sys
from pathlib import Path
from typing import NamedTuple

import pytest
from PIL import Image
from skimage import data as photographs

from jpegmend.cli.main import main
from jpegmend.jpeg.corrupt import corrupt


class Finished(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def jpegmend(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    on_terminate = signal.getsignal(signal.SIGTERM)

    def run(command, *arguments):
        monkeypatch.setattr(sys, "argv", ["jpegmend", *command.split(), *arguments])
        with pytest.raises(SystemExit) as stopped:
            main()
        out, err = capsys.readouterr()
        problems = [line for line in err.splitlines(keepends=True) if "compiling" not in line]
        return Finished(stopped.value.code, out, "".join(problems))

    yield run
    signal.signal(signal.SIGTERM, on_terminate)


@pytest.fixture(scope="session")
def intact():
    """A 320×240 photograph, to be shown turned by a quarter."""
    exif = Image.Exif()
    exif[0x0112] = 6
    stream = io.BytesIO()
    Image.fromarray(photographs.chelsea()[:240, :320]).save(stream, "JPEG", exif=exif)
    return stream.getvalue()


@pytest.fixture(scope="session")
def damaged(intact):
    return corrupt(intact, "foreign-run", seed=0, length=512, position=0.5).data


@pytest.fixture
def card(jpegmend, intact, damaged):
    files = {"DCIM/good.JPG": intact, "DCIM/hole.jpeg": damaged, "empty.jpg": b"", "x.txt": b"x"}
    for name, content in files.items():
        Path("card", name).parent.mkdir(parents=True, exist_ok=True)
        Path("card", name).write_bytes(content)
    return Path("card")
