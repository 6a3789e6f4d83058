"""Holds the table of known optimizers, and parses and validates an optimizer's settings."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any

from lrbench_tune.errors import PolicyError, unknown
from lrbench_tune.policies.length import number_text
from lrbench_tune.policies.text import parse_value, plain


@dataclass(frozen=True)
class OptimizerKind:
    """Describes one optimizer of the table. The defaults are also assumed of a user's optimizer that has no row.

    Attributes:
        name: In recipes and results. A user's optimizer is of this kind if its class, in lower case, is named so.
        implementation: Its class. A path that begins with a dot lies in training/optim/.
        options: For that class.
        settings: What a recipe may give it, by their keys in a parameter group.
        inherits: What it takes from the groups of an Adam or AdamW whose place it takes.
        can_fuse: Whether the class takes `fused=True`.
        needs_hidden_matrices: Whether the class takes those and the embeddings, and is pointless without any.
        averages: Whether it averages its weights, in place of a decay of the rate.
        fits_scripts: Whether the hook can step it in place of a script's own. That needs nothing but torch.
        usual_rate: Where a search begins that knows no better.
        same_rates_as: Another kind whose steps are as large, so that stored policies carry over.
        peak_over_adams: If its best peak follows Adam's, the usual ratio. A search of both then begins from there.
        decay_gain: Rate × decay × this is the share by which a step shrinks the weights. None if there is no such
            share, and then its weight decay is not searched.
        promise: What it is expected to gain over AdamW, in the unit of planning/search/axes.py. `--vary all` tries the
            kinds that have one.
        title: How such a kind is named in sentences.
    """

    name: str
    implementation: str = ""
    options: Mapping[str, Any] = field(default_factory=dict)
    settings: tuple[str, ...] = ("weight_decay",)
    inherits: tuple[str, ...] = ()
    can_fuse: bool = False
    needs_hidden_matrices: bool = False
    averages: bool = False
    fits_scripts: bool = False
    usual_rate: float = 0.001
    same_rates_as: str | None = None
    peak_over_adams: float | None = None
    decay_gain: float | None = None
    promise: float | None = None
    title: str = ""

    def has_rates_of(self, other: "OptimizerKind") -> bool:
        """Return whether the two take steps of the same size, so that policies carry over between them."""
        return (self.same_rates_as or self.name) == (other.same_rates_as or other.name)


_HALF_DECADE = math.sqrt(10)
_OF_SGD, _OF_ADAM = ("weight_decay", "momentum"), ("weight_decay", "betas")
_WITH_MOMENTUM: dict[str, Any] = {
    "settings": _OF_SGD,
    "usual_rate": 0.1 / _HALF_DECADE,
    "same_rates_as": "momentum",
    "decay_gain": 10,  # a momentum of 0.9 multiplies each step, and the decay in it, by ten
}
_LIKE_ADAM: dict[str, Any] = {"inherits": ("betas", "eps"), "fits_scripts": True}

_TABLE = (
    OptimizerKind("sgd", "torch.optim.SGD", settings=_OF_SGD, fits_scripts=True, usual_rate=0.1, decay_gain=1),
    OptimizerKind("momentum", "torch.optim.SGD", {"momentum": 0.9}, fits_scripts=True, **_WITH_MOMENTUM),
    OptimizerKind(
        "nesterov", "torch.optim.SGD", {"momentum": 0.9, "nesterov": True}, fits_scripts=True, **_WITH_MOMENTUM
    ),
    # Adam's decay passes through its normalisation.
    OptimizerKind("adam", "torch.optim.Adam", settings=_OF_ADAM, can_fuse=True, peak_over_adams=1, **_LIKE_ADAM),
    OptimizerKind(
        "adamw",
        "torch.optim.AdamW",
        settings=_OF_ADAM,
        can_fuse=True,
        same_rates_as="adam",
        peak_over_adams=1,
        decay_gain=1,
        promise=0,
        title="AdamW",
        **_LIKE_ADAM,
    ),
    OptimizerKind(
        "muon",
        ".muon.Muon",
        settings=("weight_decay", "momentum", "betas", "embedding_rate"),  # betas: for the weights that get AdamW
        can_fuse=True,
        needs_hidden_matrices=True,
        peak_over_adams=1.8,  # measured from 1 to 8
        decay_gain=1,
        promise=1.3,
        title="Muon",
        **_LIKE_ADAM,
    ),
    OptimizerKind("caffe-momentum", ".caffe.CaffeMomentum", **_WITH_MOMENTUM),
    # These two must know when a script evaluates and saves, which the hook cannot tell them.
    OptimizerKind(
        "sgd-schedule-free",
        "schedulefree.SGDScheduleFree",
        settings=_OF_SGD,
        averages=True,
        usual_rate=1 / _HALF_DECADE,
        decay_gain=1,
    ),
    OptimizerKind(
        "adamw-schedule-free",
        "schedulefree.AdamWScheduleFree",
        settings=_OF_ADAM,
        averages=True,
        usual_rate=0.01 / _HALF_DECADE,
        peak_over_adams=1.5,
        decay_gain=1,
        promise=0.2,
        title="Schedule-Free",
    ),
)
OPTIMIZERS = {kind.name: kind for kind in _TABLE}
FOR_SCRIPTS = tuple(kind.name for kind in _TABLE if kind.fits_scripts)


def kind_of(stored: str) -> OptimizerKind:
    """Return the kind for an optimizer's text in results, which may have settings, or be a user's own with no row."""
    name = stored.partition("(")[0]
    return OPTIMIZERS.get(name) or OptimizerKind(name, averages="schedule-free" in name)


@dataclass(frozen=True)
class OptimizerSpec:
    """Names an optimizer of the table, with settings. One that is None stays the user's, or else takes the default."""

    name: str
    weight_decay: float | None = None
    momentum: float | None = None
    betas: tuple[float, float] | None = None
    embedding_rate: float | None = None

    def __post_init__(self) -> None:
        if self.name not in OPTIMIZERS:
            raise PolicyError(unknown("optimizer", str(self.name), OPTIMIZERS))
        for name, value in self.settings.items():
            if name not in self.kind.settings:
                raise PolicyError(f"{self.name} has no {name}. It takes {', '.join(self.kind.settings)}.")
            object.__setattr__(self, name, _checked(name, value))
        needs_momentum = self.kind.averages or "nesterov" in self.kind.options
        if needs_momentum and (self.betas[0] if self.betas else self.momentum) == 0:
            raise PolicyError(f"{self.name} does not work without momentum. Give more than 0.")

    @property
    def kind(self) -> OptimizerKind:
        return OPTIMIZERS[self.name]

    @property
    def settings(self) -> dict[str, Any]:
        """The settings that are not None, by their keys in a parameter group."""
        return {name: getattr(self, name) for name in SETTINGS if getattr(self, name) is not None}

    @property
    def decay_gain(self) -> float | None:
        """The kind's `decay_gain`, adjusted for SGD's momentum, which multiplies each step by 1 / (1 − momentum)."""
        is_sgd = not (self.kind.averages or "betas" in self.kind.settings)
        return 1 / (1 - self.momentum) if is_sgd and self.momentum is not None else self.kind.decay_gain

    def blueprint(self) -> dict[str, Any]:
        """Return the fields of training/optim/builder.py's Blueprint as plain data, which a script's hook can read."""
        facts = ("name", "implementation", "options", "inherits", "needs_hidden_matrices")
        return {name: getattr(self.kind, name) for name in facts} | {"settings": self.settings}

    def __str__(self) -> str:
        given = [f"{name}={_text(value)}" for name, value in self.settings.items()]
        return f"{self.name}({', '.join(given)})" if given else self.name


