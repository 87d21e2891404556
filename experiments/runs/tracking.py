"""One wandb run for each job. Without a login it is offline, and it never prompts."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jpegmend.experiments.runs.settings import Settings

log = logging.getLogger(__name__)

SECONDS_TO_CONNECT = 20


def choose_mode(offline: bool) -> tuple[str, str]:
    """The mode, and why. Only wandb knows where it keeps its settings and its keys."""
    import wandb

    settings = wandb.setup().settings
    if settings.mode in ("disabled", "offline", "dryrun"):
        mode = "disabled" if settings.mode == "disabled" else "offline"
        return mode, f"WANDB_MODE or `wandb {mode}` says so"
    if offline:
        return "offline", "logger.wandb.offline is true"
    settings.silent = True
    if not wandb.login(prompt=False, verify=False):
        return "offline", "it has no key (`wandb login` gives it one)"
    return "online", f"it has a key for {settings.base_url}"


@contextmanager
def outliving_wandb() -> Iterator[None]:
    """SLURM's SIGTERM ends wandb's own process. The job must live on until it is requeued."""
    try:
        yield
    except Exception as error:  # the client's errors have no common base
        warnings.warn(f"wandb takes no more of this run: {error!r}", stacklevel=1)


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

    mode = "online"
    try:
        mode, reason = choose_mode(options["offline"])
        run = start(mode)
    except wandb.Error as error:
        if mode != "online":
            raise
        mode, reason, run = "offline", " ".join(str(error).split()), start("offline")
    log.info("wandb is %s: %s", mode, reason)
    exit_code = 1
    try:
        yield run
        exit_code = 0
    finally:
        with outliving_wandb():
            run.finish(exit_code=exit_code)
