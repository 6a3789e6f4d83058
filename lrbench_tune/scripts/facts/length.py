"""The length of a run, from the hook's counts of its loops. hook/_lrbench_loops/ makes those."""

from lrbench_tune.results.facts import RunLength
from lrbench_tune.results.tolerance import is_about
from lrbench_tune.scripts.trace import Event, Trace

_STILL_COUNTING = RunLength(None, "it has made too few updates so far")


def is_counted(trace: Trace) -> bool:
    """Whether the hook has made its last count, so that only the run's end could show more."""
    return any(count["is_last"] for count in _counts(trace))


def is_awaiting_epochs(trace: Trace) -> bool:
    """Whether the hook will count again once a loop over a stream has ended twice."""
    return any(count.get("awaits") for count in _counts(trace)[-1:])


def is_in_doubt(trace: Trace) -> bool:
    """Whether the latest count is only a most."""
    return any(count["doubt"] for count in _counts(trace)[-1:])


def counted_length(trace: Trace) -> RunLength:
    """Known if the last two counts agree, and neither is in doubt. Until there are two, it has only a `most`."""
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
    """Those of the first process that counted."""
    counts = trace.events["length"]
    return [count for count in counts if count["pid"] == counts[0]["pid"]]


def _contradiction(first: Event, last: Event, trace: Trace) -> str:
    if first["length"] != last["length"] or last["update"] != last["own_rounds"] + 1:
        return "its updates do not keep pace with its loops, as when a library accumulates or skips some"
    if trace.main.rounds > last["length"]:
        return f"it went on past the {last['length']:,} updates that its loops seemed to allow"
    return ""


def _evidence(count: Event) -> str:
    loops = [text if passes is None else f"{passes:,} × {text}" for text, passes in count["loops"]]
    return ", around ".join(filter(None, [*loops, count["framework"]])) or "its code"


def _cross_checks(count: Event, updates: int | None) -> str:
    """What its scheduler and its progress bar say. They may be set for another length than its loops have."""
    return "".join(
        f"; {source} agrees" if updates and is_about(total, updates) else f"; {source} is set for {total:,}"
        for source, total in count.get("others", {}).items()
    )
