"""Choosing wandb's mode, with its real client and commands. The server is a local mock."""

import json
import logging
import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from unittest import mock

import pytest
import wandb

from jpegmend.experiments.runs.tracking import choose_mode, tracked

MADE_UP_KEY = "0" * 40


class Server(BaseHTTPRequestHandler):
    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        viewer = {"id": "1", "entity": "lab", "username": "me", "teams": {"edges": []}}
        body = json.dumps({"data": {"viewer": viewer}}).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def new_user(tmp_path, monkeypatch):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Server)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    variables = {"HOME": str(tmp_path), "WANDB_ERROR_REPORTING": "false"}
    variables["WANDB_BASE_URL"] = f"http://127.0.0.1:{server.server_port}"
    monkeypatch.chdir(tmp_path)
    wandb.teardown()
    with mock.patch.dict(os.environ, variables, clear=True):
        yield
        wandb.teardown()
    server.shutdown()


def command(*arguments):
    subprocess.run([Path(sys.executable).with_name("wandb"), *arguments], check=True, timeout=120)
    wandb.teardown()  # as a new process would, it reads its settings again


def test_without_a_login_it_is_offline_whatever_is_asked(monkeypatch):
    monkeypatch.setenv("WANDB_MODE", "online")
    mode, reason = choose_mode(offline=False)
    assert mode == "offline" and "wandb login" in reason


def test_after_wandb_login_it_is_online_until_wandb_offline():
    command("login", MADE_UP_KEY)
    assert (choose_mode(offline=False)[0], choose_mode(offline=True)[0]) == ("online", "offline")
    command("offline")
    assert choose_mode(offline=False) == ("offline", "WANDB_MODE or `wandb offline` says so")


def test_disabled_stays_disabled(monkeypatch):
    monkeypatch.setenv("WANDB_MODE", "disabled")
    assert choose_mode(offline=True)[0] == "disabled"


def test_a_server_that_cannot_be_reached_means_offline(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("WANDB_API_KEY", MADE_UP_KEY)
    init = mock.Mock(side_effect=[wandb.errors.CommError("timed\nout"), mock.Mock()])
    monkeypatch.setattr(wandb, "init", init)
    options = {"project": "p", "entity": None, "offline": False}
    settings = {"logger": {"wandb": options}, "paths": {"root": tmp_path}, "sweep": None}
    with caplog.at_level(logging.INFO), tracked(settings, "train", "name", "key") as run:
        assert [call.kwargs["mode"] for call in init.call_args_list] == ["online", "offline"]
    run.finish.assert_called_once_with(exit_code=0)
    assert "wandb is offline: timed out" in caplog.messages
