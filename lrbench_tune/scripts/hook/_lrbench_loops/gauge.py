"""Decides when to count a run's updates, starts the dry run, and reports the count.

It counts at the first update, and again `UPDATES_APART` later. If the dry run understands the script, both counts give
the same total. If the total depends on a *stream*, an iterable of unknown length, in a loop that is repeated, the pair
of counts is made once that loop has ended twice, and so has shown its length.
"""

from __future__ import annotations

import ast
import math
import time
from contextlib import suppress
from typing import Any, Callable

from .dry_run import DryRun
from .effects import EffectsFinder
from .frameworks import count_by_framework
from .memory import Restart
from .positions import Positions, RunningFrame
from .source import is_user_code, package_of, path_to_call, running_frames, variables_of, within
from .statements import Start, Uncountable
from .values import UNKNOWN, attribute, global_or_builtin, is_optimizer, peek, plain

UPDATES_APART = 15
_SECONDS_FOR_A_COUNT = 10
# Their loops go over groups, ranks or arguments, and never over batches.
_NO_TRAINING_LOOPS = ("torch", "accelerate", "deepspeed", "fire", "hydra", "absl", "click", "typer")
_NOTEBOOKS = ("IPython", "ipykernel")


class Gauge:
    """Watches the first updates of a run, and calls `report` with each count of its length.

    The keyword arguments of `report` become an event of the trace, which facts/length.py reads:

    - `length`: the updates of the whole run, or an upper bound if there is a `doubt`, or None.
    - `doubt`: why the count may be wrong; empty if nothing says so.
    - `doubts_a_stream`: whether the only doubt is that a stream may run out.
    - `update`: the update at which it was made.
    - `is_last`: whether no further count will follow.
    - `awaits`: whether the next count waits for a stream to show its length.
    - `loops`, `framework`: the loops or the framework's counters that it comes from, to show to the user.
    - `others`: the totals that the script's scheduler and progress bar are set for.
    """

    def __init__(self, report: Callable[..., None]) -> None:
        self._report = report
        self._positions = Positions()
        self._updates = 0  # in rounds, as a dry run counts them
        self._stepped: set[int] = set()
        self._due: float = 1  # the update at which to count next
        self._awaited: list[Any] = []  # loops over streams, which have to end before they can be counted
        self._constants: dict[Any, Any] | None = None  # by the first count of a pair
        self._sites: set[Any] = set()
        self._steps: set[Any] = set()
        self._optimizers: set[int] = set()
        self.is_done = False

    def on_backward(self) -> None:
        """Note how far the loops have come, since under gradient accumulation not every pass makes an update."""
        self._guarded(lambda: self._positions.observe(_frames_to_follow(running_frames())))

    def on_skipped_step(self) -> None:
        """Count a step that a gradient scaler left out: the script counts it, so it is part of the length."""
        self._updates += 1

    def on_step(self, optimizer: Any) -> None:
        """Note that the optimizer is about to update, and count the run's length if that is due."""
        is_new_round = not self._stepped or id(optimizer) in self._stepped
        if is_new_round:
            self._updates, self._stepped = self._updates + 1, set()
        self._stepped.add(id(optimizer))
        self._guarded(lambda: self._observe_step(is_new_round))

    def _guarded(self, action: Callable[[], None]) -> None:
        """Run the action, and report any error as a doubt: code that defeats a dry run must not end the training."""
        try:
            if not self.is_done:
                action()
        except Exception as error:
            self._note(None, doubt=f"its code could not be followed ({type(error).__name__}: {error!s:.80})")

    def _observe_step(self, is_new_round: bool) -> None:
        """Note the calls that led to this update and the loops' positions, and count if that is due."""
        frames = running_frames()
        framework = count_by_framework(frames, self._updates - 1)
        stack = _frames_to_follow(frames[: framework[0]] if framework else frames)
        if not all(frame.path for frame in stack) or not (stack or framework):
            return self._note(None, doubt="the source of its loop could not be read")
        self._positions.observe(stack)
        self._sites.update(frame.path[-1] for frame in stack)
        if not framework:
            call = stack[-1].path[-1]
            values = [peek(part, stack[-1].names) for part in (getattr(call.func, "value", None), *call.args)]
            self._steps.add(call)
            self._optimizers.update(map(id, filter(is_optimizer, values)))
        has_waited = bool(self._awaited) and all(len(self._positions.ended[loop]) == 2 for loop in self._awaited)
        if is_new_round and (self._updates >= self._due or has_waited):
            self._count(frames, stack, framework)
        return None

    def _count(self, frames: list[Any], stack: list[RunningFrame], framework: Any) -> None:
        """Make one count from the present stack, report it, and decide when the next one is due."""
        place, count = framework or (0, None)
        if count and count.left == math.inf:
            return self._note(None, doubt="its framework knows of no end")
        packages = {package_of(frame.globals) for frame in stack if not is_user_code(frame.code.co_filename)}
        entry = frames[place].f_code if count else None
        finder = EffectsFinder(self._sites, self._steps, packages, entry, [frame.globals for frame in stack])
        for frame in reversed(stack):  # innermost first, so that each function is read with its variables' real values
            for statement in frame.path[0].body:
                finder.of(statement, frame.names)
        optimizers = None if self._constants is None else self._optimizers
        deadline = time.thread_time() + _SECONDS_FOR_A_COUNT
        start = Start(stack, int(count.left) - 1 if count else None, self._positions, finder, optimizers, deadline)
        try:
            run, streams, has_count = _count_with_streams(start)
        except Uncountable as reason:
            return self._note(None, doubt=str(reason), loops=reason.loops)
        doubt = (count and count.doubt) or run.doubt or self._doubt_from_changed_constants(run)
        if any(package_of(frame.f_globals) in _NOTEBOOKS for frame in frames):
            doubt = doubt or "a later cell of its notebook may train too"
        can_wait = all(self._positions.is_repeated(loop) and len(self._positions.ended[loop]) < 2 for loop in streams)
        self._awaited = list(streams) if can_wait and not doubt else []
        doubts_a_stream = bool(streams and not doubt)
        if doubts_a_stream:
            doubt = f"{next(iter(streams.values()))} goes over a stream of unknown length"
        is_first = self._constants is None and not self._awaited
        self._constants = run.memory.constants() if is_first else None
        self._due = math.inf if self._awaited else self._updates + UPDATES_APART
        return self._note(
            self._updates + run.updates if has_count else None,
            doubt=doubt,
            doubts_a_stream=doubts_a_stream,
            loops=run.loops,
            framework=count.evidence if count else "",
            others=_declared_totals(stack, self._updates),
            awaits=bool(self._awaited),
            is_last=not (is_first or self._awaited),
        )

    def _doubt_from_changed_constants(self, run: DryRun) -> str:
        """Return a doubt if a number that the loops read has changed, though no dry run saw it assigned."""
        now = run.memory.constants()
        changed = [place[1] for place, value in (self._constants or {}).items() if now.get(place, value) != value]
        return f"its loops read {changed[0]}, which is changed elsewhere" if changed else ""

    def _note(self, total: int | None, is_last: bool = True, **fields: Any) -> None:
        self.is_done = is_last
        self._report(length=total, update=self._updates, is_last=is_last, **fields)


