import shutil

import pytest
from review_cases import restore_card, serving


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def moved_away(tmp_path_factory):
    restore_card(folder := tmp_path_factory.mktemp("restored"))
    return folder.rename(folder.with_name("moved"))


@pytest.fixture
def restored(moved_away, tmp_path):
    """A card and its results. They have moved together, so the server has to find the inputs."""
    shutil.copytree(moved_away, tmp_path, dirs_exist_ok=True)


@pytest.fixture
def client(restored):
    with serving("out") as client:
        yield client
