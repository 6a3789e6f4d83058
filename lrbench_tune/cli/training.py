"""The commands that train."""

from typing import Annotated

from typer import Argument, Option

import lrbench_tune as lt
from lrbench_tune.cli.options import (
    Baseline,
    Json,
    Optimizers,
    Out,
    PlacementOptions,
    Seed,
    TaskOptions,
    conclude,
    grouped,
)
from lrbench_tune.results.result import Result
from lrbench_tune.workflows.catalog import SPACES, installed, load_space

Space = Annotated[str | None, Option(metavar="NAME", help=f"A named space: {', '.join(installed(SPACES))}.")]


@grouped
def search(
    source: TaskOptions,
    *,
    budget: Annotated[float, Option(metavar="RUNS", help="In full runs. It covers every step trained.")] = 6,
    baseline: Baseline = None,
    space: Space = None,
    optimizers: Optimizers = None,
    seed: Seed = 0,
    out: Out = None,
    as_json: Json = False,
    placement: PlacementOptions,
) -> None:
    """Find the best policy for a task, for the price of a few training runs."""
    present = None if baseline is None else lt.parse_policy(baseline)

    def workflow() -> Result:
        chosen = load_space(space) if space else None
        task, several = _with_optimizers(source, optimizers)
        return lt.search(
            task,
            budget=budget,
            baseline=present,
            space=chosen,
            optimizers=several,
            seed=seed,
            out=out,
            **vars(placement),
        )

    conclude(workflow, as_json)


@grouped
def run(
    source: TaskOptions,
    *,
    policies: Annotated[list[str] | None, Argument(metavar="POLICY...", help='Such as "FIX(k=0.01)".')] = None,
    baseline: Baseline = None,
    target: Annotated[
        float | None, Option(metavar="X", help="Also report the steps to this value of the metric.")
    ] = None,
    repeats: Annotated[int, Option(min=1, metavar="N", help="Seeds for each policy.")] = 1,
    optimizers: Optimizers = None,
    seed: Seed = 0,
    out: Out = None,
    as_json: Json = False,
    placement: PlacementOptions,
) -> None:
    """Train and rank exactly these policies."""
    parsed = [lt.parse_policy(text) for text in policies or ()]
    present = None if baseline is None else lt.parse_policy(baseline)
    if not parsed:
        raise lt.InputError('There is no policy to run. Give at least one, such as "FIX(k=0.01)".')

    def workflow() -> Result:
        task, several = _with_optimizers(source, optimizers)
        return lt.run(
            task,
            parsed,
            baseline=present,
            target=target,
            repeats=repeats,
            optimizers=several,
            seed=seed,
            out=out,
            **vars(placement),
        )

    conclude(workflow, as_json)


def _with_optimizers(source: TaskOptions, names: list[str] | None) -> tuple["lt.Task", list[str] | None]:
    """One name replaces the task's optimizer, for the baseline too. Several are compared."""
    return (source.load(names[0]), None) if names and len(names) == 1 else (source.load(), names)
