"""Each test fails if Ray changes a private name that ray_internals relies on. The real effects are tested
with the workflows: test_privacy for the first two, test_search for idle actors, and test_documented_cluster for
the head's objections."""

import inspect
from importlib.metadata import requires

import pytest
import ray
from ray import tune
from ray._private import node, services, worker
from ray.train._internal.storage import StorageContext
from ray.tune.execution.tune_controller import TuneController

from lrbench_tune import InputError
from lrbench_tune.tuning import ray_internals


def test_loopback_start():
    assert "ray_constants.ENABLE_RAY_CLUSTER" in inspect.getsource(services.get_node_ip_address)
    assert "self.start_api_server(" in inspect.getsource(node.Node.start_head_processes)


def test_at_address():
    assert 'kwargs.pop("_node_ip_address"' in inspect.getsource(worker.init)


def test_plain_job():
    assert "if ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV" in inspect.getsource(worker)
    assert "entrypoint=ray._private.utils.get_entrypoint_name()" in inspect.getsource(worker.init)


def test_without_worker_death_logs():
    assert "print_to_stdstream(" in inspect.getsource(worker.listen_error_messages)


def test_without_counting_callbacks():
    assert "air_usage.tag_callbacks(" in inspect.getsource(tune.run)


def test_last_started_address(tmp_path, monkeypatch):
    monkeypatch.setenv("RAY_TMPDIR", str(tmp_path))
    assert ray_internals.last_started_address() is None
    (tmp_path / "ray").mkdir()
    (tmp_path / "ray/ray_current_cluster").write_text("127.0.0.1:1")
    assert ray_internals.last_started_address() == "127.0.0.1:1"


def test_keep_idle_actors():
    assert "self._actor_cache.increase_max(trial.placement_group_factory)" in inspect.getsource(TuneController)


def test_trial_folder():
    assert "self._storage = " in inspect.getsource(tune.Trainable)
    assert hasattr(StorageContext, "trial_fs_path")


def test_is_client():
    assert ray_internals.is_client() is False


def test_a_missing_name_is_explained(monkeypatch):
    monkeypatch.delattr(node.Node, "start_api_server")
    with (
        pytest.raises(InputError, match=r"has no node.Node.start_api_server.*pip install"),
        ray_internals.loopback_start(),
    ):
        pass


def test_the_installed_ray_is_the_one_that_setup_allows():
    assert ray.__version__.startswith(f"{ray_internals.TESTED_RAY}.")
    assert any(
        f">={ray_internals.TESTED_RAY}.0" in each and "<" in each
        for each in requires("lrbench-tune")
        if "ray[tune]" in each
    )
