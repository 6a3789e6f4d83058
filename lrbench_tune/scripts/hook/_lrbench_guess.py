"""A length and a height for a group that no baseline has shown, as under `apply POLICY`.

It can go only by the past. Afterwards the whole record shows whether it was right, and the user is told if not.
"""

from __future__ import annotations

from _lrbench_lineage import Member

_FIRST_ITERATION = 10  # updates of another group, after which one that begins has joined late
_SWEEP = 8  # rises by one factor, which a rate finder makes and a warm-up does not


class Guess:
    def __init__(self, steps: int) -> None:
        self._steps = steps
        self._trainings: dict[Member, list[Member]] = {}
        self._latest: Member | None = None
        self._gaps: dict[Member, int] = {}

    def place(self, member: Member) -> int:
        """Returns where its count begins: with the training that it joins, or at 0 in one of its own."""
        member.length = self._steps
        latest = self._latest
        beside = latest if latest and not member.is_late and latest.count < self._steps else None
        leader = next((each for each in (member.sibling, member.follows, beside) if each in self._trainings), None)
        self._latest = member
        if leader is None or (leader is not member.sibling and leader.steady_rises >= _SWEEP):
            self._trainings[member] = [member]
            return 0
        self._trainings[member] = self._trainings[leader]
        self._trainings[member].append(member)
        if leader is member.follows and member.is_late:
            return leader.count
        if leader.updates <= _FIRST_ITERATION and not (leader is member.sibling and leader.updates > 1):
            return leader.count - leader.updates
        has_stepped = leader is not member.sibling and leader is not member.follows  # in this iteration
        return leader.count - 1 if has_stepped else leader.count

    def catch_up(self, member: Member) -> int:
        """A training that looked new is part of an earlier one if that goes on. Returns what this count lacks."""
        latest, self._latest = self._latest, member
        if latest and self._trainings[latest] is not self._trainings[member] and member.updates:
            for newcomer in self._trainings[latest]:
                self._gaps[newcomer] = max(0, member.count - newcomer.count)
                self._trainings[member].append(newcomer)
                self._trainings[newcomer] = self._trainings[member]
        return self._gaps.pop(member, 0)

    def height(self, member: Member) -> float:
        """Its highest rate so far over that of its training's first group. Present rates would let a decay back in."""
        training = self._trainings[member]
        first = next((each for each in training if each.peak), None) or training[0]
        own, theirs = (max(each.peak, each.declared_rate * each.scale) for each in (member, first))
        declared = own / theirs if theirs else member.scale / (first.scale or 1)
        measured = member.peak / first.peak if first.peak else declared
        # Only the first group may be warming up, or all may start from one rate.
        return (min(measured, declared) if first.is_rising else measured) * (first.scale or 1)
