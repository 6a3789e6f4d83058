"""Every use of a name that Ray does not make public. tests/tuning/test_ray_internals.py guards each."""

import functools
import importlib
import subprocess
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import ray

from lrbench_tune.errors import InputError
from lrbench_tune.tuning.overrides import attribute

TESTED_RAY = "2.61"
_PRIVATE = "ray._private"
_ASK_THE_HEAD = """
import sys, ray._raylet
try:
    ray._raylet.GcsClient(address=sys.argv[1]).internal_kv_exists(b"", None, timeout=5)
except Exception as error:
    sys.exit(f"{type(error).__name__}: {error}".replace("\\n", " "))
"""


@contextmanager
def loopback_start() -> Iterator[None]:
    """While inside, a new Ray binds to loopback and leaves out the process that calls cloud metadata.

    Ray reads its own switch for the first at import, and has none for the second.
    """
    with _replaced("ray_constants", "ENABLE_RAY_CLUSTER", False), without_api_server():
        yield


def without_api_server() -> AbstractContextManager[Any]:
    """Keep a new Ray from starting its API server, which calls cloud metadata."""
    return _replaced("node", "Node.start_api_server", _nothing)


def at_address(address: str) -> dict[str, Any]:
    """Return the option of `ray.init` that spares it asking for a route to a public DNS server."""
    return {"_node_ip_address": address}


@contextmanager
def plain_job() -> Iterator[None]:
    """Keep Ray from recording the driver's command line, and from building an environment under `uv run`.

    The command line would go into its logs and dashboard, and --db may hold a password. Under `uv run` it would also
    upload the working folder.
    """
    with (
        _replaced("utils", "get_entrypoint_name", lambda: "lrbench-tune"),
        _replaced("ray_constants", "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False),
    ):
        yield


def without_worker_death_logs() -> AbstractContextManager[Any]:
    """Silence the paragraph that Ray prints for each worker that dies, even with log_to_driver=False."""
    return _replaced("worker", "print_to_stdstream", _nothing)


def without_counting_callbacks() -> AbstractContextManager[Any]:
    """Keep Tune from importing W&B, MLflow and Comet, wherever they are installed, for its usage statistics."""
    return _replaced("usage", "tag_callbacks", _nothing, package="ray.air._internal")


def last_started_address() -> str | None:
    """Return the address at which `ray start` last put a cluster on this machine. It may have died since."""
    with _explained("services.find_bootstrap_address"):
        address: str | None = _private("services").find_bootstrap_address(None)
    return address


def connection_error(address: str, seconds: float) -> str | None:
    """Return why the head would refuse a driver, or None. `ray.init` takes minutes to say, uninterruptibly."""
    command = [sys.executable, "-P", "-c", _ASK_THE_HEAD, address]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=seconds)
    except subprocess.TimeoutExpired as error:
        return f"No answer. {(error.stderr or b'').decode(errors='replace')[-2000:]}"
    return (done.stderr.strip() or "No answer.") if done.returncode else None


def is_client() -> bool:
    """Return whether this process is connected by `ray.init("ray://...")`."""
    with _explained("client_mode_hook.client_mode_should_convert"):
        return bool(_private("client_mode_hook").client_mode_should_convert())


def keep_idle_actors(controller: Any, trial: Any, count: int) -> None:
    """Have Tune keep `count` more idle actors. It keeps only one, so each wait between rungs would cost a start."""
    with _explained("TuneController._actor_cache"):
        controller._tune_controller._actor_cache.increase_max(trial.placement_group_factory, by=count)


def trial_folder(trainable: Any) -> str:
    """Return the trial's folder under `storage_path`, if that is a disk. The public `logdir` is only temporary."""
    with _explained("Trainable._storage"):
        storage = trainable._storage
        return str(storage.trial_fs_path if storage.storage_filesystem.type_name == "local" else trainable.logdir)


def _replaced(module: str, dotted: str, value: object, package: str = _PRIVATE) -> AbstractContextManager[Any]:
    *parents, name = dotted.split(".")
    with _explained(f"{module}.{dotted}"):
        owner = functools.reduce(getattr, parents, _private(module, package))
        getattr(owner, name)
    return attribute(owner, name, value)


def _private(module: str, package: str = _PRIVATE) -> Any:
    return importlib.import_module(f"{package}.{module}")


def _nothing(*args: object, **kwargs: object) -> None:
    pass


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except (AttributeError, ImportError):
        raise InputError(
            f"Ray {ray.__version__} has no {name}, which lrbench-tune relies on. Install the version that it is "
            f'tested with: pip install "ray[tune]=={TESTED_RAY}.*"'
        ) from None
