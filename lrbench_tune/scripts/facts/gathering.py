"""Puts together the facts about a script, from a run's trace and output."""

import os
from pathlib import Path
from typing import NamedTuple

from lrbench_tune.metrics import Metric
from lrbench_tune.results.facts import Movement, OptimizerFacts, RunLength, ScoreFacts, ScriptFacts, SeenScore, Timing
from lrbench_tune.scripts.facts.groups import lay_out
from lrbench_tune.scripts.facts.length import counted_length
from lrbench_tune.scripts.facts.loss import loss_problem, losses_read
from lrbench_tune.scripts.scores import choice
from lrbench_tune.scripts.scores.series import Series
from lrbench_tune.scripts.trace import Rank, Trace

_EVALUATIONS_APART = 1.05  # lengths that are closer than this factor are as good as one
_LATEST_EVALUATIONS, _MOST_MOVEMENTS = 4, 20


class Outputs(NamedTuple):
    """Holds the numbers that a run has given out, up to the round `until`. `score` is the series that decides."""

    series: list[Series]
    score: Series | None
    metric: Metric | None
    until: int
    says_it_stops_early: bool
    reason: str = ""  # for taking that score, if its label is not enough


def facts_of(
    trace: Trace, outputs: Outputs, directory: Path, seconds: float, silence: float, seed: int, is_whole_run: bool
) -> ScriptFacts:
    """Return the facts that a run has shown. It must have made an update.

    It ran in `directory` for `seconds`, and `silence` is the longest that it went without output or an update.
    """
    layout, counted = lay_out(trace.main), counted_length(trace)
    measured = RunLength(layout.length, "a whole run", counted.most, counted.loops)
    return ScriptFacts(
        length=measured if is_whole_run and counted.updates != layout.length else counted,
        layout=layout,
        optimizer=_optimizer(trace),
        timing=_timing(trace.main, seconds, silence),
        score=_score(outputs),
        seen=_seen(outputs.series),
        has_loss=bool(losses_read(trace)),
        loss_problem=loss_problem(trace, outputs.series),
        devices=tuple(sorted({device for event in trace.events["devices"] for device in event["devices"]})),
        processes=sum(bool(rank.rounds) for rank in trace.ranks.values()),
        visible_gpus=visible_gpus(trace),
        loads=loaded_files(trace, directory),
        libraries=tuple(name for event in trace.events["devices"][:1] for name in event.get("libraries", ())),
        is_whole_run=is_whole_run,
        seed=seed,
        movements=movements(trace),
    )


def loads(trace: Trace) -> dict[str, str]:
    """Map each file that the script loaded, outside caches, to what it restored: weights or optimizer state."""
    return {event["loaded"]: event["what"] for event in trace.events["loaded"] if "/.cache/" not in event["loaded"]}


def loaded_files(trace: Trace, directory: Path) -> tuple[str, ...]:
    """Return the files that the script loaded, relative to its `directory` if they lie beneath that one's parent."""
    files = map(Path, loads(trace))
    return tuple(
        os.path.relpath(each, directory) if each.is_relative_to(directory.parent) else str(each) for each in files
    )


def visible_gpus(trace: Trace) -> int:
    """Return how many GPUs the script sees, or 0 if it uses none."""
    return max((event["visible_gpus"] for event in trace.events["devices"]), default=0)


def movements(trace: Trace) -> tuple[Movement, ...]:
    """Return how far each parameter group's weights moved in its first updates."""
    events = trace.of_main("moved")[:_MOST_MOVEMENTS]
    return tuple(Movement(each["moved"], each["distance"], each["rate_sum"]) for each in events)


def _optimizer(trace: Trace) -> OptimizerFacts:
    groups, events = trace.main.groups.values(), trace.of_main("optimizer")
    return OptimizerFacts(
        name="+".join(dict.fromkeys(event["optimizer"] for event in events)),
        rate=next((group.declared_rate for group in groups if group.declared_rate), 0),
        parameters=sum(group.parameters for group in groups if not group.is_late and not group.follows),
        is_replaceable=all(event["is_replaceable"] for event in events),
        has_hidden_matrices=any(event["has_hidden_matrices"] for event in events),
        has_embeddings=any(event.get("has_embeddings") for event in events),
    )


def _timing(rank: Rank, seconds: float, silence: float) -> Timing:
    update = (rank.times[-1] - rank.times[0]) / max(1, rank.rounds - 1)
    return Timing(update, max(0, seconds - update * rank.rounds), round(silence, 1))


def _score(outputs: Outputs) -> ScoreFacts | None:
    series, metric = outputs.score, outputs.metric
    if not (series and metric and metric.mode and series.sightings):
        return None
    rounds, spaced = list(series.curve(outputs.until)), list[int]()
    for after in rounds:
        if after > (spaced[-1] * _EVALUATIONS_APART if spaced else 0):
            spaced.append(after)
    scores = series.scores(metric)
    return ScoreFacts(
        series=series.key,
        mode=metric.mode,
        evidence=series.sightings[-1].evidence,
        evaluations=() if series.key.is_record else tuple(spaced),
        latest=tuple(rounds[-_LATEST_EVALUATIONS:]),
        ends_after_its_best=bool(scores) and scores["last"].value != scores["best"].value,
        says_it_stops_early=outputs.says_it_stops_early,
        origin=series.origin,
        reason=outputs.reason,
    )


def _seen(series: list[Series]) -> tuple[SeenScore, ...]:
    offered = choice.offered(choice.candidates(series))
    return tuple(SeenScore(each.name, each.sightings[-1].evidence.replace("\b", "")) for each in offered)
