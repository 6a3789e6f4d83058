"""Every use of a name that Ray does not make public. tests/tuning/test_ray_internals.py guards each."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any
from unittest.mock import patch

from ray._private import node, ray_constants, services, utils, worker


@contextmanager
def loopback_start() -> Iterator[None]:
    """While inside, a new Ray binds to loopback and leaves out the process that calls cloud metadata.

    Ray reads its own switch for the first at import, and has none for the second.
    """
    with (
        patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False),
        patch.object(node.Node, "start_api_server", lambda *args, **kwargs: None),
    ):
        yield


def unnamed_job() -> AbstractContextManager[Any]:
    """Ray records the driver's command line in its logs and dashboard, and --db may hold a password."""
    return patch.object(utils, "get_entrypoint_name", lambda: "lrbench-tune")


def without_obituaries() -> AbstractContextManager[Any]:
    """Ray prints a paragraph on each worker that dies, even with log_to_driver=False."""
    return patch.object(worker, "print_to_stdstream", lambda *args, **kwargs: None)


def last_started_address() -> str | None:
    """Where `ray start` last put a cluster on this machine. It may have died since."""
    return services.find_bootstrap_address(None)


def keep_idle_actors(controller: Any, trial: Any, count: int) -> None:
    """Tune keeps one idle actor and ends the rest, so each wait between rungs would cost a fresh start."""
    controller._tune_controller._actor_cache.increase_max(trial.placement_group_factory, by=count)
