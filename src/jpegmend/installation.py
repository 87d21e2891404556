"""What a light install lacks."""

from importlib.util import find_spec

_FOR_NETWORKS = ("torch", "pytorch_lightning", "hydra")


def lack_of_networks(user: str) -> str | None:
    """The line that says what to install for `user`, or None if it is installed."""
    if all(map(find_spec, _FOR_NETWORKS)):
        return None
    return f"{user} needs the full install: run `make setup` or `pip install .` in jpegmend's clone"
