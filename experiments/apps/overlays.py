"""Making a user's config files do what they say. Hydra merges any key of theirs without a word."""

import difflib
import inspect
import logging
import re
from collections.abc import Iterator
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

from hydra.utils import get_object
from omegaconf import DictConfig, OmegaConf

from jpegmend.data_prep.records import SetupError

log = logging.getLogger(__name__)

Key = tuple[str, ...]
GLOBAL_GROUPS = ("profile", "experiment")
# The keys whose children the user names.
NAMED_BY_THE_USER = ("by_model", "model.presets", "callbacks", "metrics.extra", "rows")
PROFILES = ("small", "smoke", "quick", "cpu", "cpu_wired", "gpu", "paper")
ANY = "*"


def check_keys(config: DictConfig, application: str) -> None:
    """Raises SetupError for a key that nothing reads. One added with `+` is taken at its word."""
    raw: Any = OmegaConf.to_container(config, resolve=False)
    if application != "eval" and raw.get("checkpoint") is not None:
        raise SetupError(
            f"checkpoint has no effect on jpegmend-{application}: train.init_from=FILE fine-tunes "
            "a network, and a stopped run goes on by itself"
        )
    added = [
        o.partition("=")[0].lstrip("+") for o in raw["hydra"]["overrides"]["task"] if o[0] == "+"
    ]
    mentioned = {word for text in _interpolations(raw) for word in re.findall(r"[\w.]+", text)}
    del raw["hydra"]

    def visit(node: dict[str, Any], parent: Key) -> None:
        for name, value in node.items():
            key = (*parent, str(name))
            if _general(key) not in _known_keys() and not _is_named_by_user(key):
                if not _is_used(key, mentioned, added) and not _takes(node, key):
                    _object_to(key, node)
            elif isinstance(value, dict):
                visit(value, key)

    visit(raw, ())


def _object_to(key: Key, node: dict[str, Any]) -> None:
    dotted, parent = ".".join(key), _general(key[:-1])
    if dotted in GLOBAL_GROUPS:
        raise SetupError(f"the {dotted} has no effect: its first line must be # @package _global_")
    siblings = {known[-1] for known in _known_keys() if known[:-1] == parent}
    siblings |= _arguments(node, key) or set()
    near = [".".join((*key[:-1], n)) for n in difflib.get_close_matches(key[-1], siblings, 1, 0.7)]
    near += sorted(
        (".".join(k) for k in _known_keys() if k[-1] == key[-1] and ANY not in k), key=len
    )
    if not near and not parent:
        log.warning("Nothing reads the key %s", dotted)
        return
    near += [".".join((*key[:-1], n)) for n in difflib.get_close_matches(key[-1], siblings, 1, 0)]
    raise SetupError(f"{dotted} is not a key" + (f": the nearest is {near[0]}" if near else ""))


def _is_used(key: Key, mentioned: set[str], added: list[str]) -> bool:
    """A word that starts with a dot follows another interpolation, or is relative."""
    dotted = ".".join(key)
    whole = any(f"{word}.".startswith(f"{dotted}.") for word in (*mentioned, *added))
    by_end = any(word[0] == "." and key[-1] in word.split(".") for word in mentioned)
    parents = {".".join(key[:length]) for length in range(1, len(key))}
    return whole or by_end or bool(parents & set(added))


def _takes(node: dict[str, Any], key: Key) -> bool:
    arguments = _arguments(node, key)
    if arguments is None:
        return False
    return key[-1] in arguments or ANY in arguments or key[-1].startswith("_")


def _arguments(node: dict[str, Any], key: Key) -> set[str] | None:
    """Of what is built from `node`, if anything is."""
    name = "pytorch_lightning.Trainer" if key[:-1] == ("trainer",) else node.get("_target_")
    if name is None:
        return None
    try:
        target = get_object(name)
    except Exception:
        return {ANY}  # building it will say what is wrong
    names: set[str] = set()
    bases = [base for base in getattr(target, "__mro__", ()) if "__init__" in vars(base)]
    for function in [base.__init__ for base in bases[:-1]] or [target]:
        parameters = inspect.signature(function).parameters.values()
        names |= {p.name for p in parameters if p.kind != p.VAR_KEYWORD} - {"self"}
        if all(p.kind != p.VAR_KEYWORD for p in parameters):
            return names
    return names | {ANY}


def _is_named_by_user(key: Key) -> bool:
    return ".".join(key[:-1]) in NAMED_BY_THE_USER


def _general(key: Key) -> Key:
    return tuple(ANY if _is_named_by_user(key[: n + 1]) else name for n, name in enumerate(key))


@cache
def _known_keys() -> frozenset[Key]:
    """Those of the package's files, but for the overlays, where a user may have added their own."""
    root, known = Path(str(files("jpegmend.conf"))), set()
    for path in root.rglob("*.yaml"):
        group, *below = path.relative_to(root).parts
        if group not in ("hydra", "experiment") and (group != "profile" or path.stem in PROFILES):
            package = (group,) if below and group not in GLOBAL_GROUPS else ()
            content = OmegaConf.to_container(OmegaConf.load(path))
            known |= {package, *map(_general, _keys(content, package))}
    return frozenset(known - {()})


def _keys(node: Any, parent: Key) -> Iterator[Key]:
    for name, value in node.items() if isinstance(node, dict) else ():
        if name != "defaults":
            yield (*parent, name)
            yield from _keys(value, (*parent, name))


def _interpolations(node: Any) -> Iterator[str]:
    if isinstance(node, dict | list):
        for value in node.values() if isinstance(node, dict) else node:
            yield from _interpolations(value)
    elif isinstance(node, str) and "${" in node:
        yield node
