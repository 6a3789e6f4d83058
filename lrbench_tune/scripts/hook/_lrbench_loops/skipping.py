"""Skips ahead in a long loop, so that a dry run of 600,000 passes takes as long as one of a few dozen.

Two periods of the loop are compared. If they did the same arithmetic, and each counter grew by as much in both, then
every number in them grows evenly. It will go on so until one changes its sign or a remainder wraps, and a division
says when. A period is one pass at first, and grows to a multiple of the moduli, as under gradient accumulation.
"""

from __future__ import annotations

import ast
import math
from typing import Any, NamedTuple

from .values import PLAIN, is_known, is_same

# What a number must keep, for a later pass to go as this one did.
_VALUE, _SIGN, _ONE_FACTOR, _REMAINDER = range(4)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_FIRST_LOOK, _LONGEST_PERIOD = 8, 10_000  # passes
_WORTHWHILE, _TRIES = 50, 4  # periods in one skip, and shorter skips before the period grows


class Ledger:
    """Records the arithmetic of a dry run, as far as the way through its loops may depend on it."""

    def __init__(self) -> None:
        self.entries: list[tuple[Any, ...]] = []

    def note_operation(self, symbol: Any, operands: tuple[Any, ...], result: Any) -> None:
        """Record what must stay the same about an operation for a later pass to take the same branches."""
        kind = type(symbol)
        if not is_known(result) or kind in (ast.Not, ast.Is, ast.IsNot):
            return
        are_whole = all(type(each) in (int, bool) for each in operands)
        if kind in _COMPARISONS and all(type(each) in (int, float) for each in operands):
            self.entries.append((_SIGN, operands[0] - operands[1]))
        elif are_whole and kind in (ast.Add, ast.Sub, ast.USub):
            self.entries.append((_SIGN, result))
        elif are_whole and kind is ast.Mult:
            self.entries += [(_ONE_FACTOR, *operands), (_SIGN, result)]
        elif are_whole and kind in (ast.Mod, ast.FloorDiv) and operands[1] > 0:
            self.entries += [(_REMAINDER, *operands), (_SIGN, result)]
        else:
            self.note_use(*operands)

    def note_use(self, *values: Any) -> None:
        """Record that these values must stay as they are, since what was made of them need not grow evenly."""
        for value in values:
            if type(value) in (list, tuple):
                self.note_use(len(value), *value[:_FIRST_LOOK])
            elif type(value) in PLAIN:
                self.entries.append((_VALUE, value))


class _Mark(NamedTuple):
    entries: int  # in the ledger so far
    values: dict[tuple[int, Any], Any]  # by a table's place, and a key in it


class Skipper:
    """Skips passes in one round of one loop. `tables` hold all the variables that outlast a pass."""

    def __init__(self, ledger: Ledger, tables: list[dict[Any, Any]]) -> None:
        self._ledger, self._tables = ledger, tables
        self._marks: list[_Mark] = []
        self._period, self._wait, self._tries = 1, _FIRST_LOOK, 0
        self._passes = 0  # that were gone through at this period

    def after_pass(self, most: float) -> float:
        """Skip up to `most` passes, and return how many. That is infinite if the loop would never end."""
        if most < _WORTHWHILE:  # a skip would save little, and keep a loop around this one from skipping
            return 0
        self._passes += 1
        self._wait -= 1
        if self._wait:
            return 0
        values = {(place, key): value for place, table in enumerate(self._tables) for key, value in table.items()}
        self._marks.append(_Mark(len(self._ledger.entries), values))
        self._wait = period = self._period
        if len(self._marks) < 3:
            return 0
        first, second, third = self._marks
        self._marks, entries = [], self._ledger.entries
        earlier, later = entries[first.entries : second.entries], entries[second.entries :]
        growth = _growth(first.values, second.values, third.values)
        periods: float = 0
        if growth is not None and len(earlier) == len(later):
            signs = [_until_its_sign_changes(values[key], gain) for key, gain in growth.items()]
            periods = min(*map(_periods_alike, earlier, later), *signs, most / period, math.inf)
        if periods < _WORTHWHILE:
            self._try_otherwise({entry[2] for entry in later if entry[0] == _REMAINDER})
        else:
            self._keep_or_lengthen(period * _periods_in_a_cycle(earlier, later))
        if growth is None or not 1 <= periods < math.inf:
            return periods if periods == math.inf else 0
        for (place, key), gain in growth.items():
            self._tables[place][key] += int(periods) * gain
        self._ledger.entries.append((_VALUE, object()))  # a loop around this one has no record of what was skipped
        return int(periods) * period

    def _keep_or_lengthen(self, cycle: int) -> None:
        """Keep a period that serves, until it has cost more passes than a look at the whole cycle would."""
        self._tries = 0
        if self._passes > cycle and cycle <= _LONGEST_PERIOD:
            self._period = self._wait = cycle

    def _try_otherwise(self, moduli: set[int]) -> None:
        self._tries += 1
        self._wait += self._tries  # out of step with whatever was in the way
        if self._tries % _TRIES or not moduli:
            return
        factors = (modulus // math.gcd(modulus, self._period) for modulus in sorted(moduli))
        factor = next((each for each in factors if each > 1), min(moduli))
        self._period = self._period * factor if self._period * factor <= _LONGEST_PERIOD else 1
        self._passes = 0


def _growth(first: dict[Any, Any], second: dict[Any, Any], third: dict[Any, Any]) -> dict[Any, int] | None:
    """Return what each counter gains in a period, or None if any variable changes in another way."""
    if first.keys() != third.keys():
        return None
    growth = {}
    for key, value in third.items():
        values = first[key], second[key], value
        if all(type(each) is int for each in values) and values[1] - values[0] == value - values[1]:
            growth[key] = value - values[1]
        elif not (is_same(values[0], value) and is_same(values[1], value)):
            return None
    return growth


def _periods_in_a_cycle(earlier: list[tuple[Any, ...]], later: list[tuple[Any, ...]]) -> int:
    """Return after how many periods all remainders are as they were."""
    periods = 1
    for before, after in zip(earlier, later):
        if after[0] == _REMAINDER:
            gain, modulus = after[1] - before[1], after[2]
            periods *= modulus // math.gcd(modulus, gain * periods)
    return periods


def _periods_alike(earlier: tuple[Any, ...], later: tuple[Any, ...]) -> float:
    """Return for how many further periods an entry of the ledger keeps what it must."""
    kind = later[0]
    if earlier == later:
        return math.inf
    if earlier[0] != kind or kind == _VALUE:
        return 0
    if kind == _SIGN:
        return _until_its_sign_changes(later[1], later[1] - earlier[1])
    if kind == _ONE_FACTOR:
        return math.inf if earlier[1] == later[1] or earlier[2] == later[2] else 0
    (_, before, modulus), gain = earlier, later[1] - earlier[1]
    if modulus != later[2]:
        return 0
    if not gain % modulus:
        return math.inf
    room = modulus - 1 - before % modulus if gain > 0 else before % modulus
    return float(max(0, room // abs(gain) - 1))


def _until_its_sign_changes(value: float, gain: float) -> float:
    """Return for how many periods the value keeps its sign. 0 is a sign of its own, since `==` tells it apart."""
    if not gain:
        return math.inf
    if not (value - gain) * value > 0 or not math.isfinite(gain):
        return 0
    return math.inf if value * gain > 0 else math.ceil(-value / gain) - 1
