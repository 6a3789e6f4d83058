"""The commands that train."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import lrbench_tune as lt
from lrbench_tune.cli.options import (
    Baseline,
    Command,
    Epochs,
    Json,
    Optimizer,
    Optimizers,
    Out,
    PlacementOptions,
    Seed,
    TaskOptions,
    conclude,
    grouped,
)
from lrbench_tune.policies.files import read_recipes
from lrbench_tune.results.result import Result
from lrbench_tune.workflows.catalog import SPACES, installed, load_schedule, load_space

Predict = Annotated[bool, Option("--predict", help="Train nothing in full: recommend a recipe from miniatures.")]
Time = Annotated[str | None, Option("--time", metavar="TIME", help="A budget in wall time, such as 8h.")]
Vary = Annotated[
    list[str] | None,
    Option(metavar="WHAT", help="all, or weight_decay or optimizer beside the schedule; also embeddings."),
]


Scale = Annotated[
    str | None,
    Option(
        metavar="NAME=A,B", help="Widths for {NAME} in the command: tune the narrow ones, and predict for the widest."
    ),
]


def _names(tables: bool) -> str:
    return ", ".join(name for name in installed(SPACES) if name.startswith("paper-") == tables)


@grouped
def train(
    source: TaskOptions,
    *,
    budget: Annotated[
        float | None,
        Option(
            metavar="RUNS",
            help="What the prediction may cost, in full runs. Default: 0.5; with --scale 0.1; with --time up to 3.",
        ),
    ] = None,
    time: Annotated[str | None, Option("--time", metavar="TIME", help="The same in wall time, such as 1h.")] = None,
    vary: Annotated[
        list[str] | None, Option(metavar="WHAT", help="schedule, weight_decay or optimizer. Default: all.")
    ] = None,
    scale: Scale = None,
    baseline: Baseline = None,
    seed: Seed = 0,
    out: Out = None,
    as_json: Json = False,
    placement: PlacementOptions,
) -> None:
    """Predict a better recipe for half a run, and then train once with it."""

    def workflow() -> Result:
        present, levers = None if baseline is None else load_schedule(baseline), ",".join(vary or ["all"])
        is_a_run = not source.command and ("://" in source.task or Path(source.task, "run.json").is_file())
        return lt.train(
            source.task if is_a_run else _by_width(source.load(), scale),
            budget=budget,
            time=time,
            vary=levers,
            baseline=present,
            seed=seed,
            out=out,
            **vars(placement),
        )

    conclude(workflow, as_json)


@grouped
def search(
    source: TaskOptions,
    *,
    budget: Annotated[
        float | None,
        Option(
            metavar="RUNS",
            help="In full runs. It covers every step trained. Default: 6; 1 to predict; with --scale 0.1.",
        ),
    ] = None,
    predict: Predict = False,
    time: Time = None,
    baseline: Baseline = None,
    target: Annotated[
        str | None,
        Option(metavar="X|baseline", help="Find what reaches this value, or the baseline's, in the fewest steps."),
    ] = None,
    vary: Vary = None,
    scale: Scale = None,
    space: Annotated[
        str | None, Option(metavar="NAME", help=f"Keep to a family: {_names(tables=False)}. Or own, for your shape.")
    ] = None,
    optimizers: Optimizers = None,
    seed: Seed = 0,
    out: Out = None,
    as_json: Json = False,
    placement: PlacementOptions,
) -> None:
    """Find the best policy or recipe for a task or a script, for the price of a few training runs."""

    def workflow() -> Result:
        present = None if baseline is None else load_schedule(baseline)
        chosen: Any = load_space(space) if space and space != "own" else space
        task, several = _with_optimizers(source, optimizers)
        return lt.search(
            _by_width(task, scale),
            budget=budget,
            predict=predict,
            time=time,
            baseline=present,
            target=_target(target),
            vary=",".join(vary or ()),
            space=chosen,
            optimizers=several,
            seed=seed,
            out=out,
            **vars(placement),
        )

    conclude(workflow, as_json)


@grouped
def compare(
    source: TaskOptions,
    *,
    sets: Annotated[
        list[str] | None,
        Option("--set", metavar="NAME=A,B", help="Values for {NAME} in the command. Repeat for their product."),
    ] = None,
    budget: Annotated[
        float | None,
        Option(metavar="RUNS", help="In full runs, for all settings. Default: 3 for each, or 1 to predict."),
    ] = None,
    predict: Predict = False,
    time: Time = None,
    vary: Vary = None,
    seed: Seed = 0,
    out: Out = None,
    as_json: Json = False,
    placement: PlacementOptions,
) -> None:
    """Compare a script's settings, with the rate tuned for each. The first is the baseline."""
    if not source.command or not sets:
        raise lt.InputError(
            "Give the values and a command: compare --set batch=32,128 -- python train.py --batch {batch}"
        )

    def workflow() -> Result:
        from lrbench_tune.scripts.variants import scripts_for
        from lrbench_tune.workflows.compare import compare_settings

        request = {"budget": budget, "predict": predict, "time": time, "baseline": None, "seed": seed}
        options: Any = {"out": out, **vars(placement)}
        return compare_settings(*scripts_for(source.load(), sets), request | {"vary": ",".join(vary or ())}, options)

    conclude(workflow, as_json)


