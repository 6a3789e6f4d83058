"""Defines the base of the named LR functions. Subclassing `Function` adds one to the parser and the spaces."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self, dataclass_transform, get_type_hints

from lrbench_tune.errors import PolicyError, unknown
from lrbench_tune.policies.length import Clock
from lrbench_tune.policies.parameters import Draw, Inner, Kind
from lrbench_tune.policies.policy import LengthMap, Policy, RateMap

FUNCTIONS: dict[str, type["Function"]] = {}


@dataclass_transform(frozen_default=True)
class Function(Policy):
    """Makes each subclass a frozen dataclass, with fields `Annotated` with their `Kind` and with `_at` as its formula.

    A subclass that names a `family` is registered under its class name.
    """

    family: ClassVar[str]
    kinds: ClassVar[dict[str, Kind]]
    defaults: ClassVar[dict[str, Any]]
    always_written: ClassVar[tuple[str, ...]] = ()  # even at their defaults

    def __init_subclass__(cls, family: str | None = None) -> None:
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True, repr=False)(cls))  # type: ignore[arg-type]
        hints = get_type_hints(cls, include_extras=True)
        cls.kinds = {field.name: hints[field.name].__metadata__[0] for field in fields}
        cls.defaults = {f.name: f.default for f in fields if f.default is not dataclasses.MISSING}
        if family:
            cls.family = family
            FUNCTIONS[cls.__name__] = cls

    def __post_init__(self) -> None:
        for name, kind, value in self._parameters():
            try:
                object.__setattr__(self, name, kind.clean(value))
            except PolicyError as error:
                shown = f"[{', '.join(map(str, value))}]" if isinstance(value, list | tuple) else str(value)
                raise PolicyError(f"{type(self).__name__}: {name} {error}; got {shown[:80]}.") from None

    @classmethod
    def usage(cls) -> str:
        """Return the signature that error messages show, such as "LINEAR(k[, end])"."""
        optional = "".join(f"[, {name}]" for name in cls.defaults)
        return f"{cls.__name__}({', '.join(name for name in cls.kinds if name not in cls.defaults)}{optional})"

    @classmethod
    def build(cls, arguments: Mapping[str, Any]) -> Self:
        """Construct from a user's arguments, explaining any that are missing or unknown."""
        for name in arguments:
            if name not in cls.kinds:
                raise PolicyError(unknown(f"{cls.__name__} parameter", name, cls.kinds))
        if missing := [name for name in cls.kinds if name not in arguments and name not in cls.defaults]:
            raise PolicyError(f"{cls.__name__} is missing {', '.join(missing)}. Write it as {cls.usage()}.")
        return cls(**arguments)

    @classmethod
    def draw(cls, source: Draw, prefix: str = "", **given: Any) -> Self:
        """Draw a policy with a peak of 1 from the parameters' search ranges. `given` fixes parameters."""
        drawn = {name: kind.draw(source, f"{prefix}{cls.__name__}.{name}") for name, kind in cls.kinds.items()}
        return cls(**{name: value for name, value in drawn.items() if value is not None} | given)

    @property
    def parameter_count(self) -> int:
        return sum(kind.count(value) for _, kind, value in self._written())

    def _parameters(self) -> Iterator[tuple[str, Kind, Any]]:
        return ((name, kind, getattr(self, name)) for name, kind in self.kinds.items())

    def _written(self) -> Iterator[tuple[str, Kind, Any]]:
        silent = {name: value for name, value in self.defaults.items() if name not in self.always_written}
        return ((name, kind, value) for name, kind, value in self._parameters() if value != silent.get(name))

    def _map(self, rate: RateMap, length: LengthMap) -> Self:
        return type(self)(**{name: kind.map(value, rate, length) for name, kind, value in self._parameters()})

    def _rates(self) -> Iterator[float]:
        for _, kind, value in self._parameters():
            yield from kind.rates(value)

    def _check(self, clock: Clock) -> None:
        """Accept a run of any length, as a plain formula can."""

    def __str__(self) -> str:
        arguments = (
            kind.text(value) if isinstance(kind, Inner) else f"{name}={kind.text(value)}"
            for name, kind, value in self._written()
        )
        return f"{type(self).__name__}({', '.join(arguments)})"


def function_named(name: str) -> type[Function]:
    """Return the LR function of this name, in any case, or raise PolicyError."""
    if name.upper() not in FUNCTIONS:
        raise PolicyError(unknown("LR function", name, FUNCTIONS))
    return FUNCTIONS[name.upper()]
