"""A folder of results, and a server for it in a thread of this process."""

import json
import os
from contextlib import contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

from guided_cases import intact

from jpegmend.cli.commands import app
from jpegmend.review.inputs import Keyring
from jpegmend.review.server import in_background

MARKUP = "\"'><img src=x onerror=document.title='hit'><b>&amp;.jpg"
COLUMNS = 40  # of MCUs, in each of these photos


def run(*arguments):
    """The command's exit status."""
    return app([*map(str, arguments)], standalone_mode=False)


def with_gap(data):
    """A twentieth is gone from its middle."""
    return data[: len(data) // 2] + data[len(data) * 11 // 20 :]


def restore_card(folder, files=None, *options):
    files = files or {
        "gap.jpg": with_gap(intact()),
        "cut.jpg": intact()[: len(intact()) * 2 // 3],
        MARKUP: intact("astronaut"),
        "empty.jpg": b"",
    }
    (folder / "card").mkdir(exist_ok=True)
    for name, content in files.items():
        (folder / "card" / name).write_bytes(content)
    run("restore", folder / "card", "-o", folder / "out", "--jobs", 1, *options)


def stored_bytes(folder):
    files = (Path(root, name) for root, _, names in os.walk(folder) for name in names)
    return b"".join(path.read_bytes() for path in files)


class Client:
    def __init__(self, address):
        self.address, self.url = address, urlsplit(address)

    def request(self, path, body=None, headers=None):
        """Gives the status, and the content, parsed if it is JSON."""
        connection = HTTPConnection(self.url.hostname, self.url.port, timeout=600)
        whole = path if path.startswith("/") else self.url.path + path
        body = json.dumps(body).encode() if isinstance(body, dict) else body
        connection.request("GET" if body is None else "POST", whole, body, headers or {})
        response = connection.getresponse()
        content, self.headers = response.read(), response.headers
        connection.close()
        with suppress(ValueError):
            content = json.loads(content)
        return response.status, content

    def rows(self):
        return {row["name"]: row for row in self.request("api/results")[1]["results"]}

    def about(self, name, part, edits=None, companion=None, **fields):
        if edits is not None:
            fields["draft"] = {"edits": edits, "companion": companion}
        path = f"api/results/{self.rows()[name]['id']}/{part}".rstrip("/")
        return self.request(path, fields or None)


@contextmanager
def serving(out):
    with in_background(Path(out), Keyring()) as address:
        yield Client(address)
