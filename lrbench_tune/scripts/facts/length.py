"""Decides whether a run's length is known, from the counts that the hook has written to the trace.

The hook counts the run's updates at the first and again at the 16th, by a dry run of the script's loops: see
hook/_lrbench_loops/. `Gauge`, in gauge.py there, explains the fields of a count.
"""

from lrbench_tune.results.facts import RunLength
from lrbench_tune.results.tolerance import is_about
from lrbench_tune.scripts.trace import Event, Trace

_STILL_COUNTING = RunLength(None, "it has made too few updates so far")


def is_counted(trace: Trace) -> bool:
    """Return whether the hook has made its last count, so that only the run's end could show more."""
    return any(count["is_last"] for count in _counts(trace))


def is_awaiting_epochs(trace: Trace) -> bool:
    """Return whether the hook will count again once a loop over data of unknown length has ended twice."""
    return any(count.get("awaits") for count in _counts(trace)[-1:])


def is_in_doubt(trace: Trace) -> bool:
    """Return whether the latest count is at best an upper bound, as under early stopping."""
    return any(count["doubt"] for count in _counts(trace)[-1:])


def length_unless_a_stream_ends(trace: Trace) -> int | None:
    """Return the updates after which the script ends its own loop over a stream, if nothing else is in doubt."""
    doubts_a_stream = is_counted(trace) and all(count.get("doubts_a_stream") for count in _counts(trace)[-2:])
    return counted_length(trace).most if doubts_a_stream else None


def counted_length(trace: Trace) -> RunLength:
    """Return the run's length, whose `updates` are known if the last two counts agree and neither is in doubt.

    While there is only one count, or a doubt, the length has only an upper bound, `most`. If the counts contradict each
    other or the run, it has neither.
    """
    counts = _counts(trace)
    if not counts:
        return _STILL_COUNTING
    first, last = counts[-2:][0], counts[-1]
    most, loops = last["length"], tuple(passes for _, passes in last.get("loops", ()))
    has_final_pair = len(counts) > 1 and last["is_last"]
    contradiction = _contradiction(first, last, trace) if has_final_pair and most else ""
    if contradiction:
        return RunLength(None, last["doubt"] or contradiction, loops=loops)
    doubt = last["doubt"]
    if has_final_pair and not doubt:
        doubt = first["doubt"]
    if doubt:
        return RunLength(None, doubt + _cross_checks(last, most), most, loops)
    if not last["is_last"]:
        return RunLength(None, _STILL_COUNTING.evidence, most, loops)
    return RunLength(most, _evidence(last) + _cross_checks(last, most), most, loops)


def _counts(trace: Trace) -> list[Event]:
    """Return the counts of the first process that made any."""
    counts = trace.events["length"]
    return [count for count in counts if count["pid"] == counts[0]["pid"]]


def _contradiction(first: Event, last: Event, trace: Trace) -> str:
    """Return how the two counts contradict each other or the run so far, or an empty string."""
    if first["length"] != last["length"] or last["update"] != last["own_rounds"] + 1:
        return "its updates do not keep pace with its loops, as when a library accumulates or skips some"
    if trace.main.rounds > last["length"]:
        return f"it went on past the {last['length']:,} updates that its loops seemed to allow"
    return ""


def _evidence(count: Event) -> str:
    """Name the loops or the framework's counters that a count comes from."""
    loops = [text if passes is None else f"{passes:,} × {text}" for text, passes in count["loops"]]
    return ", around ".join(filter(None, [*loops, count["framework"]])) or "its code"


def _cross_checks(count: Event, updates: int | None) -> str:
    """Say whether the script's scheduler and progress bar agree: they may be set for another length than its loops."""
    return "".join(
        f"; {source} agrees" if updates and is_about(total, updates) else f"; {source} is set for {total:,}"
        for source, total in count.get("others", {}).items()
    )
