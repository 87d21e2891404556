import shutil
import tarfile

import pytest
from released import write_stored, write_stored_2942be1


def unpacked(archive_path, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    with tarfile.open(archive_path) as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="session")
def stored(tmp_path_factory):
    """What release 8775d6e wrote. Only for reading."""
    return unpacked(write_stored.ARCHIVE, tmp_path_factory)


@pytest.fixture(scope="session")
def stored_2942be1(tmp_path_factory):
    return unpacked(write_stored_2942be1.ARCHIVE, tmp_path_factory)


@pytest.fixture
def in_stored_copy(stored, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(stored, tmp_path / "copy"))


@pytest.fixture
def in_copy_of_2942be1(stored_2942be1, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(stored_2942be1, tmp_path / "copy"))
