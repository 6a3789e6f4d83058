"""Tracks each parameter group: its name, whose weights it trains, and whether those go on from where they were."""

from __future__ import annotations

import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any

from _lrbench_building import name_of
from _lrbench_tools import TraceWriter, claim_number, rank

_SAMPLED_VALUES, _EARLY_UPDATES = 64, 16
_NEARER = 0.7


class TrackedGroup:
    """Holds what this process knows of one parameter group: its plan, its count of updates and its rates."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.plan: dict[str, Any] = {}  # the fields of a GroupPlan
        self.count, self.own_rate, self.used_rate = 0, 0.0, 0.0
        self.is_resumed = False  # whether its count came from a checkpoint
        self.updates, self.last_update, self.rate_sum = 0, -1, 0.0  # in this process
        self.weight_sample: _WeightSample | None = None

    def weights_continue(self) -> bool:
        """Return False if the group's weights were put back, or drawn anew. This waits for their device."""
        return not self.weight_sample or self.weight_sample.weights_continue()

    def may_have_changed(self) -> bool:
        """Return whether to ask for its plan again: its updates have doubled, or it is no longer frozen."""
        has_doubled = not self.updates & (self.updates - 1)
        return has_doubled or bool(self.own_rate and not self.plan["height"])


class _WeightSample:
    """Keeps a few values of one weight on its device. They are read only when another group takes it over."""

    def __init__(self, weight: Any, earlier: _WeightSample | None) -> None:
        self._weight = weakref.ref(weight)
        self.start = self.recent = self.sample()
        self.origin: Any = earlier.origin if earlier and earlier._weight() is weight else self.start

    def sample(self) -> Any:
        weight: Any = self._weight()
        with suppress(Exception):  # it may be gone, empty, sparse or sharded
            values = getattr(weight, "_local_tensor", weight).detach()
            row = values[(0,) * (values.dim() - 1)][:_SAMPLED_VALUES] if values.dim() else values
            return row.clone()
        return None

    def weights_continue(self) -> bool:
        """Return False if the weight was put back, or drawn anew."""
        now = self.sample()
        from_recent, from_start, from_origin = (_distance(now, each) for each in (self.recent, self.start, self.origin))
        return not from_recent or bool(from_start and from_recent < _NEARER * from_origin)


class _Built:
    """Remembers when one optimizer was built, and with which groups."""

    def __init__(self, at: int) -> None:
        self.at = at
        self.rates: dict[int, float] = {}  # that its groups were added with, by their ids
        self.tracked_groups: list[TrackedGroup] = []


class Lineage:
    """Names new parameter groups, and writes to the trace which earlier group's weights each goes on from."""

    def __init__(self, trace: TraceWriter, folder: Path) -> None:
        self._trace, self._folder = trace, folder
        self._built: weakref.WeakKeyDictionary[Any, _Built] = weakref.WeakKeyDictionary()
        # By a weight's id: a weak reference to it, the last group that trained it, and that group's role.
        self._trainers: dict[int, tuple[Any, TrackedGroup, int]] = {}
        self.updates = 0  # of all groups together

    def on_new_group(self, optimizer: Any, *args: Any, **kwargs: Any) -> None:
        """Remember the rate that a group was added with, before any scheduler changes it."""
        group = optimizer.param_groups[-1]
        self._about(optimizer).rates[id(group)] = float(group.get("lr") or 0)

    def meet(self, optimizer: Any, group: dict[str, Any], weights: list[Any], name: str | None) -> TrackedGroup:
        """Track a group at its first step. An optimizer built anew over the same weights keeps its groups' names."""
        built, kind = self._about(optimizer), name_of(optimizer)
        all_weights = frozenset(id(weight) for each in optimizer.param_groups for weight in each["params"])
        role = hash((kind, all_weights, frozenset(map(id, weights))))
        known = (self._trainers.get(id(weight)) for weight in weights)
        _, earlier, earlier_role = next((each for each in known if each and each[0]() is not None), (None, None, 0))
        follows = earlier if earlier and earlier.weights_continue() else None
        if follows and not name and role == earlier_role and built.at > follows.last_update:
            tracked = follows
        else:
            declared_rate = float(group.get("initial_lr") or built.rates.get(id(group), group["lr"]))
            tracked = TrackedGroup(self._claim(kind, name))
            trained = [weight for weight in weights if weight.grad is not None] or weights
            if trained:
                tracked.weight_sample = _WeightSample(
                    max(trained, key=lambda each: each.numel()), follows.weight_sample if follows else None
                )
            self._trace.note(
                group=tracked.name,
                follows=follows and follows.name,
                is_late=built.at >= self.updates > 0 or bool(earlier and not follows),
                scale=group.get("lr_scale", 1),
                declared_rate=declared_rate,
                parameters=sum(weight.numel() for weight in weights),
            )
        built.tracked_groups.append(tracked)
        self._trainers.update((id(weight), (weakref.ref(weight), tracked, role)) for weight in weights)
        return tracked

    def on_update(self, tracked: TrackedGroup, used_rate: float) -> None:
        """Count a group's update, and note in the trace how far its first ones have moved its weights."""
        tracked.used_rate = used_rate
        tracked.updates += 1
        tracked.last_update = self.updates
        self.updates += 1
        if tracked.weight_sample and (tracked.updates <= _EARLY_UPDATES or not tracked.updates % _EARLY_UPDATES):
            tracked.weight_sample.recent = recent = tracked.weight_sample.sample()
            tracked.rate_sum += used_rate
            if tracked.updates == _EARLY_UPDATES and recent is not None:  # the only wait for a device, once
                moved = _distance(recent, tracked.weight_sample.start)
                self._trace.note(moved=tracked.name, distance=moved, rate_sum=tracked.rate_sum)

    def others_train(self, tracked: TrackedGroup) -> bool:
        """Return whether others have a rate, so that this group's 0 freezes it and is no end of a schedule."""
        for optimizer, built in list(self._built.items()):
            if not built.tracked_groups:
                rates = [group.get("lr") for group in optimizer.param_groups]
            else:
                is_own = tracked in built.tracked_groups
                rates = [
                    each.own_rate for each in built.tracked_groups if is_own or each.last_update > tracked.last_update
                ]
            if any(rates):
                return True
        return False

    def _about(self, optimizer: Any) -> _Built:
        return self._built.get(optimizer) or self._built.setdefault(optimizer, _Built(self.updates))

    def _claim(self, kind: str, name: str | None) -> str:
        """Return a group's name. Groups are numbered by kind in order of first steps, across a rank's processes."""
        wanted = int(name.rpartition("#")[2]) if name else None
        number = claim_number(self._folder / f"groups-{rank()}-{kind}", wanted)
        return name or f"{kind}#{number}"


def _distance(first: Any, second: Any) -> float:
    if first is None or second is None or first.shape != second.shape:
        return 0.0
    return float((first.cpu() - second.cpu()).abs().double().norm())
