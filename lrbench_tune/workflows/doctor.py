"""Finding out in a minute whether each node can train, on each of its devices."""

import platform
import tempfile
import uuid
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from lrbench_tune.errors import describe
from lrbench_tune.results.folder import RunFolder
from lrbench_tune.tuning.cluster import connected
from lrbench_tune.tuning.nodes import Node, ask, live_nodes, node_name

_PACKAGES = ("lrbench-tune", "torch", "ray", "numpy")
_SHARE_IT = "Point --out at a folder that every node mounts and may write to, or at a URI such as s3://bucket/run."


class Check(NamedTuple):
    """The outcome of one of `doctor`'s checks on one node. `remedy` is None if it passed."""

    node: str
    subject: str
    outcome: str
    remedy: str | None = None


def doctor(*, address: str | None = None, out: str | Path | None = None, verbose: bool = False) -> list[Check]:
    """On every node: compare versions, train a few steps on each device, and resume from a checkpoint in `out`.

    Args:
        out: Where runs will be kept; by default, runs/. What is written there is removed again.
    """
    folder = RunFolder(RunFolder(out or "runs").locate(f"doctor-{uuid.uuid4().hex[:8]}"))
    folder.check_unused()
    folder.write("marker", b"")
    try:
        with connected(address, verbose):
            nodes = [node for node in live_nodes() if node["Resources"].get("CPU")]
            reports = ask(nodes, _examine_node, folder.location)
    finally:
        folder.remove("")
    return [check for node, report in zip(nodes, reports, strict=True) for check in _checks_from_report(node, report)]


def _versions() -> dict[str, str]:
    return {"Python": platform.python_version().rpartition(".")[0]} | {name: version(name) for name in _PACKAGES}


def _examine_node(location: str) -> tuple[dict[str, str], dict[str, str | None], str | None, str | None]:
    """Return this node's versions, any error by device and precision, any folder error, and why it has no GPU."""
    from lrbench_tune.training import checkup

    try:
        folder, folder_error = RunFolder(location), None
        if not folder.exists("marker"):
            raise FileNotFoundError("the driver's files are not there")
        folder.write(f"{uuid.uuid4().hex}", b"")
    except (OSError, ValueError) as error:
        folder_error = describe(error)
    with tempfile.TemporaryDirectory() as spare:
        errors = checkup.try_devices(RunFolder(spare) if folder_error else folder)
    return _versions(), errors, folder_error, checkup.why_no_gpu()


def _checks_from_report(node: Node, report: object) -> list[Check]:
    name = node_name(node)
    if not isinstance(report, tuple):
        cause = describe(report) if isinstance(report, BaseException) else str(report)
        return [Check(name, "worker", cause, "Install the driver's lrbench-tune and torch on this node.")]
    versions, errors, folder_error, why_no_gpu = report
    ours = _versions()
    differing = {
        key: value for key, value in versions.items() if value.partition("+")[0] != ours[key].partition("+")[0]
    }
    listed = ", ".join(f"{key} {value}" for key, value in (differing or versions).items())
    needed = ", ".join(f"{key} {ours[key]}" for key in differing)
    checks = [
        Check(name, "versions", listed, f"Install the driver's: {needed}." if differing else None),
        Check(name, "run folder", folder_error or "shared and writable", folder_error and _SHARE_IT),
    ]
    for subject, error in errors.items():
        remedy = "Use another --precision." if "16" in subject else "Check this node's torch against its driver."
        checks.append(Check(name, subject, error or "trains, and resumes from a checkpoint", error and remedy))
    if why_no_gpu and (count := node["Resources"].get("GPU")):
        remedy = "Install a torch built for this GPU and its driver, or pass --gpus-per-trial 0."
        checks.append(Check(name, "GPU", f"Ray counts {count:g}, but {why_no_gpu}", remedy))
    return checks
