import gc
import os
import uuid
from contextlib import ExitStack, chdir
from functools import lru_cache

import psycopg
import pytest
import torch
from hypothesis import settings

import lrbench_tune as lt

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")
torch.set_num_threads(1)  # as in a worker, so that results can be compared exactly
os.environ["RAY_ADDRESS"] = "local"  # or a command would join a cluster of yours, or of another test


def pytest_collection_finish():
    gc.freeze()  # or every search for garbage would go through all the frameworks that the tests import


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LRBENCH_TUNE_DB", str(tmp_path / "policies.db"))


@pytest.fixture(scope="session")
def start_ray(request):
    """A Ray lasts until a test asks for one of another size."""
    with ExitStack() as running:

        @lru_cache(maxsize=1)
        def start(cpus):
            running.close()
            with chdir(request.config.rootpath):  # where the workers find the tests' modules
                running.enter_context(lt.local_ray(num_cpus=cpus, log_to_driver=False))

        yield start


@pytest.fixture
def one_worker(start_ray):
    """Each workflow's workers import torch and Tune anew, which takes far longer than a toy's trials."""
    start_ray(1)


@pytest.fixture
def two_workers(start_ray):
    start_ray(2)


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request, tmp_path):
    """The URL of a new, empty database on each back end."""
    if request.param == "sqlite":
        yield str(tmp_path / "new folder" / "test.db")
        return
    if not (server := os.environ.get("LRBENCH_TUNE_TEST_POSTGRES")):
        pytest.skip("LRBENCH_TUNE_TEST_POSTGRES names no server")
    name = f"test_{uuid.uuid4().hex}"
    with psycopg.connect(server, autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
        yield f"{server.rpartition('/')[0]}/{name}"
        connection.execute(f"DROP DATABASE {name} WITH (FORCE)")
