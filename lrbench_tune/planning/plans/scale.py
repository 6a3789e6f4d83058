"""What a search over widths trains, and how it extrapolates to the widest."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from lrbench_tune.errors import InputError
from lrbench_tune.planning.plan import Plan, recording
from lrbench_tune.planning.plans.over_settings import OverSettings
from lrbench_tune.planning.plans.search import Search
from lrbench_tune.planning.scaling import USUAL_SLOPE, at_peak, line_through
from lrbench_tune.planning.side_by_side import side_by_side
from lrbench_tune.policies import Recipe, parse_recipe
from lrbench_tune.policies.modern import WSD
from lrbench_tune.policies.optimizers import kind_of
from lrbench_tune.results.findings import Findings, Prediction, Scaling, Width
from lrbench_tune.results.profile import ScriptProfile, TaskProfile
from lrbench_tune.results.record import Record
from lrbench_tune.results.remarks import NoWidthInFull, OpenWidth, Remark, WidthsLeftOut
from lrbench_tune.results.result import Result
from lrbench_tune.results.scoring import in_terms_of

_LEAST_FOR_FULL_RUNS, _MOST_RUNS = 4, 5.9  # of each narrow one; more would go to further seeds
_MOST_ABOVE_YOURS = 8  # the factor on the user's rate at which the narrowest's climb may begin


@dataclass(frozen=True, kw_only=True)
class Scale(OverSettings):
    """Each narrow width gets the same number of its own runs, and begins where the one before it leads."""

    name = "scale"
    widths: list[int]  # in rising order, the widest included
    costs: list[float]  # of each narrow one's update
    widest: Mapping[str, Any]
    trains: bool = False
    left_out: Sequence[int] = ()  # narrow widths, for want of budget
    budget_for_all: float = 0  # which would pay for full runs at those too

    def in_full_where_possible(self) -> Self:
        """Leave out the wider of the narrow widths, if that pays for full runs at the others.

        Narrow models learn slowly, so their miniatures can miss a full run's best peak by a factor of four.
        """
        costs = list(itertools.accumulate(self._costs_of_a_run))
        count = sum(_LEAST_FOR_FULL_RUNS * cost <= self.budget for cost in costs)
        if self.predicts or not count:
            return self
        return replace(
            self,
            profiles=dict(list(self.profiles.items())[:count]),
            widths=[*self.widths[:count], self.widths[-1]],
            costs=self.costs[:count],
            left_out=self.widths[count:-1],
            budget_for_all=_enough_for_full_runs(costs[-1]),
        )

    @property
    def goes_on_by_itself(self) -> bool:
        return self.trains

    @property
    def most_steps(self) -> int:
        lengths = [each.steps for each in self.tasks.values()]
        return math.floor(self._runs_for_each * sum(lengths)) if all(lengths) else 0

    @property
    def _runs_for_each(self) -> float:
        return min(_MOST_RUNS, self.budget / sum(self._costs_of_a_run))

    @property
    def _costs_of_a_run(self) -> list[float]:
        """For each narrow width, in runs of the widest."""
        wide = self.widest.get("steps")
        lengths = (each.steps / wide if wide and each.steps else 1 for each in self.given.values())
        return [cost * length for cost, length in zip(self.costs, lengths, strict=True)]

    def plan(self) -> Plan[Findings]:
        searches = yield from self.searches()
        measured: list[Width] = []
        remarks: list[Remark] = []
        for width, cost in zip(self.widths, self.costs, strict=False):
            records: list[Record] = []
            name = setting_of(width)
            near = self._starting_point(width, measured[-1] if measured else None)
            plan = side_by_side({name: replace(searches[name], near=str(near) if near else None).plan()})
            (findings,) = (yield from recording(plan, records)).values()
            measured.append(self._measured(width, cost, findings, records))
            remarks += [OpenWidth(width, findings.open_side)] if findings.open_side else []
        if self.left_out:
            remarks.append(WidthsLeftOut(tuple(self.left_out), self.budget_for_all))
        if not self.predicts and self._runs_for_each < _LEAST_FOR_FULL_RUNS:
            remarks.append(NoWidthInFull(_enough_for_full_runs(self._costs_of_a_run[0])))
        prediction, slope = self._predicted(measured)
        return Findings(
            remarks=tuple(remarks), prediction=prediction, scaling=Scaling(tuple(measured), self.widths[-1], slope)
        )

    def result(self, **fields: Any) -> Result:
        records = tuple(in_terms_of(self.task_of(record.setting), record) for record in fields["records"])
        yours = parse_recipe(self.baseline).policy if self.baseline else None
        own: dict[str, Any] = {"task": self._widest_task, "records": records, "baseline_policy": yours}
        own["workflow"] = "train" if self.trains else self.name
        return Result(**fields | own)

    @property
    def _widest_task(self) -> TaskProfile:
        nearest = self.tasks[setting_of(self.widths[-2])]
        task = TaskProfile.from_dict(nearest.to_dict() | dict(self.widest))
        if not isinstance(task, ScriptProfile) or not task.facts:
            return task
        layout = task.facts.layout.stretched(task.steps / nearest.steps)
        return replace(task, facts=replace(task.facts, layout=layout, movements=(), is_whole_run=False))

    def _search_for(self, task: TaskProfile) -> Plan[Search]:
        runs = self._runs_for_each
        predicts = self.predicts or runs < _LEAST_FOR_FULL_RUNS
        search = Search(task=task, budget=runs, predicts=predicts, seed=self.seed, vary=self.vary, must_choose=True)
        if search.needs_facts:
            search = yield from search.with_facts()
        if search.task.takes_only_own:
            raise InputError("No schedule can be laid over this script, so none can be carried to another width.")
        return search.suited(None)

    def _starting_point(self, width: int, narrower: Width | None) -> Recipe | None:
        """Carry the next narrower width's recipe to this one, or else the user's rate for the widest."""
        if narrower and narrower.recipe:
            found = parse_recipe(narrower.recipe)
            return at_peak(found, found.policy.peak * (width / narrower.width) ** USUAL_SLOPE)
        yours = parse_recipe(self.baseline).policy.peak if self.baseline else self.task_of(setting_of(width)).own_rate
        return Recipe(WSD(yours * min(_MOST_ABOVE_YOURS, self.widths[-1] / width))) if yours else None

    def _measured(self, width: int, cost: float, findings: Findings, records: list[Record]) -> Width:
        task, prediction = self.tasks[setting_of(width)], findings.prediction
        found = Width(setting_of(width), width, cost, task)
        if prediction:
            has_recipe = prediction.has_signal
            return replace(found, recipe=prediction.recipe, measured=prediction.measured) if has_recipe else found
        tried = tuple(in_terms_of(task, record) for record in records if not record.observed)
        best = Result("search", task, task.metric, "", tried).best
        return replace(found, recipe=str(best.recipe), measured=best.records[0].key) if best else found

    def _predicted(self, measured: list[Width]) -> tuple[Prediction | None, float]:
        """The widest of them gives the optimizer and the shape. Those with the same optimizer give the line."""
        found = {each: parse_recipe(each.recipe) for each in measured if each.recipe}
        if not found:
            return None, USUAL_SLOPE
        nearest, recipe = list(found.items())[-1]
        kind = kind_of(recipe.optimizer or nearest.task.optimizer)
        alike = {w.width: r.policy.peak for w, r in found.items() if kind_of(r.optimizer or w.task.optimizer) == kind}
        line = line_through(alike, self.widths[-1])
        recipe = at_peak(recipe.rescaled(nearest.task.steps, self._widest_task.steps), line.peak)
        low, high = (float(f"{line.peak * 2 ** (side * line.octaves):.2g}") for side in (-1, 1))
        prediction = Prediction(str(recipe), low, high, nearest.task.steps, nearest.measured, self.baseline)
        return prediction, round(line.slope, 2)


def _enough_for_full_runs(cost_of_a_run: float) -> float:
    return math.ceil(100 * _LEAST_FOR_FULL_RUNS * cost_of_a_run + 1e-6) / 100


def setting_of(width: int) -> str:
    """Return the name with which that width's trials are marked."""
    return f"width {width}"