SETTINGS = tuple(each.name for each in fields(OptimizerSpec) if each.name != "name")
_COMMA = re.compile(r",(?![^\[(]*[\])])")  # but for those in a list
_CALL = re.compile(r"\s*([\w-]+)\s*(?:\((.*)\))?\s*")


def parse_optimizer(text: str | OptimizerSpec) -> OptimizerSpec:
    """Read text such as "adamw" or "muon(weight_decay=0.1)"."""
    if isinstance(text, OptimizerSpec):
        return text
    parts = _CALL.fullmatch(plain(text))
    if not parts:
        raise PolicyError(f"An optimizer is written as adamw, or as adamw(weight_decay=0.1); got {text!r:.80}.")
    settings: dict[str, Any] = {}
    for setting in filter(str.strip, _COMMA.split(parts[2] or "")):
        name, _, written = (part.strip().lower() for part in setting.partition("="))
        if name not in SETTINGS:
            raise PolicyError(unknown("optimizer setting", name, SETTINGS))
        if name in settings:
            raise PolicyError(f"Give {name} once; got {text!r:.80}.")
        settings[name] = parse_value(name, written.replace("(", "[").replace(")", "]"))  # torch has betas in a tuple
    return OptimizerSpec(parts[1].lower(), **settings)


def _checked(name: str, value: Any) -> float | tuple[float, ...]:
    if name == "betas":
        if isinstance(value, list | tuple) and len(value) == 2 and all(_is_number_below(1, each) for each in value):
            return tuple(map(float, value))
        raise PolicyError("betas are two plain numbers from 0 to under 1, as in betas=[0.9, 0.95].")
    if name == "momentum" and not _is_number_below(1, value):
        raise PolicyError("momentum is a plain number from 0 to under 1, as in momentum=0.9.")
    if name == "embedding_rate" and not (_is_number_below(math.inf, value) and value):
        raise PolicyError("embedding_rate is a factor on the rate, above 0, as in embedding_rate=4.")
    if not _is_number_below(math.inf, value):
        raise PolicyError(f"{name} is a plain number, 0 or more, as in {name}=0.1.")
    return float(value)


def _is_number_below(limit: float, value: Any) -> bool:
    return isinstance(value, Real) and 0 <= float(value) < limit


def _text(value: float | tuple[float, ...]) -> str:
    return f"[{', '.join(map(number_text, value))}]" if isinstance(value, tuple) else number_text(value)
