"""Words what a user should know about a run of their script."""

from collections.abc import Iterator
from pathlib import Path

from lrbench_tune.display.script_facts import length_text, measuring_text, metric_option, score_text, setup_text
from lrbench_tune.results.facts import Layout, ScriptFacts
from lrbench_tune.results.record import Status
from lrbench_tune.results.tolerance import is_about
from lrbench_tune.scripts.facts.gathering import loads, movements
from lrbench_tune.scripts.facts.length import counted_length, is_awaiting_epochs, is_counted
from lrbench_tune.scripts.launch.workspace import Workspace
from lrbench_tune.scripts.outcomes import refusals
from lrbench_tune.scripts.outcomes.watch import Watch
from lrbench_tune.scripts.rates import check
from lrbench_tune.scripts.rates.refitting import Refitter
from lrbench_tune.scripts.trace import Rank, Trace

_STILL_HIGH = 0.25  # of the way from the policy's last rate to its peak
_AWAITING = "The probe goes on until two epochs have shown it, or to its end. --steps N would save that."
_MOMENTUM = "The script's scheduler still cycles momentum, by its own timing. A policy sets only the rate."


class News:
    """Tells a user who is waiting what a script's first run has shown, each thing once."""

    def __init__(self, watch: Watch) -> None:
        self._watch = watch
        self._has_told_length = self._has_told_score = self._has_told_of_waiting = False

    def take(self) -> Iterator[str]:
        """Yield the sentences that have become due since the last call."""
        watch, trace = self._watch, self._watch.trace
        if watch.refusal or not trace.main.groups:
            return
        needs_length = bool(watch.trial.reach) and not watch.task.steps
        if is_counted(trace) and not self._has_told_length:
            self._has_told_length, facts = True, watch.facts(is_whole_run=False)
            yield setup_text(facts)
            if facts.steps and (watch.trial.reach or watch.trial.role == "full"):
                yield length_text(facts.length)
            elif needs_length:
                yield f"{length_text(facts.length)} {measuring_text(facts.length)}"
        elif needs_length and is_awaiting_epochs(trace) and not self._has_told_of_waiting:
            self._has_told_of_waiting = True
            yield f"{length_text(counted_length(trace))} {_AWAITING}"
        if watch.series and watch.series.sightings and not self._has_told_score:
            self._has_told_score = True
            yield score_text(watch.facts(is_whole_run=False), watch.series.name, is_asked=bool(watch.asked))


def on_first_run(watch: Watch, facts: ScriptFacts, is_whole: bool) -> tuple[str, ...]:
    """Return the notes on a script's first run: its score, its length and its parameter groups."""
    if watch.trial.role == "probe" and not watch.trial.reach:
        return tuple(_on_series(watch, facts, is_whole=False))  # a placeholder made it short; the baseline may follow
    counted = counted_length(watch.trace)
    length = [length_text(counted)] if counted.updates and not is_whole else []
    if watch.trial.reach and is_whole and not counted.updates:
        stopped_early = facts.score and facts.score.says_it_stops_early  # only its own run shows how it then ends
        saving = "" if stopped_early else f" --steps {facts.steps} would save that."
        length = [f"{length_text(counted)} One run measured it, as the baseline.{saving}"]
    return (*_on_series(watch, facts, is_whole), *length, *on_layout(facts.layout))


def on_layout(layout: Layout) -> Iterator[str]:
    """Yield notes on how a policy is laid over the script's trainings and parameter groups."""
    if layout.obstacle:
        yield f"No schedule can be laid over this script, as {layout.obstacle}. OWN(x) scales its own rates instead."
        return
    if layout.trainings > 1:
        yield f"The script trains {layout.trainings} times, as over folds or seeds. Each gets the whole policy."
    if alone := [group.name for group in layout.groups if not group.length]:
        yield f"Left at its own rates, as a rate finder or a short aside: the parameter group {_listed(alone)}."
    steered = [group for group in layout.groups if group.length]
    if late := [f"{group.name} at {group.start / group.length:.0%}" for group in steered if group.start]:
        yield f"One policy spans the script's phases. These parameter groups join it late: {_listed(late)}."
    heights = list(dict.fromkeys(f"{group.height:.3g}" for group in steered))
    if len(heights) > 1:
        yield f"Its parameter groups keep their ratios: they train at {_listed(heights)} times the policy's rate."


