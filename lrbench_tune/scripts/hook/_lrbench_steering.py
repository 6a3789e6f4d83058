"""The rate of each update. Every parameter group counts its own updates, and looks up its rate by that count.

The count and the group's name are keys of the group's dict, so they travel with the script's checkpoints.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

from _lrbench_asking import LENGTH, Asker
from _lrbench_lineage import Lineage, Member
from _lrbench_recipe import Substitution
from _lrbench_table import RATES, LiveRateTable, RateTable

NAME, COUNT = "lrbench_tune_group", "lrbench_tune_updates"
_APPLYING = "apply/"
_MOST_QUESTIONS = 200  # a script that builds optimizers without end would do little else but ask


class Steering:
    """`settings["groups"]` has a plan for each group that is known, by its name. For any other, it asks."""

    def __init__(
        self, lineage: Lineage, asker: Asker, substitution: Substitution, folder: Path, settings: dict[str, Any]
    ) -> None:
        self._lineage, self._asker, self._substitution, self._folder = lineage, asker, substitution, folder
        self._rates = (LiveRateTable if settings["is_live"] else RateTable)(folder / RATES)  # empty: the script's own
        self._factor, self._plans, self._run = settings["factor"], settings["groups"], f"{settings['run']}/"
        self._known = {name for name, plan in self._plans.items() if plan["height"]}  # a frozen one may yet thaw
        self._members: dict[str, Member] = {}
        self._questions = 0
        self._counted_at = 0  # the update at which the run's length has just been counted

    def member(self, optimizer: Any, group: dict[str, Any], weights: list[Any], own_rate: float) -> Member:
        member = self._members.get(group.get(NAME, "")) or self._meet(optimizer, group, weights)
        member.own_rate = own_rate
        return member

    def settle(self, stepping: list[tuple[dict[str, Any], Member]]) -> None:
        """Before these groups update, bring their plans up to date."""
        if not self._rates.size:
            return
        if self._counted_at and stepping:
            self._ask(f"{LENGTH} at {self._counted_at}", stepping)
            self._counted_at = 0
        unsure = [member for _, member in stepping if member.name not in self._known and member.may_have_changed()]
        if unsure and self._questions < _MOST_QUESTIONS:
            self._questions += 1
            self._ask(f"{unsure[0].name} at {unsure[0].updates}", stepping)
        for group, member in stepping:
            plan = self._plans.get(member.name, member.plan)
            if plan is not member.plan:
                group[COUNT] += 0 if member.is_resumed else plan["start"] - member.plan["start"]
                member.plan = plan

    def on_count(self, update: int) -> None:
        """The run's length has been counted, and the policy may have to be fitted to it."""
        self._counted_at = update

    def rate(self, member: Member, group: dict[str, Any]) -> float | None:
        """None leaves the script's own."""
        size, length = self._rates.size, member.plan["length"]
        if not size:
            return None if self._factor == 1 else member.own_rate * self._factor
        if not length or (not member.own_rate and self._lineage.others_train(member)):  # or frozen for now
            return None
        return float(self._rates.look_up(min(group[COUNT] * size // length, size - 1)) * member.plan["height"])

    def count(self, member: Member, group: dict[str, Any], used_rate: float) -> str:
        """After an update. Returns what the trace says of it."""
        count = group[COUNT]
        group[COUNT] = member.count = count + 1
        self._lineage.on_update(member, used_rate)
        return f"{member.name} {count} {member.own_rate!r} {used_rate!r}"

    def _ask(self, question: str, stepping: list[tuple[dict[str, Any], Member]]) -> None:
        fields = [each for group, member in stepping for each in (member.name, group[COUNT], member.own_rate, 0)]
        answer = self._asker.ask(question, stepping=fields)
        self._plans.update(answer.get("groups", {}))
        if "rates" in answer:
            self._rates = RateTable(self._folder / answer["rates"])
            self._substitution.want(answer["optimizer"])

    def _meet(self, optimizer: Any, group: dict[str, Any], weights: list[Any]) -> Member:
        """A checkpoint of this run gives a group its name and its count. One of any other run says nothing."""
        name = group[NAME][len(self._run) :] if group.get(NAME, "").startswith(self._run) else None
        member = self._lineage.meet(optimizer, group, weights, name)
        start = member.count if self._run + member.name in self._members else self._place(member)
        length = member.plan["length"]
        is_resumed = name or (self._run == _APPLYING and group.get(COUNT) and not self._members)  # as Keras's is
        is_finished = is_resumed and 0 <= group[COUNT] - length <= 1 + length // 50  # what follows is a new run
        member.is_resumed = bool(is_resumed and not is_finished)
        if not member.is_resumed:
            group[COUNT] = start
        group[NAME], member.count = self._run + member.name, group[COUNT]
        self._members[group[NAME]] = member
        return member

    def _place(self, member: Member) -> int:
        """Gives it its plan, and returns where its count begins."""
        whole = {"length": self._rates.size, "height": 1, "start": 0, "leader": ""}
        member.plan = plan = self._plans.get(member.name, whole)
        leader = self._members.get(self._run + plan["leader"])
        if leader is None:
            return int(plan["start"])
        return max(0, int(round(leader.count / leader.plan["length"] * plan["length"]) - plan["behind"]))
