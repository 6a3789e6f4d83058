"""Defines the settings that launch/injection.py writes to `settings.json`, and that the hook reads there.

The hook imports this only for type checking, and by a relative import, since mypy cannot follow its top-level ones.
"""

from __future__ import annotations

from typing import Any, TypedDict


class Settings(TypedDict):
    """Tells the hook what to set and what to record in one run."""

    # The recipe. Its rates are in a file of their own: see _lrbench_table.py.
    factor: float | None  # multiplies the script's own rates; None if a policy takes their place
    groups: dict[str, dict[str, Any]]  # the fields of each known parameter group's GroupPlan, by the group's name
    optimizer: dict[str, Any] | None  # the fields of a Blueprint; None keeps the script's own optimizer
    is_live: bool  # whether the rates may be rewritten while the script runs
    run: str  # names this run, since a checkpoint's counts of updates hold only for the run that saved it

    # Seeds
    seed: int | None  # for Python, NumPy and torch, before the script starts; None leaves them unseeded
    further_seed: int  # any but 0 varies the initial weights and the data's order, whatever seeds the script sets

    # What to record
    describes: bool  # whether to describe the script's optimizers and its model, which is slow
    counts_updates: bool  # whether to count the run's length, in its first updates
    reads_loss: bool  # whether to record the training loss of each update
    log: str | None  # the file that holds the script's output; None if no scores are to be read
    host: str  # the host that started the script; each other one writes a trace of its own

    # Isolating a trial. Under `apply`, `root` and `home` are None, and none of these has an effect.
    root: str | None  # the trial's private folder, which stands for the file system's root
    home: str | None  # the user's own working folder
    shared: list[str]  # prefixes of the paths outside `root` to which the script may write without a warning
    gpus: dict[str, str]  # the trial's own GPUs, by the environment variable that lists them
    uploads: bool  # whether the script may log to W&B and MLflow, and push to the Hugging Face Hub
