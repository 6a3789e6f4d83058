"""Recognises each parameter group again: from step to step, after a rollback, and after a resume.

The groups' own dicts stay as they are. Their names and counts go into an optimizer's `state_dict` as an attribute, as
torch's `_metadata` goes into a model's, so the checkpoint has the keys that it has without us.
"""

from __future__ import annotations

import functools
import weakref
from collections import OrderedDict
from typing import Any, Callable, Sequence

from _lrbench_lineage import TrackedGroup
from _lrbench_tools import wrap

MARKS = "_lrbench_tune"  # the attribute: for each group, None or its name and its count
OLD_NAME, OLD_COUNT = "lrbench_tune_group", "lrbench_tune_updates"  # keys of the groups in older checkpoints


class Known:
    """Links a group's dict to its `tracked` state once it has stepped, and before that to a checkpoint's `mark`."""

    def __init__(self, group: dict[str, Any], tracked: TrackedGroup | None = None, mark: Any = None) -> None:
        self.group, self.mark = group, mark  # holding the dict keeps its id its own
        self.tracked = tracked


class KnownGroups:
    """Recognises groups. `run` begins their saved names: a checkpoint's counts hold only for the run that saved it."""

    def __init__(self, run: str) -> None:
        self._run = run
        self._tables: weakref.WeakKeyDictionary[Any, dict[int, Known]] = weakref.WeakKeyDictionary()

    def hook(self, kind: type, groups_of: Callable[[Any], Sequence[Any]]) -> None:
        """Wrap the saving and loading of that class of optimizers."""
        wrap(kind, "state_dict", functools.partial(self._save, groups_of))
        wrap(kind, "load_state_dict", functools.partial(self._load, groups_of))

    def find(self, optimizer: Any, group: dict[str, Any]) -> Known:
        """Return what is known of one of the optimizer's groups, making an entry if it is new."""
        table = self._tables.get(optimizer) or self._tables.setdefault(optimizer, {})
        if id(group) not in table:  # a wrapper, such as SAM, shares its groups with the optimizer inside it
            shared = next((each[id(group)] for each in self._tables.values() if id(group) in each), None)
            table[id(group)] = shared or Known(group, mark=_old_mark(group))
        return table[id(group)]

    def _save(self, groups_of: Any, original: Callable[..., Any], optimizer: Any, *args: Any, **kwargs: Any) -> Any:
        state = original(optimizer, *args, **kwargs)
        known = [self.find(optimizer, group) for group in groups_of(optimizer)]
        marks = [(self._run + each.tracked.name, each.tracked.count) if each.tracked else each.mark for each in known]
        if type(state) is dict and any(marks):
            state = OrderedDict(state)
            setattr(state, MARKS, marks)
        return state

    def _load(self, groups_of: Any, original: Callable[..., Any], optimizer: Any, *args: Any, **kwargs: Any) -> Any:
        """Load a state. A group that has stepped keeps its count, so undoing an epoch does not rewind the policy."""
        before = [self.find(optimizer, group) for group in groups_of(optimizer)]
        had_state = any(optimizer.state.values())
        result = original(optimizer, *args, **kwargs)
        marks = getattr((*args, *kwargs.values())[0], MARKS, None) or [None] * len(before)
        table = self._tables[optimizer] = {}
        for group, known, mark in zip(groups_of(optimizer), before, marks):
            tracked, mark = known.tracked, _old_mark(group) or mark
            if tracked and mark and mark[0] == self._run + tracked.name:
                tracked.count = max(tracked.count, mark[1])
            elif tracked and not any(optimizer.state.values()) and (had_state or not tracked.weights_continue()):
                tracked = known.mark = None  # it is back at its start, as after a rate finder
            table[id(group)] = Known(group, tracked, mark or known.mark)
        return result


def _old_mark(group: dict[str, Any]) -> tuple[str, int] | None:
    name, count = group.pop(OLD_NAME, ""), group.pop(OLD_COUNT, 0)
    return (name, count) if count else None
