"""Text that describes a script's optimizer, devices, length and score."""

import shlex

from lrbench_tune.display.values import counted
from lrbench_tune.metrics import customary_mode
from lrbench_tune.results.facts import RunLength, ScriptFacts

_MOST_RATES = 6


def metric_option(name: str) -> str:
    """Return the flags that choose this metric, with --mode if its name does not imply a direction."""
    return f"--metric {shlex.quote(name)}" + ("" if customary_mode(name) else " --mode min|max")


def setup_text(facts: ScriptFacts) -> str:
    """Say which optimizer and devices the script trains with."""
    return f"It trains with {groups_text(facts)}, on {devices_text(facts)}."


def groups_text(facts: ScriptFacts) -> str:
    """Name the script's optimizer, and the rates of its parameter groups."""
    groups, optimizer = facts.layout.groups, facts.optimizer
    first = next((group.height for group in groups if group.height), 1)
    rates = list(dict.fromkeys(f"{optimizer.rate * group.height / first:.3g}" for group in groups))
    listed = ", ".join(rates[:_MOST_RATES]) + (", …" if len(rates) > _MOST_RATES else "")
    return f"{optimizer.name}, in {counted(len(groups), 'parameter group')} at {listed}"


def devices_text(facts: ScriptFacts) -> str:
    """Name the script's devices, with its processes and visible GPUs where those add anything."""
    processes = f", in {facts.processes} processes" if facts.processes > 1 else ""
    unused = f", with {facts.visible_gpus} GPUs in sight" if facts.visible_gpus > len(facts.devices) else ""
    return f"{', '.join(facts.devices)}{processes}{unused}"


def length_text(length: RunLength) -> str:
    """State a run's length and the evidence for it, or why it is unknown."""
    if length.updates is None:
        return f"The length of a run cannot be known beforehand: {length.evidence}."
    return f"A run is {length.updates:,} updates, from {length.evidence}."


def measuring_text(length: RunLength) -> str:
    """Say that one run will measure the unknown length, and how to spare that run."""
    return (
        "One run of the script will measure it, and serve as the baseline. "
        f"Unless the script stops early, --steps {length.most or 'N'} would save that."
    )


def score_text(facts: ScriptFacts, name: str, is_asked: bool) -> str:
    """Say which metric decides between runs and, unless the user chose it, which others could."""
    assert facts.score
    direction = "lower" if facts.score.mode == "min" else "higher"
    origin = facts.score.origin or facts.score.series.source
    reason = f", as {facts.score.reason}" if facts.score.reason else ""
    text = f"Scoring by {name!r}, from {origin}{reason}; {direction} is better."
    itself = {name, *(each.name for each in facts.seen if each.evidence == facts.score.evidence and "#" in each.name)}
    others = [shlex.quote(each.name) for each in facts.seen if each.name not in itself]
    return text if is_asked or not others else f"{text} --metric could also name: {', '.join(others)}."
