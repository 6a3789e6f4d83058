"""Chooses which of a trial's series is its score."""

import difflib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from lrbench_tune.metrics import Metric, Mode, customary_mode
from lrbench_tune.results.tolerance import is_about
from lrbench_tune.scripts.scores import labels
from lrbench_tune.scripts.scores.series import OF_ANOTHER_RANK, Series, Trust
from lrbench_tune.scripts.scores.strands import split
from lrbench_tune.scripts.trace import Event

EVALUATIONS_FOR_A_DIRECTION = 6
_MOST_NAMED = 8


class ExplainedScore(NamedTuple):
    """Holds a score that was chosen for a `reason` other than its label."""

    series: Series
    mode: Mode
    reason: str


def asked_for(metric: Metric, all_series: Iterable[Series]) -> list[Series]:
    """Return the series that the user's metric names, by the strictest reading that any fits.

    Several mean that it is ambiguous. `best val loss` counts as `val loss` only if nothing else does.
    """
    name, words, data = metric.name, labels.words(metric.name), labels.data_set(metric.name)
    series = [each for each in all_series if each.last and (each.last.after or each.key.is_literal)]

    def is_field(each: Series) -> bool:
        return each.trust < Trust.TEXT

    def is_same_quantity(each: Series) -> bool:
        key = each.key
        return bool(data) and (key.data, labels.quantity(key.label)) == (data, labels.quantity(name))

    readings: Sequence[Callable[[Series], bool]] = (
        lambda each: each.trust == Trust.REPORTED and each.key.label == name,
        lambda each: (each.key.is_literal and not each.key.is_record) or (is_field(each) and each.key.label == name),
        lambda each: each.key.is_literal,
        lambda each: each.name == name,
        lambda each: is_field(each) and labels.words(each.key.label) == words,
        lambda each: is_field(each) and each.key.label.endswith(f"/{name}"),
        lambda each: is_field(each) and is_same_quantity(each) and not each.key.is_record,
    )
    for fits in readings[:3] if metric.pattern else readings:
        if found := list(filter(fits, series)):
            best = most_trusted(found)
            rivals = [each for each in found if each.key.source == best.key.source and each.name != best.name]
            return [best, *(each for each in rivals if each.key.is_literal == best.key.is_literal)]
    return []


def chosen(all_series: Iterable[Series], is_reinforcement_learning: bool = False) -> Series | None:
    """Return the validation metric, if one stands out: a plain accuracy, else a plain loss, else the only one.

    Reinforcement learning has no held-out data, so without an evaluation its score is the reward that it trains for.
    """
    series = [each for each in candidates(all_series) if labels.is_score(each.key.label)]
    reported = [each for each in series if each.trust == Trust.REPORTED and each.key.data in ("", "validation")]
    valid = [
        each
        for each in series
        if each.key.data == "validation" and _is_one_evaluation(each) and each.last and not each.last.doubt
    ]
    present = [each for each in valid if not each.key.is_record]
    by_label = [each for each in present if labels.data_set(each.key.label) or each.trust == Trust.FRAMEWORK]
    pool = reported or by_label or present or valid
    rewards = [each for each in series if each.is_noisy_reward and customary_mode(each.key.label) == "max"]
    if not pool and rewards and is_reinforcement_learning:
        return most_trusted(rewards)
    quantities = {labels.quantity(each.key.label) for each in pool}
    quantity = next((each for each in (("accuracy",), ("loss",)) if each in quantities), None)
    if quantity is None and len(quantities) != 1:
        return None
    return most_trusted([each for each in pool if quantity in (None, labels.quantity(each.key.label))])


def monitored(all_series: Iterable[Series], monitors: Sequence[Event]) -> ExplainedScore | None:
    """Return the held-out score that the script itself monitors, for its checkpoints or to stop early."""
    logged = [each for each in all_series if each.trust == Trust.FRAMEWORK and each.key.data in ("validation", "test")]
    for event in monitors:
        found = [each for each in logged if each.key.label == event["monitors"] and _last_round(each)]
        if found and (mode := event["mode"] or customary_mode(event["monitors"])):
            return ExplainedScore(found[0], mode, f"{event['by']} does")
    return None


