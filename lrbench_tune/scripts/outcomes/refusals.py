"""Words the errors that say why a run of a script tells nothing about its policy, and what the user can do."""

import shlex
from collections.abc import Iterable, Sequence

from lrbench_tune.display.script_facts import metric_option
from lrbench_tune.errors import InputError
from lrbench_tune.metrics import TRAINING_LOSS, Metric
from lrbench_tune.scripts.scores import choice
from lrbench_tune.scripts.scores.excerpt import Excerpt
from lrbench_tune.scripts.scores.literal import LiteralLabel
from lrbench_tune.scripts.scores.series import Series
from lrbench_tune.scripts.scores.strands import split

_PRINT_ONE = "print a line such as `val loss 0.42`, log it, or call lt.report(val_loss=value)"
_BY_LOSS = "Or add --predict, which can go by the training loss."


def crashed(status: int, excerpt: Excerpt) -> InputError:
    ending = f"was killed by signal {-status}" if status < 0 else f"failed with exit status {status}"
    return InputError(f"The script {ending}. {excerpt}")


def hung(seconds: float, usual: float, excerpt: Excerpt) -> InputError:
    return InputError(
        f"The trial was ended after {seconds:.0f} s without output or an update; the baseline's longest silence was "
        f"{usual:.0f} s. If that is no hang, set your own limit with --trial-timeout. {excerpt}"
    )


def timed_out(seconds: float, excerpt: Excerpt) -> InputError:
    return InputError(f"The trial was ended at its --trial-timeout of {seconds:g} s. {excerpt}")


def no_update(has_imported_torch: bool) -> InputError:
    if not has_imported_torch:
        return InputError(
            "No optimizer stepped, and no Python that the command started was seen to import torch. It must "
            "inherit PYTHONPATH, which python -I, python -E, sudo and containers prevent."
        )
    return InputError(
        "No optimizer stepped. Rates are set through the optimizers of torch, Keras and fastai, so the script must "
        "call optimizer.step(), and not update its weights by hand or resume from a finished checkpoint."
    )


def ignored_length(made: str, asked: int) -> InputError:
    return InputError(
        f"The script ignored the length asked for: it made {made} optimizer updates, not {asked:,}. "
        "Put {steps} or {epochs} where it takes its length, or leave them out."
    )


def stale(label: str, printed_after: Sequence[int], updates: int) -> InputError:
    """Return the error for a script whose last score comes well before its last update."""
    last = printed_after[-1]
    gap = last - printed_after[-2] if len(printed_after) > 1 else 0
    other_length = f", or choose a length at which it does, such as {last + gap:,}" if updates < last + gap else ""
    return InputError(
        f"The script's last {label!r} comes after update {last:,} of {updates:,}, so it misses the end of the "
        f"schedule. Have it evaluate at the end{other_length}."
    )


def no_loss() -> InputError:
    return InputError(f"The script handed no loss to backward(), so it has no {TRAINING_LOSS}. Have it {_PRINT_ONE}.")


def no_effect() -> InputError:
    """Return the error for a script whose optimizer ignores the rate."""
    return InputError(
        "The rate has no effect on this script: its weights moved exactly as under its own rates. Its optimizer works "
        "out its own step; have it use group['lr']."
    )


def beyond_a_policy(obstacle: str) -> InputError:
    """Return the error for a script over which no schedule can be laid."""
    return InputError(f'No schedule can be laid over this script, as {obstacle}. Give "OWN(x=3)", or use search.')


def unread(series: Series, after: int) -> InputError:
    """Return the error for a score that may lie in the unread part of a very long output."""
    return InputError(
        f"After update {after:,} the script wrote over a million characters to {series.origin}, and the rest was "
        f"not read, which may hold a {series.name!r}. Write that bulk to another file, or call lt.report(value)."
    )


def no_clear_score(series: Sequence[Series]) -> InputError:
    """Return the error for a script in which no validation metric stands out, with the options that it has."""
    options = _options(choice.candidates(series) or [each for each in series if each.last and each.last.after])
    if not options:
        return InputError(f"The script gave out no score after its first update. Have it {_PRINT_ONE}. {_BY_LOSS}")
    return InputError(
        f"No one validation metric stands out, and a test or training metric is never chosen unasked. Choose one of: "
        f"{options}. {_BY_LOSS}"
    )


def never_seen(metric: Metric, series: Sequence[Series], rounds: int) -> InputError:
    """Return the error for a metric that the script never gave, with the nearest that it did."""
    seen = [each for each in series if not each.key.is_literal and each.last and each.last.after]
    options = _options(choice.candidates(seen) or seen, like=metric.name)
    remedy = f"The nearest that it has: {options}." if options else f"Have it {_PRINT_ONE}."
    return InputError(
        f"The script never printed or logged {metric.name!r} with a number, in {rounds:,} updates. {remedy}"
    )


def several_under_one_label(series: Series) -> InputError:
    return InputError(f"The script gives several figures as {series.name!r}. Choose one of: {_options([series])}.")


def check_unambiguous(found: Sequence[Series], series: Sequence[Series], is_over: bool) -> None:
    """Raise InputError if the user's label fits several quantities, or its number is in doubt.

    Before the run's end, a doubt about a training figure may still give way to a plain one.
    """
    first = found[0]
    if len(found) == 1:
        lines = list(first.senses.values())
    else:
        lines = [each.sightings[-1].evidence for each in found if each.sightings]
    others = [each for each in choice.candidates(series) if each.name != first.key.label]
    options = _options([*others, *([first] if split(first).strands else [])], like=first.key.label)
    if len(lines) > 1:
        choose = f"Choose one of: {options}. Or give" if options else "Give"
        raise InputError(
            f"The label {first.key.label!r} is part of both {lines[0]} and {lines[1]}. {choose} --metric a longer "
            r"label, or a pattern that fits only one, such as '^loss (\S+)'."
        )
    if not (first.last and first.last.doubt):
        return
    is_held_out = first.last.sense & {"validation", "test"}
    if is_over or (is_held_out and not first.sightings):
        raise InputError(first.last.doubt + (f" Or choose one of: {options}." if options else ""))


def check_nothing_missed(literals: Iterable[LiteralLabel]) -> None:
    """Raise InputError if the user's pattern failed on the last of the lines that it otherwise fits."""
    for literal in literals:
        if literal.missed:
            loose = literal.loosened()
            remedy = f"Give --metric {shlex.quote(loose)}" if loose else "Give --metric a pattern that fits it too"
            raise InputError(f"The metric's pattern fits earlier lines, but not {literal.missed!r:.200}. {remedy}.")


def _options(series: Sequence[Series], like: str = "") -> str:
    """List the --metric options for these series. Those that share a label are shown with their lines."""
    options = [(metric_option(each.name), each) for each in choice.offered(series, like)]
    return ", ".join(f"{text} for {each.sightings[-1].evidence}" if each.key.strand else text for text, each in options)
