"""Each test fails if Ray changes a private name that ray_internals relies on. The real effects are tested
with the workflows: test_privacy for the first two, and test_search for idle actors."""

import inspect

from ray._private import node, services, worker
from ray.tune.execution.tune_controller import TuneController

from lrbench_tune.tuning import ray_internals


def test_loopback_start():
    assert "ray_constants.ENABLE_RAY_CLUSTER" in inspect.getsource(services.get_node_ip_address)
    assert "self.start_api_server(" in inspect.getsource(node.Node.start_head_processes)


def test_unnamed_job():
    assert "entrypoint=ray._private.utils.get_entrypoint_name()" in inspect.getsource(worker.init)


def test_without_obituaries():
    assert "print_to_stdstream(" in inspect.getsource(worker.listen_error_messages)


def test_last_started_address(tmp_path, monkeypatch):
    monkeypatch.setenv("RAY_TMPDIR", str(tmp_path))
    assert ray_internals.last_started_address() is None
    (tmp_path / "ray").mkdir()
    (tmp_path / "ray/ray_current_cluster").write_text("127.0.0.1:1")
    assert ray_internals.last_started_address() == "127.0.0.1:1"


def test_keep_idle_actors():
    assert "self._actor_cache.increase_max(trial.placement_group_factory)" in inspect.getsource(TuneController)
