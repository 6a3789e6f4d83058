"""What a run under the script's own rates shows about the script."""

from collections import defaultdict

from lrbench_tune.results.habits import Habits, Movement, Thinning, is_about
from lrbench_tune.results.record import Observation
from lrbench_tune.scripts.declared import declared_length, first_loader
from lrbench_tune.scripts.layout import lay_out
from lrbench_tune.scripts.trace import Trace
from lrbench_tune.scripts.watch import Watch

_MOST_ACCUMULATED = 256  # batches in an update; more would be a sampler that draws for ever
_EVALUATIONS_APART = 1.05  # lengths that are closer than this factor are as good as one


def habits_of(watch: Watch) -> Habits:
    trace, series = watch.trace, watch.series
    curve = series.curve(watch.last_round or watch.board.settled - 1) if series else {}
    evaluations: list[int] = []
    for after in curve:
        if after > (evaluations[-1] * _EVALUATIONS_APART if evaluations else 0):
            evaluations.append(after)
    scores = series.scores(watch.metric) if series else {}
    return Habits(
        layout=lay_out(trace.main),
        series=series.key if series else None,
        mode=watch.metric.mode if series else None,
        evaluations=() if series and series.key.is_record else tuple(evaluations),
        thinning=first_loader(trace) if watch.is_a_glance else _thinning(trace),
        declared=declared_length(trace, evaluations[0] if evaluations else 0),
        ends_after_its_best=bool(scores) and scores["last"].value != scores["best"].value,
        says_it_stops_early=watch.board.says_it_stops_early,
        longest_silence=round(watch.longest_silence, 1),
        seed=watch.trial.seed,
        movements=movements(trace),
    )


def observation(watch: Watch, seconds: float) -> Observation:
    rank, optimizers = watch.trace.main, watch.trace.of_main("optimizer")
    step_seconds = (rank.times[-1] - rank.times[0]) / max(1, rank.rounds - 1)
    first = next((group for group in rank.groups.values() if group.declared_rate), None)
    return Observation(
        parameters=sum(group.parameters for group in rank.groups.values() if not group.is_late and not group.follows),
        rate=first.declared_rate if first else 0,
        printed_after=list(watch.series.curve())[-4:] if watch.series else [],
        step_seconds=step_seconds,
        fixed_seconds=max(0, seconds - step_seconds * rank.rounds),
        is_replaceable=all(event["is_replaceable"] for event in optimizers),
        has_hidden_matrices=any(event["has_hidden_matrices"] for event in optimizers),
    )


def optimizer_name(trace: Trace) -> str:
    return "+".join(dict.fromkeys(event["optimizer"] for event in trace.of_main("optimizer")))


def movements(trace: Trace) -> tuple[Movement, ...]:
    return tuple(Movement(each["moved"], each["distance"], each["rate_sum"]) for each in trace.of_main("moved")[:20])


def _thinning(trace: Trace) -> Thinning | None:
    """The training loader is the largest whose passes, in batches, add up to the run's updates."""
    if len(trace.of_main("trainer")) == 1:
        return Thinning()
    rounds, beginnings = trace.main.rounds, defaultdict(set)
    for event in trace.of_main("loader"):
        if event["after"] < rounds:
            beginnings[tuple(event["loader"])].add(event["after"])
    for (examples, batches), passes in sorted(beginnings.items(), reverse=True):
        updates = rounds / len(passes)
        together = round(batches / updates)
        if 0 < together <= _MOST_ACCUMULATED and is_about(updates, batches / together) and not min(passes):
            return Thinning(examples, batches, len(passes), together)
    return None
