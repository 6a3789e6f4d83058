"""Changes a running script's policy on a plateau, on all its ranks at the same update."""

import fcntl
import math
import sys
from dataclasses import replace
from pathlib import Path

from lrbench_tune.errors import InputError
from lrbench_tune.metrics import Metric
from lrbench_tune.policies import Plateau
from lrbench_tune.policies.plateau import PlateauTracker
from lrbench_tune.scripts.hook._lrbench_table import FURTHEST, RATES
from lrbench_tune.scripts.rates.rate_table import RateTable

_USUAL_MONITOR = Plateau.monitor


class PolicyChanger:
    """Applies a plateau rule by rewriting the hook's rates. `rate_table` has the composite policy so far."""

    def __init__(self, folder: Path, rate_table: RateTable, rule: Plateau) -> None:
        if rate_table.recipe is None or rate_table.factor is not None:
            raise InputError(
                "A plateau rule changes between schedules, and OWN is none. Give one, such as FIX(k=0.01)."
            )
        self.rate_table, self._folder, self._rule = rate_table, folder, rule
        self._tracker = PlateauTracker(rule, rate_table.steps, rate_table.recipe.policy)
        (folder / FURTHEST).write_bytes(bytes(8))

    def observe(self, metric: Metric, value: float) -> None:
        """Take in an evaluation. The script has gone on since, so a change begins at the first rate not yet used."""
        if self._rule.monitor not in (metric.name, _USUAL_MONITOR):
            raise InputError(
                f"A script's plateau rule watches its metric: give monitor={metric.name!r}, or leave it out."
            )
        assert self.rate_table.recipe
        self._tracker.rule = replace(self._rule, monitor=metric.name, mode=metric.mode)
        with (self._folder / FURTHEST).open("rb") as furthest:
            fcntl.flock(furthest, fcntl.LOCK_EX)
            handed_out = int.from_bytes(furthest.read(), sys.byteorder)
            self._tracker.observe(math.ceil(handed_out * self.rate_table.steps / len(self.rate_table.table)), value)
            if self._tracker.policy != self.rate_table.recipe.policy:
                self.rate_table = replace(
                    self.rate_table, recipe=replace(self.rate_table.recipe, policy=self._tracker.policy)
                )
                with (self._folder / RATES).open("r+b") as rates:
                    rates.write(self.rate_table.table.tobytes())
