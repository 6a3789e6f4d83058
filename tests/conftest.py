import os

import pytest
import torch
from hypothesis import settings

import lrbench_tune as lt

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")
torch.set_num_threads(1)  # as in a worker, so that results can be compared exactly
os.environ.pop("RAY_ADDRESS", None)


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def ray_session():
    with lt.local_ray(num_cpus=2, log_to_driver=False):
        yield
