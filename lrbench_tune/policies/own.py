"""Defines the policy that stands for a script's own learning rates."""

from lrbench_tune.errors import PolicyError
from lrbench_tune.policies.function import Function
from lrbench_tune.policies.length import Clock
from lrbench_tune.policies.parameters import Peak


class OWN(Function, family="script"):
    """Multiplies a script's own rates, whatever they are, by x. Example: OWN(x=3)."""

    x: Peak

    def _at(self, t: int, clock: Clock) -> float:
        return self.x

    def _check(self, clock: Clock) -> None:
        raise PolicyError("OWN stands for a script's own rates. Give it by itself, and with a command after --.")
