"""What is stored of each run that `apply` or `train` makes with a run's winner."""

import csv
import io
import math
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from typing import Literal

from lrbench_tune.results.folder import FINAL_RUNS, RunFolder

Ending = Literal["running", "completed", "diverged", "interrupted", "failed"]
_MOST_ROWS, _MOST_GROUPS = 100_000, 16


def _new_name() -> str:
    return f"{datetime.now(UTC):%Y%m%d-%H%M%S-%f}-{uuid.uuid4().hex[:4]}"


@dataclass(frozen=True)
class FinalRun:
    """One training at full length, by `apply` or `train`.

    Attributes:
        recipe: What it was trained with. A script's own schedule is `OWN(x=1)`.
        steps: The length that the policy was laid over.
        status: "completed", "diverged", "failed", or "interrupted" by a signal. One that was killed stays "running".
        updates: Those that it made. A run that resumed from a checkpoint made fewer than `steps`.
        reached: The update of the policy at which it ended.
        began: In seconds since 1970.
        score: Its `metric`, with the line or key that is the `evidence`.
        exit_status: The script's.
        name: Of its files in the run folder's `trained/`.
    """

    recipe: str
    steps: int
    by: Literal["apply", "train"]
    seed: int = 0
    status: Ending = "running"
    updates: int = 0
    reached: int = 0
    began: float = 0.0
    seconds: float = 0.0
    metric: str = ""
    score: float | None = None
    evidence: str = ""
    exit_status: int = 0
    name: str = field(default_factory=_new_name)

    def save(self, folder: RunFolder) -> None:
        folder.write_json(f"{FINAL_RUNS}/{self.name}.json", asdict(self))

    def save_rates(self, folder: RunFolder, rates: Mapping[str, Mapping[int, float]]) -> None:
        """Write each parameter group's rate at each update to a CSV file. A very long run is thinned evenly."""
        groups: Sequence[str] = list(rates)[:_MOST_GROUPS]
        updates = sorted({update for group in groups for update in rates[group]})
        writer = csv.writer(text := io.StringIO())
        writer.writerow(["update", *groups])
        for update in updates[:: math.ceil(len(updates) / _MOST_ROWS) or 1]:
            writer.writerow([update, *(rates[group].get(update, "") for group in groups)])
        folder.write(f"{FINAL_RUNS}/{self.name}-rates.csv", text.getvalue().encode())


def final_runs_in(folder: RunFolder) -> list[FinalRun]:
    """Return the runs of `apply` and `train` that are stored in the folder, oldest first."""
    names = (name for name in folder.names(FINAL_RUNS) if name.endswith(".json"))
    return [FinalRun(**folder.read_json(f"{FINAL_RUNS}/{name}")) for name in names]
