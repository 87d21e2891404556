"""The command, and whom and what its server answers."""

import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from review_cases import MARKUP, Client, run, serving

from jpegmend.batch import manifest
from jpegmend.batch.errors import UsageError

COMMAND = Path(sys.executable).with_name("jpegmend")


def test_the_command_prints_its_address_first_and_stops_quietly(restored):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([COMMAND, "review", "out", "--no-browser"], **pipes) as process:
        try:
            client = Client(process.stdout.readline().strip())
            assert client.url.hostname == "127.0.0.1"
            assert len(client.rows()) == 4
        finally:
            process.send_signal(signal.SIGINT)
        assert (process.communicate(), process.returncode) == (("", ""), 130)


@pytest.mark.parametrize(
    ("folder", "cause"),
    [("card", "no manifest"), ("card/cut.jpg", "is a file"), ("gone", "no such folder")],
)
def test_what_is_no_folder_of_results_is_refused(restored, folder, cause):
    with pytest.raises(UsageError, match=cause):
        run("review", folder, "--no-browser")


def test_a_port_that_is_taken_is_named(restored):
    with socket.create_server(("127.0.0.1", 0)) as own, pytest.raises(UsageError, match="uses it"):
        run("review", "out", "--no-browser", "--port", own.getsockname()[1])


def test_only_the_token_the_host_and_the_own_page_get_in(client):
    token, port = client.url.path.strip("/"), client.url.port
    refused = [
        ("/", {}),
        ("/api/results", {}),
        (f"/{token[:-1]}/api/results", {}),
        (f"/{token}x/api/results", {}),
        ("/%FF%C3%A9/api/results", {}),
        ("api/results", {"Host": f"photos.example:{port}"}),
        ("api/results", {"Origin": "http://photos.example"}),
        ("api/results", {"Origin": f"http://127.0.0.1:{port + 1}"}),
        ("api/results", {"Origin": "null"}),
    ]
    assert {client.request(path, headers=headers)[0] for path, headers in refused} == {403}
    assert client.request("api/results", headers={"Origin": f"http://127.0.0.1:{port}"})[0] == 200
    assert client.request("api/results", headers={"Host": f"localhost:{port}"})[0] == 200
    assert "default-src 'none'" in client.headers["content-security-policy"]
    assert client.headers["cache-control"] == "no-store"


@pytest.mark.parametrize(
    "path",
    ["gap.jpg", manifest.NAME, "page/../routes.py", "page/..%2Froutes.py", "api/results/gap.jpg"],
)
def test_no_path_names_a_file(client, path):
    assert client.request(path)[0] == 404


def test_a_result_that_is_a_link_out_of_the_folder_is_not_served(client):
    Path("out/gap.jpg").unlink()
    Path("out/gap.jpg").symlink_to("../card/cut.jpg")
    status, answer = client.about("gap.jpg", "after")
    assert (status, "is a link that leaves" in answer["message"]) == (422, True)


def test_an_entry_that_names_a_file_outside_is_left_out(restored):
    stored = manifest.Manifest(Path("out"))
    stored.put(stored.owner_of("gap.jpg")._replace(name="../card/gap.jpg"))
    with serving("out") as client:
        assert not any("gap" in name for name in client.rows())


@pytest.mark.parametrize(
    "body",
    [b"", b"[1]", b"\xff", {"draft": 1}, {"draft": {"edits": [], "companion": {"sha256": "../x"}}}],
)
def test_a_malformed_request_gets_a_message(client, body):
    status, answer = client.request(f"api/results/{client.rows()['gap.jpg']['id']}/solve", body)
    assert (status, bool(answer["message"])) == (422, True)


def test_the_worst_come_first_and_marks_outlast_the_server(client):
    assert list(client.rows())[::3] == ["empty.jpg", MARKUP]
    assert client.about("gap.jpg", "mark", mark="accepted")[0] == 200
    assert client.about("cut.jpg", "mark", mark="rejected")[0] == 200
    with serving("out") as later:
        assert later.rows()["cut.jpg"]["mark"] == "rejected"
        assert later.request("api/sort", {})[0] == 200
    assert Path("out/rejected/cut.jpg").is_file() and Path("out/repaired/gap.jpg").is_file()
    assert client.about("rejected/cut.jpg", "tile")[0] == 200
