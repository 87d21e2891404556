"""The command `jpegmend review`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jpegmend.batch.errors import UsageError
from jpegmend.batch.keys import read_key, read_passphrase
from jpegmend.cli import options
from jpegmend.cli.recover import PassphraseFile

Folder = Annotated[
    Path, Argument(metavar="OUT", readable=False, help="The results of restore, merge or recover.")
]
NoBrowser = Annotated[bool, Option("--no-browser", help="Only print the page's address.")]
Port = Annotated[int, Option(min=0, max=65535, metavar="N", help="By default, any free one.")]


def review(
    out: Folder,
    no_browser: NoBrowser = False,
    port: Port = 0,
    key_file: options.KeyFile = None,
    passphrase_file: PassphraseFile = None,
) -> None:
    """Look at the results in a browser, and correct them by hand."""
    from jpegmend.review.inputs import Keyring
    from jpegmend.review.server import serve  # loads FastAPI and numba

    if passphrase_file and key_file:
        raise UsageError("--passphrase-file and --key-file exclude each other")
    keyring = Keyring()
    if key_file:
        keyring.add(read_key(key_file))
    if passphrase_file:
        keyring.add(read_passphrase(passphrase_file))
    serve(out, keyring, port, opens_browser=not no_browser)
