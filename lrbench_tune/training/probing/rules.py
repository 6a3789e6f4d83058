"""Tries named rules in order on a user's code, and keeps the reason why each did not apply."""

import logging
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

from lrbench_tune.errors import describe

T = TypeVar("T")
_MAX_NOTES = 4

logger = logging.getLogger("lrbench_tune")


class DoesNotApply(Exception):
    """Raised by a rule that does not fit the task, with the reason as its message."""


class Question:
    """Finds out one thing about a task by trying rules. Each rule's outcome is logged at the level DEBUG."""

    def __init__(self, text: str) -> None:
        self._text = text
        self.rejections: dict[str, DoesNotApply] = {}  # by rule

    def answers(self, rules: Mapping[str, Callable[[], T]]) -> Iterator[T]:
        """Yield the result of each rule that applies. A rule is tried only when its turn comes."""
        for name, rule in rules.items():
            try:
                answer = rule()
            except DoesNotApply as rejection:
                logger.debug("%s Not %s: %s", self._text, name, rejection)
                self.rejections[name] = rejection
                for error in filter(None, (rejection, rejection.__cause__)):
                    traceback.clear_frames(error.__traceback__)  # their variables may hold a model
            else:
                logger.debug("%s It works %s.", self._text, name)
                yield answer

    def first_answer(self, rules: Mapping[str, Callable[[], T]]) -> T | None:
        """Return the result of the first rule that applies, or None if none does."""
        return next(self.answers(rules), None)

    def explained(self, error: BaseException) -> BaseException:
        """Add notes to the error on the rules that did not apply, and return it."""
        for name, rejection in list(self.rejections.items())[:_MAX_NOTES]:
            error.add_note(f"{self._text} Not {name}: {rejection}")
        return error


@contextmanager
def failure_rules_out(errors: type[Exception] | tuple[type[Exception], ...] = Exception) -> Iterator[None]:
    """Turn these errors from the user's code into DoesNotApply, which rules out the present rule."""
    try:
        yield
    except errors as error:
        raise DoesNotApply(describe(error)) from error
