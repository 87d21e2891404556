"""What is looked at before a command's first job: its files, its batch and its device."""

import logging

from jpegmend.data_prep.outputs import find_outputs
from jpegmend.data_prep.records import SetupError, fingerprint
from jpegmend.experiments.runs.building import (
    check_model,
    measuring_module,
    named_checkpoint,
    named_network,
    new_module,
    starting_network,
)
from jpegmend.experiments.runs.devices import first_device
from jpegmend.experiments.runs.plans import list_pairs, list_pictures
from jpegmend.experiments.runs.settings import FOLDER, Settings, whole_batch, world_size

log = logging.getLogger(__name__)

_agreeing: set[str] = set()  # the models that this process has tried on a device


def find_problems(settings: Settings, trains: bool) -> list[str]:
    """All that is missing, so that one message can name every download."""
    problems = []
    for check in (list_pictures, list_pairs, _list_outputs, *([check_model] if trains else [])):
        try:
            check(settings)
        except SetupError as error:
            problems.append(str(error))
    return problems


def _list_outputs(settings: Settings) -> None:
    if settings.get("method") == FOLDER:
        find_outputs(settings["test"]["outputs"])


def warn_of_trainings(jobs: list[Settings]) -> None:
    """Each warning once, however many jobs it concerns."""
    warnings = [warning(job) for job in jobs for warning in (_larger_batch, _starting_caveat)]
    for text in dict.fromkeys(filter(None, warnings)):
        log.warning("%s", text)


def _larger_batch(settings: Settings) -> str | None:
    ranks, batch = world_size(settings), whole_batch(settings)
    meant = settings["profile"].get("batch_size") or settings["train"]["batch_size"]
    if ranks == 1 or batch <= meant:
        return None
    advice = f": train.batch_size={meant // ranks} keeps it" if meant % ranks == 0 else ""
    return (
        f"On {ranks} ranks a step sees {batch} examples, where the {settings['profile']['name']} "
        f"profile's learning rate and schedule are meant for {meant}{advice}"
    )


def _starting_caveat(settings: Settings) -> str | None:
    named = settings["train"]["init_from"]
    return named_checkpoint(settings, named).caveat if named else None


def check_device(settings: Settings, trains: bool) -> None:
    """Raises SetupError if a tiny step gives other gradients on the job's GPU than on the CPU.

    A machine without that GPU, such as a cluster's login node, leaves the check to the job.
    """
    if not settings["train"]["check_device"] or (device := first_device(settings)) is None:
        return
    named = settings["train"]["init_from"] if trains else settings["checkpoint"]
    if (key := fingerprint(settings["model"]["module"], named, trains, device.type)) in _agreeing:
        return
    import torch

    from jpegmend.training import trial_step

    if trains:
        module = new_module(settings, starting_network(settings))
    else:
        module = measuring_module(settings, named_network(settings))
    try:
        difference = trial_step.check_device(module, device)
    except trial_step.DeviceError as error:
        raise SetupError(
            f"{error}. Try another version of torch; train.check_device=false goes on regardless"
        ) from None
    finally:
        torch.cuda.empty_cache()
    name = type(module.network).__name__
    if difference is None:
        log.warning("%s draws random numbers, so %s cannot be compared with the CPU", name, device)
    else:
        log.info("%s: gradients on %s are within %.1e of the CPU's", name, device, difference)
    _agreeing.add(key)