def _count_with_streams(start: Start) -> tuple[DryRun, dict[Any, str], bool]:
    """Make dry runs under different guesses at the streams' lengths, to see whether the count depends on them.

    Returns a dry run, the streams on which its count depends, and whether that count is at least an upper bound.
    """
    followed: set[Any] = set()
    passes = start.positions.passes
    shortest = _dry_run(start, followed, lambda loop: max(1, passes[loop]))
    if not shortest.streams:
        return shortest, {}, True
    if any(isinstance(node, (ast.Break, ast.Return)) for loop in shortest.streams for node in within(loop)):
        with suppress(Uncountable):
            endless = _dry_run(start, followed, lambda loop: math.inf)
            if endless.updates == shortest.updates:
                return endless, {}, True
            return endless, shortest.streams, True
    longer = _dry_run(start, followed, lambda loop: 2 * passes[loop] + 3)
    if longer.updates == shortest.updates:
        return longer, {}, True
    return longer, shortest.streams, False


def _dry_run(start: Start, followed: set[Any], assume: Callable[[Any], float]) -> DryRun:
    """Make a dry run, starting again whenever it finds that it has to follow a further variable."""
    while True:
        run = DryRun(start, followed, assume)
        try:
            run.run()
        except Restart:
            continue
        except Uncountable as reason:
            reason.loops = run.loops
            raise
        return run


def _frames_to_follow(frames: list[Any]) -> list[RunningFrame]:
    """Return the user's frames, and those of any library that runs a loop around the update."""
    candidates = [frame for frame in frames if is_user_code(frame.f_code.co_filename) or _may_loop(frame)]
    stack = [RunningFrame(frame.f_code, frame.f_globals, _names(frame), path_to_call(frame)) for frame in candidates]
    looping = {package_of(frame.globals) for frame in stack if frame.loops}
    return [frame for frame in stack if is_user_code(frame.code.co_filename) or package_of(frame.globals) in looping]


def _may_loop(frame: Any) -> bool:
    is_installed = "-packages" in frame.f_code.co_filename
    return is_installed and package_of(frame.f_globals) not in (*_NO_TRAINING_LOOPS, *_NOTEBOOKS)


def _names(frame: Any) -> Callable[[str], Any]:
    variables, code = variables_of(frame), frame.f_code

    def look_up(name: str) -> Any:
        if name in variables:
            return plain(variables[name])
        return UNKNOWN if name in code.co_varnames else global_or_builtin(frame.f_globals, name)

    return look_up


def _declared_totals(stack: list[RunningFrame], updates: int) -> dict[str, int]:
    """Return the totals set in the schedulers and progress bars that have kept pace with the updates so far."""
    found = {}
    for frame in stack if updates > UPDATES_APART else ():
        for value in map(frame.names, (*frame.code.co_varnames, *frame.code.co_names)):
            own = attribute(value, "__dict__")
            own = own if type(own) is dict else {}
            for counter, horizon in (("last_epoch", "T_max"), ("last_epoch", "total_steps"), ("n", "total")):
                done, total = own.get(counter), own.get(horizon)
                if type(done) is type(total) is int and updates - 2 <= done <= updates < total:
                    found["its progress bar" if counter == "n" else f"its {type(value).__name__}"] = total
    return found
