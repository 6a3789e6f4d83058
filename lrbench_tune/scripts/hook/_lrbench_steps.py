"""Sets the rates only for the time of one optimizer step, so that the script's scheduler finds its own again."""

from __future__ import annotations

import sys
from typing import Any

from _lrbench_lineage import TrackedGroup
from _lrbench_steering import Steering
from _lrbench_tools import TraceWriter


class Step:
    """Sets and restores the rates for one call of `step`. `groups` pairs each group's dict with its weights."""

    def __init__(self, steering: Steering, optimizer: Any, groups: list[tuple[dict[str, Any], list[Any]]]) -> None:
        self._steering, self.optimizer, self._groups = steering, optimizer, groups
        self._held: list[tuple[dict[str, Any], TrackedGroup, Any, float | None]] = []  # with its own rate, and ours
        self._used: list[float] | None = None

    def hold(self) -> None:
        """Set our rates. All the script's own are read first, since groups may share one tensor."""
        steering, held = self._steering, []
        for group, weights in self._groups:
            own = group["lr"]
            is_plain = type(own) is float  # as nearly all are; this runs at every step
            tracked = steering.tracked(self.optimizer, group, weights, own if is_plain else number(own))
            if weights:  # ZeRO 3 steps with all groups empty but one
                held.append((group, tracked, own if is_plain else _copy(own)))
        steering.settle([tracked for _, tracked, _ in held])
        self._held = [(group, tracked, own, steering.rate(tracked)) for group, tracked, own in held]
        for group, _, _, rate in self._held:
            if rate is not None:
                _set(group, rate)

    def release(self) -> None:
        """Put the script's own rates back."""
        for group, _, own, rate in self._held:
            if rate is not None:
                _set(group, own)
        self._held = []

    def hold_again(self) -> None:
        """Set our rates again before a parent's `step`. Any that the subclass has set are then the script's own."""
        rates = self._present_rates()
        for (group, tracked, own, rate), now in zip(self._held, rates):
            if now == (tracked.own_rate if rate is None else rate):
                _set(group, own)
        self.hold()

    def read_back(self) -> None:
        """Note the rates as the update left them. The first call counts, since the innermost step knows best."""
        self._used = self._used or self._present_rates()

    def covers(self, group: dict[str, Any]) -> bool:
        """Return whether this step holds the group already, as under `super().step()` or a wrapper's inner step."""
        return any(group is held for held, _ in self._groups) or number(group["lr"]) in self._present_rates()

    def finish(self, trace: TraceWriter, counted: set[TrackedGroup] | None) -> str:
        """Write the update to the trace, and return the name of its first group.

        `counted` holds the groups that have had their update in an engine's step, which may take several calls.
        """
        self.read_back()
        assert self._used is not None
        fields = []
        for (_, tracked, _, _), used in zip(self._held, self._used):
            if counted is None or tracked not in counted:
                fields.append(self._steering.count(tracked, used))
        if counted is not None:
            counted.update(tracked for _, tracked, _, _ in self._held)
        if fields:
            trace.step(fields)
        return self._held[0][1].name if self._held else ""

    def _present_rates(self) -> list[float]:
        """Return the groups' rates. One on a GPU is taken to be as it was set, since reading it would be a wait."""
        return [
            (tracked.own_rate if rate is None else rate) if _is_on_gpu(group["lr"]) else float(group["lr"])
            for group, tracked, _, rate in self._held
        ]


_copies: dict[int, tuple[float, Any, Any]] = {}  # by a tensor's id: its last value, and a copy that is under way


def number(rate: Any) -> float:
    """Return a rate as a float. One on a GPU is copied without waiting, and so may be a few updates old."""
    if not _is_on_gpu(rate):
        return float(rate)
    value, copy, arrival = _copies.get(id(rate)) or (float(rate), None, None)
    if arrival is None or arrival.query():
        value = value if copy is None else float(copy)
        copy, arrival = rate.to("cpu", non_blocking=True), sys.modules["torch"].cuda.Event()
        arrival.record()
    _copies[id(rate)] = value, copy, arrival
    return value


def _is_on_gpu(rate: Any) -> bool:
    return getattr(rate, "is_cuda", False)


def _copy(rate: Any) -> Any:
    return rate.clone() if hasattr(rate, "fill_") else rate


def _set(group: dict[str, Any], rate: Any) -> None:
    """Set a group's rate. A tensor is changed in place, since compiled code may hold it."""
    if type(group["lr"]) is float or not hasattr(group["lr"], "fill_"):
        group["lr"] = rate
    elif hasattr(rate, "fill_"):
        group["lr"].copy_(rate)
    else:
        group["lr"].fill_(rate)
