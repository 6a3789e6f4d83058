"""Decides the rate of each update. Every parameter group counts its own updates, and looks up its rate by that."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from _lrbench_asking import LENGTH, Asker
from _lrbench_checkpoints import Known, KnownGroups
from _lrbench_lineage import Lineage, TrackedGroup
from _lrbench_recipe import Substitution
from _lrbench_table import RATES, LiveRateTable, RateTable

if TYPE_CHECKING:
    from ._lrbench_settings import Settings

_APPLYING = "apply/"
_MOST_QUESTIONS = 200  # a script that builds optimizers without end would do little else but ask


class Steering:
    """Gives each group its rate, by its plan in the settings. For a group that has none, it asks the tuner."""

    def __init__(
        self, lineage: Lineage, asker: Asker, substitution: Substitution, folder: Path, settings: Settings
    ) -> None:
        self._lineage, self._asker, self._substitution, self._folder = lineage, asker, substitution, folder
        self._rates = (LiveRateTable if settings["is_live"] else RateTable)(folder / RATES)  # empty: the script's own
        self._factor, self._plans, self._run = settings["factor"], settings["groups"], f"{settings['run']}/"
        self._known = {name for name, plan in self._plans.items() if plan["height"]}  # a frozen one may yet thaw
        self.groups = KnownGroups(self._run)
        self._tracked_groups: dict[str, TrackedGroup] = {}
        self._questions = 0
        self._counted_at = 0  # the update at which the run's length has just been counted

    def tracked(self, optimizer: Any, group: dict[str, Any], weights: list[Any], own_rate: float) -> TrackedGroup:
        """Return the tracked state of a group that is about to step, with the script's own rate noted in it."""
        known = self.groups.find(optimizer, group)
        tracked = known.tracked or self._meet(optimizer, known, weights)
        tracked.own_rate = own_rate
        return tracked

    def settle(self, stepping: list[TrackedGroup]) -> None:
        """Bring the plans of these groups up to date before they update, asking the tuner if need be."""
        if not self._rates.size:
            return
        if self._counted_at and stepping:
            self._ask(f"{LENGTH} at {self._counted_at}", stepping)
            self._counted_at = 0
        unsure = [tracked for tracked in stepping if tracked.name not in self._known and tracked.may_have_changed()]
        if unsure and self._questions < _MOST_QUESTIONS:
            self._questions += 1
            self._ask(f"{unsure[0].name} at {unsure[0].updates}", stepping)
        for tracked in stepping:
            plan = self._plans.get(tracked.name, tracked.plan)
            if plan is not tracked.plan:
                if not tracked.is_resumed:
                    tracked.count += plan["start"] - tracked.plan["start"]
                tracked.plan = plan

    def on_count(self, update: int) -> None:
        """Note that the run's length has been counted, so that the policy may have to be fitted to it."""
        self._counted_at = update

    def rate(self, tracked: TrackedGroup) -> float | None:
        """Return the rate for the group's next update, or None to leave the script's own."""
        size, length = self._rates.size, tracked.plan["length"]
        if not size:
            return None if self._factor == 1 else tracked.own_rate * self._factor
        if not length or (not tracked.own_rate and self._lineage.others_train(tracked)):  # or frozen for now
            return None
        return float(self._rates.look_up(min(tracked.count * size // length, size - 1)) * tracked.plan["height"])

    def true_rate(self, own: float) -> float:
        """Return the rate that ran for one that the script logs: the last of the group whose own is nearest."""
        if not self._rates.size:
            assert self._factor is not None  # a policy always has rates
            return float(own * self._factor)
        latest = sorted(self._tracked_groups.values(), key=lambda tracked: -tracked.last_update)
        if any(own == tracked.used_rate for tracked in latest):  # a framework hands on what was put right already
            return own
        if not latest:
            return float(self._rates.look_up(0))
        return float(min(latest, key=lambda tracked: abs(tracked.own_rate - own)).used_rate)

    def count(self, tracked: TrackedGroup, used_rate: float) -> str:
        """Count an update that has been made, and return the group's fields for the trace."""
        count = tracked.count
        tracked.count += 1
        self._lineage.on_update(tracked, used_rate)
        return f"{tracked.name} {count} {tracked.own_rate!r} {used_rate!r}"

    def _ask(self, question: str, stepping: list[TrackedGroup]) -> None:
        fields = [each for tracked in stepping for each in (tracked.name, tracked.count, tracked.own_rate, 0)]
        answer = self._asker.ask(question, stepping=fields)
        self._plans.update(answer.get("groups", {}))
        if "rates" in answer:
            self._rates = RateTable(self._folder / answer["rates"])
            self._substitution.want(answer["optimizer"])

    def _meet(self, optimizer: Any, known: Known, weights: list[Any]) -> TrackedGroup:
        """Begin to track a group. A checkpoint of this run gives its name and count; another run's says nothing."""
        saved_name, saved_count = known.mark or ("", 0)
        name = saved_name[len(self._run) :] if saved_name.startswith(self._run) else None
        if name and name in self._tracked_groups:  # a rollback into a new optimizer
            saved_count = max(saved_count, self._tracked_groups[name].count)
        tracked = self._lineage.meet(optimizer, known.group, weights, name)
        is_known = tracked in self._tracked_groups.values()
        start = tracked.count if is_known else self._place(tracked)
        length = tracked.plan["length"]
        is_resumed = name or (self._run == _APPLYING and saved_count and not self._tracked_groups)  # as Keras's is
        is_finished = 0 <= saved_count - length <= 1 + length // 50  # what follows is a new run
        tracked.is_resumed = bool(is_resumed and not is_finished)
        tracked.count = saved_count if tracked.is_resumed else start
        self._tracked_groups[tracked.name] = tracked
        known.tracked = tracked
        return tracked

    def _place(self, tracked: TrackedGroup) -> int:
        """Give the group its plan, and return where its count begins."""
        whole = {"length": self._rates.size, "height": 1, "start": 0, "leader": ""}
        tracked.plan = plan = self._plans.get(tracked.name, whole)
        leader = self._tracked_groups.get(plan["leader"])
        if leader is None:
            return int(plan["start"])
        return max(0, int(round(leader.count / leader.plan["length"] * plan["length"]) - plan["behind"]))
