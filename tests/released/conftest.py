import shutil
import tarfile

import pytest
from released.write_stored import ARCHIVE


@pytest.fixture(scope="session")
def stored(tmp_path_factory):
    """What the release wrote. Only for reading."""
    folder = tmp_path_factory.mktemp("stored")
    with tarfile.open(ARCHIVE) as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture
def in_stored_copy(stored, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(stored, tmp_path / "copy"))