def unnamed_pair(all_series: Iterable[Series]) -> tuple[Series, Series] | None:
    """Return a training and a validation series whose labels name only their data, as in `Train: 0.9, Val: 0.8`."""
    bare = {each.key.data: each for each in all_series if each.sightings and not labels.quantity(each.key.label)}
    return (bare["train"], bare["validation"]) if {"train", "validation"} <= bare.keys() else None


def direction_from_training(train: Series, validation: Series) -> ExplainedScore | None:
    """Take the way that both series have moved as better, since the model surely learns its training data."""
    moves = [each.sightings[-1].value - each.sightings[0].value for each in (train, validation)]
    if len(validation.sightings) < EVALUATIONS_FOR_A_DIRECTION or not moves[0] * moves[1] > 0:
        return None
    reason = f"it {'rose' if moves[0] > 0 else 'fell'} with {train.name!r} while the model learned"
    return ExplainedScore(validation, "max" if moves[0] > 0 else "min", reason)


def candidates(all_series: Iterable[Series]) -> list[Series]:
    """Return the series that could be a score: seen after an update, and named like a score or for held-out data."""
    return [
        each
        for each in all_series
        if each.sightings and each.sightings[-1].after and not each.key.is_literal
        if labels.is_score(each.key.label) or each.trust == Trust.REPORTED or _is_unknown_evaluation(each)
    ]


def before_training(all_series: Iterable[Series]) -> Series | None:
    """Return the validation metric of a script that has so far evaluated only before its first update."""
    untrained = [each for each in all_series if each.sightings and not each.sightings[-1].after]
    found = chosen(replace(each, sightings=[each.sightings[-1]._replace(after=1)]) for each in untrained)
    return next((each for each in untrained if found and each.key == found.key), None)


def most_trusted(series: Sequence[Series]) -> Series:
    """Return the most reliable of several series of one quantity: that with the fewest flaws, then by `Trust`."""
    latest = max(_last_round(each) for each in series)

    def flaws(each: Series) -> tuple[bool, ...]:
        in_doubt, is_stale = bool(each.last and each.last.doubt), not is_about(_last_round(each), latest)
        is_of_another_rank = each.key.source.startswith(OF_ANOTHER_RANK)
        return each.trust == Trust.PROGRESS_BAR, is_of_another_rank, in_doubt, each.is_per_batch, is_stale

    def rank_order(each: Series) -> str:
        """Order the ranks, so that the same one is read whichever prints first."""
        return each.key.source if each.key.source.startswith(OF_ANOTHER_RANK) else ""

    return min(series, key=lambda each: (flaws(each), each.trust, each.key.is_literal, rank_order(each)))


def offered(series: Iterable[Series], like: str = "") -> list[Series]:
    """Return the series to suggest for --metric, one for each name: nearest to `like` first, then validation data."""

    def order(each: Series) -> tuple[float, int, bool, int]:
        likeness = difflib.SequenceMatcher(None, like.lower(), each.name.lower()).ratio()
        data = ("validation", "test", "", "train").index(each.key.data)
        return -likeness, data, each.is_per_batch, each.trust

    usable = (each for each in series if each.last and not each.last.doubt)
    by_name: dict[str, Series] = {}
    for each in sorted(usable, key=order)[: 4 * _MOST_NAMED]:
        for option in split(each).strands or [each]:
            by_name.setdefault(option.name, option)
    return list(by_name.values())[:_MOST_NAMED]


def _is_one_evaluation(series: Series) -> bool:
    """Return whether the series has one figure for each evaluation, not one for each batch or two under one label."""
    usual = split(series).usual
    return bool(usual and not usual.is_per_batch)


def _is_unknown_evaluation(series: Series) -> bool:
    is_count = all(each.value.is_integer() for each in series.sightings[-20:])
    is_time = not {"time", "runtime", "second", "seconds", "epoch", "step"}.isdisjoint(labels.words(series.key.label))
    named = labels.data_set(series.key.label) in ("validation", "test")
    return named and not is_count and not is_time


def _last_round(series: Series) -> int:
    return series.sightings[-1].after if series.sightings else 0
