"""Builds the environment in which a script's Python loads the hook, and writes the settings that it finds there."""

import json
import os
import shlex
import shutil
import sys
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Self

from lrbench_tune.reported import OUTPUT, TRIAL_VARIABLE
from lrbench_tune.scripts.hook._lrbench_asking import ANSWERS
from lrbench_tune.scripts.hook._lrbench_settings import Settings
from lrbench_tune.scripts.hook._lrbench_table import RATES
from lrbench_tune.scripts.launch.command import mentions
from lrbench_tune.scripts.launch.workspace import Workspace
from lrbench_tune.scripts.rates.rate_table import RateTable

_HOOK = str(Path(__file__).parents[1] / "hook")
_LAUNCHERS = ("python", "python3", "torchrun", "accelerate")
_REMOVERS = ("rm", "mv")
_GPU_VARIABLES = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")
_ROWS, _COLUMNS = 40, 120
_SHIM = """#!/bin/sh
PATH=$(printf %s "$PATH" | tr : '\\n' | grep -vxF {shims} | paste -sd: -)
{launch} "$@"
"""


@dataclass(frozen=True, kw_only=True)
class HookSettings:
    """Holds the settings that a caller chooses. `Settings`, in hook/_lrbench_settings.py, explains them."""

    run: str = "apply"
    seed: int | None = None
    further_seed: int = 0
    describes: bool = False
    counts_updates: bool = False
    reads_loss: bool = False
    uploads: bool = True
    is_live: bool = False
    reads_scores: bool = False  # whether to give the hook a `log` under `apply`; a trial always has one

    def seeded(self, seed: int, command: Sequence[str]) -> Self:
        """Return these settings for a seed. A command with a {seed} placeholder decides itself what that varies."""
        return replace(self, seed=seed) if mentions(command, "seed") else replace(self, seed=0, further_seed=seed)


def hooked_environment(
    environment: Mapping[str, str],
    folder: Path,
    rate_table: RateTable,
    settings: HookSettings,
    workspace: Workspace | None = None,
) -> dict[str, str]:
    """Write the hook's settings and rates to `folder`, and return the environment to start the script in.

    With a `workspace`, the hook also protects the user's files and looks for scores.
    """
    optimizer = rate_table.recipe.optimizer_spec if rate_table.recipe else None
    (folder / RATES).write_bytes(rate_table.table.tobytes())
    (folder / ANSWERS).touch()
    content = Settings(
        factor=rate_table.factor,
        groups={name: asdict(plan) for name, plan in rate_table.plans.items()},
        optimizer=optimizer.blueprint() if optimizer else None,
        is_live=settings.is_live,
        run=settings.run,
        seed=settings.seed,
        further_seed=settings.further_seed,
        describes=settings.describes,
        counts_updates=settings.counts_updates,
        reads_loss=settings.reads_loss,
        log=str(folder / OUTPUT) if workspace or settings.reads_scores else None,
        host=os.uname().nodename,
        root=str(workspace.root) if workspace else None,
        home=str(workspace.home) if workspace else None,
        shared=_shared(environment, folder),
        gpus={name: environment[name] for name in _GPU_VARIABLES if name in environment},
        uploads=settings.uploads,
    )
    (folder / "settings.json").write_text(json.dumps(content))
    path = environment.get("PATH", os.defpath)
    return {
        **(_defaults_for_a_trial(workspace.home) if workspace else {}),
        **environment,
        TRIAL_VARIABLE: str(folder),
        "PYTHONPATH": os.pathsep.join(filter(None, (_HOOK, environment.get("PYTHONPATH")))),
        "PATH": os.pathsep.join((str(_write_shims(folder / "bin", path, workspace)), path)),
    }


def _defaults_for_a_trial(home: Path) -> dict[str, str]:
    """Return variables that fix the terminal's size, and that name the user's project for uv.

    uv would else take the trial's folder for the project, and point the user's editable install at it.
    """
    projects = [folder for folder in (home, *home.parents) if (folder / "pyproject.toml").is_file()]
    terminal = {"TERM": "dumb", "LINES": str(_ROWS), "COLUMNS": str(_COLUMNS)}
    return terminal | ({"UV_PROJECT": str(projects[0])} if projects else {})


def _write_shims(shims: Path, path: str, workspace: Workspace | None) -> Path:
    """Write wrappers of common programs. Shell scripts often set PYTHONPATH anew, so launchers' put the hook back."""
    hooked = f"PYTHONPATH={shlex.quote(_HOOK)}${{PYTHONPATH:+:$PYTHONPATH}} exec"
    launches = {name: f"{hooked} {name}" for name in _LAUNCHERS}
    if workspace:
        for name in _REMOVERS:  # or a shell would remove the user's files through a link
            launches[name] = shlex.join(
                ["exec", sys.executable, "-IS", f"{_HOOK}/_lrbench_files.py", str(workspace.root), name]
            )
        launches["stty"] = f'[ "$1" = size ] && echo {_ROWS} {_COLUMNS} && exit\nexec stty'
        # Poetry names an environment after its project's path, and would make an empty one for the trial's.
        at_home = f"cd {shlex.quote(str(workspace.home))} && env -u {TRIAL_VARIABLE} poetry env info --path"
        launches["poetry"] = f'found=$({at_home}) && export VIRTUAL_ENV="$found" PATH="$found/bin:$PATH"\nexec poetry'
    shims.mkdir()
    for name, launch in launches.items():
        if shutil.which(name, path=path):
            (shims / name).write_text(_SHIM.format(shims=shlex.quote(str(shims)), launch=launch))
            (shims / name).chmod(0o700)
    return shims


def _shared(environment: Mapping[str, str], folder: Path) -> list[str]:
    """Return the prefixes of paths where writing is nothing to warn of: devices, caches and temporary files."""
    caches = map(os.path.realpath, filter(None, map(environment.get, ("XDG_CACHE_HOME", "HF_HOME", "TORCH_HOME"))))
    temporary = (f"{Path(tempfile.gettempdir()).resolve()}/{prefix}" for prefix in ("tmp", "torch", "pymp"))
    return ["/dev/", "/proc/", f"{Path.home().resolve()}/.", str(folder), *temporary, *caches]
