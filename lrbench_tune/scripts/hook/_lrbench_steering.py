"""The rate of each update. Every parameter group counts its own updates, and looks up its rate by that count.

The count and the group's name are keys of the group's dict, so they travel with the script's checkpoints.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

from _lrbench_guess import Guess
from _lrbench_lineage import Lineage, Member
from _lrbench_table import LiveRateTable, RateTable

NAME, COUNT = "lrbench_tune_group", "lrbench_tune_updates"
_APPLYING = "apply/"


class Steering:
    """`settings["groups"]` gives, by name, what the baseline showed of each group. None leaves a group alone."""

    def __init__(self, lineage: Lineage, folder: Path, settings: dict[str, Any]) -> None:
        self._lineage = lineage
        self._rates = (LiveRateTable if settings["is_live"] else RateTable)(
            folder
        )  # empty: the script's own, times the factor
        self._factor, self._plans, self._run = settings["factor"], settings["groups"], f"{settings['run']}/"
        self._members: dict[str, Member] = {}
        self._guess = Guess(self._rates.size)

    def member(self, optimizer: Any, group: dict[str, Any], weights: list[Any], own_rate: float) -> Member:
        member = self._members.get(group.get(NAME, "")) or self._meet(optimizer, group, weights)
        member.see(own_rate)
        return member

    def rate(self, member: Member, group: dict[str, Any]) -> float | None:
        """None leaves the script's own."""
        if not self._rates.size:
            return None if self._factor == 1 else member.own_rate * self._factor
        if not member.length or (not member.own_rate and self._lineage.others_train(member)):  # or frozen for now
            return None
        height = member.height
        if height is None:
            height = self._guess.height(member)
            group[COUNT] += self._guess.catch_up(member)
        size = self._rates.size
        return self._rates.look_up(min(group[COUNT] * size // member.length, size - 1)) * height

    def count(self, member: Member, group: dict[str, Any], used_rate: float) -> str:
        """After an update. Returns what the trace says of it."""
        count = group[COUNT]
        group[COUNT] = member.count = count + 1
        self._lineage.on_update(member, used_rate)
        return f"{member.name} {count} {member.own_rate!r} {used_rate!r}"

    def _meet(self, optimizer: Any, group: dict[str, Any], weights: list[Any]) -> Member:
        """A checkpoint of this run gives a group its name and its count. One of any other run says nothing."""
        name = group[NAME][len(self._run) :] if group.get(NAME, "").startswith(self._run) else None
        member = self._lineage.meet(optimizer, group, weights, name)
        start = member.count if self._run + member.name in self._members else self._place(member)
        is_resumed = name or (self._run == _APPLYING and group.get(COUNT) and not self._members)  # as Keras's is
        if not is_resumed or 0 <= group[COUNT] - member.length <= 1 + member.length // 50:
            group[COUNT] = start  # a run that goes on from a finished one is a new run
        group[NAME], member.count = self._run + member.name, group[COUNT]
        self._members[group[NAME]] = member
        return member

    def _place(self, member: Member) -> int:
        """Gives it its length and its height, and returns where its count begins."""
        if member.name not in self._plans:
            return self._guess.place(member) if self._rates.size else 0
        plan = self._plans[member.name]
        if plan is None:
            return 0
        member.length, member.height = plan["length"], plan["height"]
        leader = self._members.get(self._run + plan["leader"])
        if leader is None:
            return int(plan["start"])
        return max(0, int(round(leader.count / leader.length * member.length) - plan["behind"]))
