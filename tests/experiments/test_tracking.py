"""Choosing wandb's mode. Nothing here starts the client: test_train.py reads its real output."""

import os
from unittest import mock

import pytest
import wandb

from jpegmend.experiments.tracking import choose_mode, tracked


@pytest.fixture(autouse=True)
def no_login(tmp_path):
    with mock.patch.dict(os.environ, {"HOME": str(tmp_path)}, clear=True):
        yield


def test_without_a_login_it_is_offline_whatever_is_asked(monkeypatch):
    assert choose_mode(offline=False) == "offline"
    monkeypatch.setenv("WANDB_MODE", "online")
    assert choose_mode(offline=False) == "offline"


def test_with_a_login_it_is_online_unless_told_otherwise(tmp_path, monkeypatch):
    (tmp_path / "netrc").write_text("machine api.wandb.ai login user password made-up")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    assert (choose_mode(offline=False), choose_mode(offline=True)) == ("online", "offline")
    for mode in ("offline", "disabled"):
        monkeypatch.setenv("WANDB_MODE", mode)
        assert choose_mode(offline=False) == mode


def test_a_server_that_cannot_be_reached_means_offline(tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_API_KEY", "made-up")
    init = mock.Mock(side_effect=[wandb.errors.CommError("timed out"), mock.Mock()])
    monkeypatch.setattr(wandb, "init", init)
    options = {"project": "p", "entity": None, "offline": False}
    settings = {"logger": {"wandb": options}, "paths": {"root": tmp_path}, "sweep": None}
    with tracked(settings, "train", "name", "key") as run:
        assert [call.kwargs["mode"] for call in init.call_args_list] == ["online", "offline"]
    run.finish.assert_called_once_with(exit_code=0)
