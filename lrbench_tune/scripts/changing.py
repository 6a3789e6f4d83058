"""Changing a running script's policy on a plateau, on all its ranks at the same update."""

import fcntl
import math
import sys
from dataclasses import replace
from pathlib import Path

from lrbench_tune.errors import InputError
from lrbench_tune.metrics import Metric
from lrbench_tune.policies import Plateau
from lrbench_tune.policies.plateau import PlateauTracker
from lrbench_tune.scripts.course import Course
from lrbench_tune.scripts.hook._lrbench_table import FURTHEST, RATES

_USUAL_MONITOR = Plateau.monitor


class PolicyChanger:
    """`course` has the composite that has been followed so far."""

    def __init__(self, folder: Path, course: Course, rule: Plateau) -> None:
        if course.recipe is None or course.factor is not None:
            raise InputError(
                "A plateau rule changes between schedules, and OWN is none. Give one, such as FIX(k=0.01)."
            )
        self.course, self._folder, self._rule = course, folder, rule
        self._tracker = PlateauTracker(rule, course.steps, course.recipe.policy)
        (folder / FURTHEST).write_bytes(bytes(8))

    def observe(self, metric: Metric, value: float) -> None:
        """The script has gone on since that evaluation, so a change holds from the first rate that no rank has had."""
        if self._rule.monitor not in (metric.name, _USUAL_MONITOR):
            raise InputError(
                f"A script's plateau rule watches its metric: give monitor={metric.name!r}, or leave it out."
            )
        assert self.course.recipe
        self._tracker.rule = replace(self._rule, monitor=metric.name, mode=metric.mode)
        with (self._folder / FURTHEST).open("rb") as furthest:
            fcntl.flock(furthest, fcntl.LOCK_EX)
            handed_out = int.from_bytes(furthest.read(), sys.byteorder)
            self._tracker.observe(math.ceil(handed_out * self.course.steps / len(self.course.table)), value)
            if self._tracker.policy != self.course.recipe.policy:
                self.course = replace(self.course, recipe=replace(self.course.recipe, policy=self._tracker.policy))
                with (self._folder / RATES).open("r+b") as rates:
                    rates.write(self.course.table.tobytes())