@grouped
def run(
    source: TaskOptions,
    *,
    policies: Annotated[
        list[str] | None, Argument(metavar="POLICY...", help='Such as "FIX(k=0.01)", or recipes.')
    ] = None,
    file: Annotated[
        Path | None, Option("--from", metavar="FILE", help="More policies: text lines, CSV or JSON.")
    ] = None,
    space: Annotated[
        str | None, Option(metavar="NAME", help=f"One of the paper's tables: {_names(tables=True)}.")
    ] = None,
    baseline: Baseline = None,
    mopt_every: Annotated[int | None, Option(min=2, metavar="N", help="Measure M-opt every N steps.")] = None,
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
    parsed = [lt.parse_recipe(text) for text in (*(policies or ()), *(read_recipes(file) if file else ()))]
    if bool(parsed) == bool(space):
        raise lt.InputError(
            'Give either policies, such as "FIX(k=0.01)" or --from FILE, or one of the paper\'s tables with --space.'
        )

    def workflow() -> Result:
        present = None if baseline is None else load_schedule(baseline)
        task, several = _with_optimizers(source, optimizers)
        return lt.run(
            task,
            load_space(space) if space else parsed,
            mopt_every=mopt_every,
            baseline=present,
            target=target,
            repeats=repeats,
            optimizers=several,
            seed=seed,
            out=out,
            **vars(placement),
        )

    conclude(workflow, as_json)


@grouped
def verify(
    source: TaskOptions,
    *,
    policy: Annotated[str, Argument(metavar="POLICY")],
    target: Annotated[float, Option(metavar="X", help="The value of the task's metric to reach, such as 0.99.")],
    top: Annotated[int, Option(min=1, metavar="N", help="How many of the database's policies to try.")] = 3,
    compare: Annotated[bool, Option("--compare", help="Try them even if the target is met.")] = False,
    budget: Annotated[float, Option(metavar="RUNS", help="What phase 3, the search, may cost.")] = 6,
    optimizer: Optimizer = None,
    seed: Seed = 0,
    out: Out = None,
    as_json: Json = False,
    placement: PlacementOptions,
) -> None:
    """Check that a policy meets a target, or find one that does."""

    def workflow() -> Result:
        given, task = load_schedule(policy), source.load(optimizer)
        return lt.verify(
            task, given, target=target, top=top, compare=compare, budget=budget, seed=seed, out=out, **vars(placement)
        )

    conclude(workflow, as_json)


@grouped
def compose(
    source: TaskOptions,
    *,
    method: Annotated[str, Option(metavar="NAME", help="plateau, branch or both.")] = "both",
    functions: Annotated[
        str, Option(metavar="NAMES", help="The LR functions that stages may use. One makes a homogeneous policy.")
    ] = "FIX,TRI,LINEAR",
    stages: Annotated[int, Option(min=2, metavar="N", help="How many stages branching builds.")] = 4,
    baseline: Baseline = None,
    optimizer: Optimizer = None,
    seed: Seed = 0,
    out: Out = None,
    as_json: Json = False,
    placement: PlacementOptions,
) -> None:
    """Build a multi-stage policy."""

    def workflow() -> Result:
        present = None if baseline is None else load_schedule(baseline)
        task, names = source.load(optimizer), functions.replace(",", " ").split()
        return lt.compose(
            task, method=method, functions=names, stages=stages, baseline=present, seed=seed, out=out, **vars(placement)
        )

    conclude(workflow, as_json)


@grouped
def range_test(
    source: TaskOptions,
    *,
    lr_range: Annotated[tuple[float, float] | None, Option(metavar="LOW HIGH", help="Where the grid begins.")] = None,
    length: Annotated[
        int | None, Option(min=1, metavar="N", help="Steps at each rate. Default: a ninth of a run.")
    ] = None,
    optimizer: Optimizer = None,
    seed: Seed = 0,
    out: Out = None,
    as_json: Json = False,
    placement: PlacementOptions,
) -> None:
    """Find the interval of fixed rates at which a task trains well."""

    def workflow() -> Result:
        task = source.load(optimizer)
        return lt.range_test(task, lr_range=lr_range, length=length, seed=seed, out=out, **vars(placement))

    conclude(workflow, as_json)


@grouped
def resume(
    out: Annotated[str, Argument(metavar="DIR", help="The run folder. It must be one that you trust.")],
    *,
    budget: Annotated[
        float | None, Option(metavar="RUNS", help="Take a search on to this budget, with what it has cost so far.")
    ] = None,
    time: Annotated[str | None, Option("--time", metavar="TIME", help="Take it on for this long, as in 8h.")] = None,
    as_json: Json = False,
    placement: PlacementOptions,
) -> None:
    """Finish a run that was interrupted, or take a search further."""
    conclude(lambda: lt.resume(out, budget=budget, time=time, **vars(placement)), as_json)


@grouped
def confirm(
    out: Annotated[str, Argument(metavar="DIR", help="A finished run's folder. It must be one that you trust.")],
    *,
    repeats: Annotated[int, Option(min=1, metavar="N", help="Fresh seeds for each of the two.")] = 3,
    as_json: Json = False,
    placement: PlacementOptions,
) -> None:
    """Train a run's winner and baseline on fresh seeds, and update its gain."""
    conclude(lambda: lt.confirm(out, repeats, **vars(placement)), as_json)


def apply(
    source: Annotated[str, Argument(metavar="DIR|RECIPE", help="A run folder, for its winner, or a policy or recipe.")],
    steps: Annotated[
        int | None, Option(min=1, metavar="N", help="Optimizer updates. Default: counted as it begins.")
    ] = None,
    epochs: Epochs = None,
    seed: Annotated[int | None, Option(min=0, metavar="N", help="The script's seed. Default: the winner's.")] = None,
    command: Command = None,
) -> None:
    """Run a script once with a winner: the command that was tuned, or the one after --."""
    raise typer.Exit(lt.apply(source, command, steps=steps, epochs=epochs, seed=seed))


def _by_width(task: Any, scale: str | None) -> Any:
    from lrbench_tune.scripts.variants import scripts_by_width

    if scale and not isinstance(task, lt.Script):
        raise lt.InputError("--scale fills a command. For Tasks, call lt.search({64: narrow, 512: wide}) in Python.")
    return scripts_by_width(task, scale) if scale else task


def _target(text: str | None) -> Any:
    try:
        return text if text in (None, "baseline") else float(str(text))
    except ValueError:
        raise lt.InputError(
            f"--target is a value of the metric, such as 0.99, or baseline; got {text!r:.40}."
        ) from None


def _with_optimizers(source: TaskOptions, names: list[str] | None) -> tuple["lt.Task", list[str] | None]:
    """Return the task, and the optimizers to try. A single name replaces a Task's own, for the baseline too."""
    if names and len(names) == 1 and not source.command:
        return source.load(names[0]), None
    return source.load(), names