def on_policy(watch: Watch, status: Status, share_done: float) -> tuple[str, ...]:
    """Return the notes on a trial under a policy, such as that the script stopped before its decay."""
    rate_table, rank = watch.rate_table, watch.trace.main
    notes = list(on_effect(watch))
    if watch.trace.events["cycles_momentum"] and rate_table.factor is None:
        notes.append(_MOMENTUM)
    if rate_table.layout and (names := check.wrongly_planned_groups(rank, rate_table)):
        notes.append(f"The baseline had no parameter group {_listed(names)}, whose rates did not follow the policy.")
    if status != "completed" or watch.trial.role != "full" or share_done == 1:
        return tuple(notes)
    name, rates = str(watch.trial.recipe), rate_table.table
    if share_done > 1:
        notes.append(f"{name} ran for {share_done:.0%} of the updates that it was laid over, and held its last rate.")
    else:
        rate = rates[int(share_done * len(rates))] if len(rates) else 0
        is_high = len(rates) and rate - rates[-1] > _STILL_HIGH * (rates.max() - rates[-1]) > 0
        notes.append(
            f"The script stopped {name} at {share_done:.0%} of its length{', before its decay' if is_high else ''}."
        )
    return tuple(notes)


def on_applying(trace: Trace, fit: Refitter, has_finished: bool) -> Iterator[str]:
    """Yield the warnings about a run under `apply`, where its rates or its length were not as meant."""
    rate_table = fit.rate_table
    for problem in trace.noted("problem")[:1]:
        yield f"The policy was not applied. {problem}"
    rank = trace.main
    if not rank.groups:
        if has_finished:
            yield "No optimizer was seen to step, so the policy was not applied."
        return
    if wrong := check.wrong_rate(trace, rate_table, fit.changed_after):
        yield wrong
    if rate_table.factor is not None:
        return
    if (resumed := next(iter(rank.groups.values())).counts[0]) and not fit.has_warned:
        yield f"The script's checkpoint had made {resumed:,} updates, so the policy went on from there."
    if trace.events["cycles_momentum"]:
        yield _MOMENTUM
    if has_finished:
        yield from _on_finished_run(rank, fit)


def _on_finished_run(rank: Rank, fit: Refitter) -> Iterator[str]:
    rate_table = fit.rate_table
    share = check.share_done(rank, rate_table)
    if share != 1 and not (fit.has_warned and fit.rate_table is fit.first):
        made = round(share * rate_table.steps)
        yield f"The script made {made} updates, but the policy was laid over {rate_table.steps}. Give --steps {made}."
    if names := check.wrongly_planned_groups(rank, rate_table):
        yield (
            f"The parameter group {_listed(names)} did not get the rates that the whole run now shows it should have. "
            "Train the policy with `lrbench-tune run`, which learns the script's shape, and apply that folder."
        )


def on_effect(watch: Watch) -> tuple[str, ...]:
    """Return a note if the rate had no effect on some or all of the parameter groups."""
    unaffected = unaffected_groups(watch)
    if not unaffected:
        return ()
    if len(unaffected) == len(movements(watch.trace)):
        return (str(refusals.no_effect()),)
    names = _listed(unaffected)
    return (f"The rate has no effect on the parameter group {names}: it moved exactly as under its own rates.",)


def unaffected_groups(watch: Watch) -> list[str]:
    """Return the groups that moved as in the script's first run despite other rates, if the seed is the same."""
    facts = watch.task.facts
    if not facts or facts.seed != watch.trial.seed:
        return []
    return check.without_effect(movements(watch.trace), facts.movements, set(facts.devices) <= {"cpu"})


def on_files(trace: Trace, workspace: Workspace, changed: list[Path]) -> Iterator[str]:
    """Yield notes on the user's files that a trial changed, shared or loaded, and on uploads that were off."""
    if changed:
        yield (
            f"Your own {_listed(list(map(str, changed)))} changed while a trial ran. In large files and folders, only "
            "what Python, rm and mv do stays private: have other programs write to a new folder."
        )
    for file in [file for file in trace.noted("wrote_outside") if Path(file).is_file()][:1]:
        yield f"The script writes to {file} by an absolute path, which trials share."
    for file, what in loads(trace).items():
        if original := workspace.users_own(Path(file)):
            yield (
                f"Each trial loaded {what} from your {original}, and so went on from an earlier training. "
                "To tune from the start, move that file away."
            )
    if services := sorted(trace.noted("switched_off")):
        yield f"Switched off in trials: {', '.join(services)}. They run under apply, or with --allow-uploads."


def _on_series(watch: Watch, facts: ScriptFacts, is_whole: bool) -> Iterator[str]:
    series, rounds = watch.series, watch.trace.main.rounds
    if not series or not series.sightings:
        return
    yield score_text(facts, series.name, is_asked=bool(watch.asked))
    if series.is_per_batch:
        yield f"It gives {series.name!r} several times between two updates. The last of them counts."
    for rival in [each for each in watch.rivals if each.last != series.last][-1:]:
        assert rival.last
        yield f"Left out, though under the same label: {rival.last.evidence}. That is {metric_option(rival.name)}."
    last = series.sightings[-1].after
    if is_whole and not is_about(last, rounds) and not series.is_noisy_reward:
        yield f"The baseline's last {series.name!r} comes after update {last:,} of {rounds:,}; the rest is unscored."


def _listed(names: list[str]) -> str:
    return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")
