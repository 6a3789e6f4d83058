"""Parses policy text by this grammar, without evaluating any of it.

policy   = call | stage (";" stage)*
stage    = length "-" length ":" (call | "(" policy ")")
call     = NAME "(" [argument ("," argument)*] ")"
argument = [NAME "="] (length | "[" length ("," length)* "]" | call | "(" policy ")")
"""

import re
import unicodedata
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

from lrbench_tune.errors import PolicyError
from lrbench_tune.policies.composite import Composite, Stage
from lrbench_tune.policies.function import function_named
from lrbench_tune.policies.length import Length, Unit
from lrbench_tune.policies.policy import Policy

MAX_CHARACTERS = 200_000
MAX_NESTING = 16

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<name>[^\W\d]\w*)|(?P<mark>\S)"
)
_UNITS: dict[str, Unit] = {"%": "%", "ep": "ep", "epoch": "ep", "epochs": "ep"}
_UNITS |= dict.fromkeys(("step", "steps", "iter", "iters"), "")
_SPELLINGS = {"γ": "gamma", "k_0": "k0", "k_1": "k1"}
# What word processors and web pages put in place of a hyphen, and what they add unseen.
_LOOKALIKES = str.maketrans("−–—‐", "----", "\ufeff\u200b")


def plain(text: str) -> str:
    """Normalise pasted text: Unicode variants and dashes become their plain forms, and invisible marks are dropped."""
    return unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)


def parameter_name(written: str) -> str:
    """Return a parameter's canonical name, such as "gamma" for "γ"."""
    return _SPELLINGS.get(written.lower(), written.lower())


def parse_policy(text: str | Policy) -> Policy:
    """Read a policy such as "SIN2(k0=0.01, k1=0.06, l=2000)". A Policy is returned as it is."""
    if isinstance(text, Policy):
        return text
    if not isinstance(text, str):
        raise PolicyError(f'A policy is text such as "FIX(k=0.01)"; got {text!r:.80}.')
    if "@" in text:
        raise PolicyError(f"{text!r:.80} is a recipe, and only a policy fits here. Give the part after the @.")
    if len(text) > MAX_CHARACTERS:
        raise PolicyError(f"A policy may have {MAX_CHARACTERS:,} characters; got {len(text):,}.")
    parser = _Parser(plain(text))
    policy = parser.policy(depth=0)
    parser.expect("", "the end of the policy")
    return policy


def policy_for_run(text: str | Policy, total_steps: int, steps_per_epoch: int | None) -> Policy:
    """Parse a policy, check it against the run's length, and convert its epochs to steps."""
    policy = parse_policy(text)
    policy.check(total_steps, steps_per_epoch)
    return policy.in_steps(steps_per_epoch)


def parse_value(name: str, text: str) -> Any:
    """Parse one parameter's value: a number, a length or a list of them. `name` is for the error message."""
    try:
        parser = _Parser(plain(text))
        value = parser.value(depth=0)
        parser.expect("")
    except PolicyError:
        raise PolicyError(
            f"{name} is {text[:60]!r}, which is not a number or length such as 0.01, 2000 or 5ep."
        ) from None
    return value


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


class _Parser:
    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens = [_Token(m.lastgroup or "", m.group(), m.start()) for m in _TOKEN.finditer(text)]
        self._tokens += [_Token("end", "", len(text))] * 2
        self._index = 0

    def policy(self, depth: int) -> Policy:
        return Composite(tuple(self._stages(depth))) if self._peek().kind == "number" else self._call(depth)

    def expect(self, mark: str, description: str | None = None) -> None:
        if not self._accept(mark):
            self._fail(description or f"'{mark}'")

    def _stages(self, depth: int) -> Iterator[Stage]:
        reached = Length(0)
        while True:
            start = self._length()
            self.expect("-", "'-' as in 0-1000: FIX(k=0.01); a constant rate is FIX(k=0.01)")
            end = self._length()
            self.expect(":")
            readings = (start, Length(start.value, start.unit or end.unit))  # "5-35ep" gives its unit once
            if reached not in readings and (start.value or reached.value):
                raise PolicyError(f"The stage {start}-{end} leaves a gap or an overlap: it must start at {reached}.")
            yield Stage(end, self._call(depth))
            reached = end
            if not self._accept(";") or self._peek().text in ("", ")"):
                return

    def _call(self, depth: int) -> Policy:
        if depth > MAX_NESTING:
            raise PolicyError(f"Policies may nest {MAX_NESTING} deep. Write the stages side by side.")
        if self._accept("("):
            policy = self.policy(depth + 1)
            self.expect(")")
            return policy
        function = function_named(self._take("name", "a function such as FIX(k=0.01)"))
        self.expect("(", f"'(' as in {function.usage()}")
        arguments: dict[str, Any] = {}
        while not self._accept(")"):
            if self._peek(1).text == "=":
                parameter = parameter_name(self._take("name", "a parameter's name"))
                self.expect("=")
            elif not arguments:  # only the first may go unnamed, so "k=0,5" cannot pass for two arguments
                parameter = next(iter(function.kinds))
            else:
                self._fail(f"name=value as in {function.usage()}, with a point for decimals")
            if parameter in arguments:
                raise PolicyError(f"{function.__name__} has {parameter} twice. Remove one.")
            arguments[parameter] = self.value(depth)
            if self._peek().text != ")":
                self.expect(",", "',' or ')'")
        return function.build(arguments)

    def value(self, depth: int) -> Any:
        if self._accept("["):
            items = []
            while not self._accept("]"):
                items.append(self._quantity())
                if self._peek().text != "]":
                    self.expect(",", "',' or ']'")
            return items
        if self._peek().text == "(" or (self._peek().kind == "name" and self._peek(1).text == "("):
            return self._call(depth + 1)
        return self._quantity()

    def _quantity(self) -> float | Length:
        sign = -1 if self._accept("-") else 1
        value = sign * float(self._take("number", "a number"))
        unit = _UNITS.get(self._peek().text.lower())
        if unit is None:
            return value
        self._index += 1
        return Length(value, unit)

    def _length(self) -> Length:
        quantity = self._quantity()
        return quantity if isinstance(quantity, Length) else Length(quantity)

    def _peek(self, ahead: int = 0) -> _Token:
        return self._tokens[self._index + ahead]

    def _accept(self, mark: str) -> bool:
        found = self._peek().text == mark
        self._index += found
        return found

    def _take(self, kind: str, description: str) -> str:
        token = self._peek()
        if token.kind != kind:
            self._fail(description)
        self._index += 1
        return token.text

    def _fail(self, expected: str) -> NoReturn:
        token = self._peek()
        found = repr(token.text[:30]) if token.text else "the end"
        before = self._text[max(0, token.position - 40) : token.position].strip()
        place = f"after {before!r}" if before else "at the start of the policy"
        raise PolicyError(f"Found {found} {place}, but expected {expected}.")
