"""A wide model's recipe, from searches on narrow ones. The wide one is never trained."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

from lrbench_tune.errors import InputError
from lrbench_tune.planning.plan import Plan, recording
from lrbench_tune.planning.scaling import USUAL_SLOPE, at_peak, line_through
from lrbench_tune.planning.search.levers import chosen_levers
from lrbench_tune.planning.side_by_side import side_by_side
from lrbench_tune.planning.workload import Workload, as_workload
from lrbench_tune.policies import Recipe, parse_recipe
from lrbench_tune.policies.modern import WSD
from lrbench_tune.policies.optimizers import kind_of
from lrbench_tune.results.findings import Findings, Prediction, Scaling, Width
from lrbench_tune.results.profile import ScriptProfile, TaskProfile
from lrbench_tune.results.record import Record
from lrbench_tune.results.result import Result
from lrbench_tune.results.scoring import in_terms_of
from lrbench_tune.scripts.script import Script
from lrbench_tune.tuning.several import Several
from lrbench_tune.workflows.search_plan import Search
from lrbench_tune.workflows.settings import OverSettings
from lrbench_tune.workflows.starting import start
from lrbench_tune.workflows.workflow import Baseline, Options, Workflow, policy_text

_USUAL_BUDGET = 0.1  # of a run of the widest
_LEAST_FOR_FULL_RUNS, _MOST_RUNS = 4, 5.9  # of each narrow one; more would go to further seeds
_MOST_ABOVE_YOURS = 8  # the factor on the user's rate at which the narrowest's climb may begin


def scale(
    tasks: Mapping[int, Workload],
    budget: float | None,
    baseline: Baseline,
    seed: int,
    vary: str | Iterable[str],
    options: Options,
    trains: bool = False,
) -> Result:
    """`tasks` are one model by its width. With `trains`, the result is that of `train`, before its full run."""
    if len(tasks) < 2 or not all(isinstance(width, Integral) and width > 0 for width in tasks):
        raise InputError(
            "Give two widths or more as whole numbers, as in {64: narrow, 512: wide} or --scale width=64,512. To "
            "rank named settings, use compare."
        )
    members = {_name(width): as_workload(tasks[width]) for width in sorted(tasks)}
    *narrow, widest = members.values()
    levers, widths = chosen_levers(vary), sorted(map(int, tasks))

    def request(first: TaskProfile) -> Workflow:
        profiles = [first, *(each.examine(0) for each in narrow[1:])]
        return Scale(
            task=first,
            profiles={_name(width): each.to_dict() for width, each in zip(widths, profiles, strict=False)},
            widths=widths,
            costs=[_cost(each, widest, width / widths[-1]) for width, each in zip(widths, narrow, strict=False)],
            widest=_own_fields(widest),
            budget=_USUAL_BUDGET if budget is None else budget,
            baseline=policy_text(baseline, first),
            seed=seed,
            vary=levers,
            trains=trains,
        )

    return start(Several(members, unnamed=_name(widths[-1])), request, options)


def _name(width: int) -> str:
    return f"width {width}"


def _cost(narrow: Workload, widest: Workload, share_of_width: float) -> float:
    """Of an update, over one of the widest's."""
    ours, theirs = (getattr(each, "parameter_count", None) for each in (narrow, widest))
    return float(ours / theirs) if ours and theirs else share_of_width**2


def _own_fields(widest: Workload) -> dict[str, Any]:
    """Those of its profile that need no training. It shares the rest with the next widest."""
    if isinstance(widest, Script):
        known = vars(widest.examine())
        names = ("name", "dataset", "model", "settings", "command", "directory", "steps", "epochs")
        return {name: known[name] for name in names if known[name]} | {"parameters": None}
    fields = {"name": getattr(widest, "name", None), "steps": getattr(widest, "steps", None)}
    return {name: value for name, value in fields.items() if value} | {
        "parameters": getattr(widest, "parameter_count", None)
    }


@dataclass(frozen=True, kw_only=True)
class Scale(OverSettings, name="scale"):
    """Each narrow width gets the same number of its own runs, and begins where the one before it leads."""

    widths: list[int]  # in rising order, the widest included
    costs: list[float]  # of each narrow one's update
    widest: Mapping[str, Any]
    trains: bool = False

    @property
    def goes_on_by_itself(self) -> bool:
        return self.trains

    @property
    def most_steps(self) -> int:
        lengths = [each.steps for each in self._tasks.values()]
        return math.floor(self._runs_for_each * sum(lengths)) if all(lengths) else 0

    @property
    def _runs_for_each(self) -> float:
        wide = self.widest.get("steps")
        lengths = (each.steps / wide if wide and each.steps else 1 for each in self._tasks.values())
        return min(_MOST_RUNS, self.budget / sum(map(math.prod, zip(self.costs, lengths, strict=True))))

    def plan(self) -> Plan[Findings]:
        measured: list[Width] = []
        notes: list[str] = []
        for width, cost in zip(self.widths, self.costs, strict=False):
            records: list[Record] = []
            plan = side_by_side({_name(width): self._search(width, measured[-1] if measured else None)})
            (findings,) = (yield from recording(plan, records)).values()
            measured.append(self._measured(width, cost, findings, records))
            notes += [f"At width {width}, the {findings.open_side} rate tried did best."] if findings.open_side else []
        prediction, slope = self._predicted(measured)
        return Findings(
            notes=tuple(notes), prediction=prediction, scaling=Scaling(tuple(measured), self.widths[-1], slope)
        )

    def result(self, **fields: Any) -> Result:
        records = tuple(in_terms_of(self.task_of(record.setting), record) for record in fields["records"])
        yours = parse_recipe(self.baseline).policy if self.baseline else None
        own: dict[str, Any] = {"task": self._widest_task, "records": records, "baseline_policy": yours}
        return replace(Result(**fields | own), workflow="train" if self.trains else self.name)

    @property
    def _widest_task(self) -> TaskProfile:
        nearest = self._tasks[_name(self.widths[-2])]
        task = TaskProfile.from_dict(nearest.to_dict() | dict(self.widest))
        if not isinstance(task, ScriptProfile) or not task.facts:
            return task
        layout = task.facts.layout.stretched(task.steps / nearest.steps)
        return replace(task, facts=replace(task.facts, layout=layout, movements=(), is_whole_run=False))

    def _search(self, width: int, narrower: Width | None) -> Plan[Findings]:
        name, runs = _name(width), self._runs_for_each
        predicts = runs < _LEAST_FOR_FULL_RUNS
        search = Search(
            task=self._tasks[name], budget=runs, predicts=predicts, seed=self.seed, vary=self.vary, must_choose=True
        )
        if search.needs_facts:
            search = yield from search.with_facts()
        self._tasks[name] = task = search.task
        if task.takes_only_own:
            raise InputError("No schedule can be laid over this script, so none can be carried to another width.")
        yours = parse_recipe(self.baseline).policy.peak if self.baseline else task.own_rate
        near = None
        if narrower and narrower.recipe:
            found = parse_recipe(narrower.recipe)
            near = at_peak(found, found.policy.peak * (width / narrower.width) ** USUAL_SLOPE)
        elif yours:
            near = Recipe(WSD(yours * min(_MOST_ABOVE_YOURS, self.widths[-1] / width)))
        return (yield from replace(search, near=str(near) if near else None).suited(None).plan())

    def _measured(self, width: int, cost: float, findings: Findings, records: list[Record]) -> Width:
        task, prediction = self._tasks[_name(width)], findings.prediction
        found = Width(_name(width), width, cost, task)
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
