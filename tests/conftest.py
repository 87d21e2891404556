import gc
import io
import os
import pickle
from functools import cache
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import HealthCheck, settings
from omegaconf import OmegaConf

ROOT = Path(__file__).resolve().parents[1]

# Set before numba loads. Checked kernels get their own cache, so that users keep the fast ones.
os.environ.setdefault("NUMBA_BOUNDSCHECK", "1")
os.environ.setdefault("NUMBA_CACHE_DIR", str(ROOT / "build" / "numba-checked"))
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["WANDB_MODE"] = "offline"

gc.set_threshold(50_000)  # each full collection walks all of torch

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def configs_parsed_once():
    """Hydra parses every config file again for each job, a quarter of the applications' time."""
    load = OmegaConf.load

    @cache
    def parsed(text):
        return pickle.dumps(load(io.StringIO(text)))

    def load_copy(source):
        is_open = isinstance(source, io.TextIOBase)
        return pickle.loads(parsed(source.read())) if is_open else load(source)

    with mock.patch.object(OmegaConf, "load", load_copy):
        yield


@pytest.fixture(scope="session")
def shared_data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the third-party test data in ../shared/data")
    return folder
