"""One wandb run for each job. Without a login it is offline, and it never prompts."""

import logging
import netrc
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from jpegmend.experiments.settings import Settings

log = logging.getLogger(__name__)

SERVER = "https://api.wandb.ai"
SECONDS_TO_CONNECT = 20


def has_login() -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlparse(os.environ.get("WANDB_BASE_URL", SERVER)).netloc
    try:
        return host in netrc.netrc(os.environ.get("NETRC")).hosts
    except (OSError, netrc.NetrcParseError):
        return False


def choose_mode(offline: bool) -> str:
    asked = os.environ.get("WANDB_MODE")
    if asked == "disabled":
        return asked
    return "offline" if offline or asked in ("offline", "dryrun") or not has_login() else "online"


@contextmanager
def tracked(settings: Settings, job: str, name: str, key: str) -> Iterator[Any]:
    """The wandb run, or None without wandb. The same `key` continues the same run.

    It is finished whatever happens, or else the sweep's next job would write into it.
    """
    options = settings["logger"]["wandb"]
    if options is None:
        yield None
        return
    root = Path(settings["paths"]["root"]).absolute()
    (root / "wandb").mkdir(parents=True, exist_ok=True)
    mode = choose_mode(options["offline"])
    os.environ.setdefault("WANDB_CACHE_DIR", str(root / "wandb" / "cache"))
    os.environ.setdefault("WANDB_DATA_DIR", str(root / "wandb" / "data"))
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    def start(mode: Any) -> Any:
        online = mode == "online"
        return wandb.init(
            project=options["project"],
            entity=options["entity"],
            dir=root,
            id=key,
            name=name,
            group=settings["sweep"],
            job_type=job,
            config=settings,
            mode=mode,
            resume="allow" if online else None,  # offline parts are joined by their id on syncing
            settings=wandb.Settings(
                silent=not online, console="off", init_timeout=SECONDS_TO_CONNECT
            ),
        )

    try:
        run = start(mode)
    except wandb.Error as error:
        if mode != "online":
            raise
        log.warning("wandb goes offline: %s", error)
        run = start("offline")
    exit_code = 1
    try:
        yield run
        exit_code = 0
    finally:
        run.finish(exit_code=exit_code)
