"""A framework's own settings that give a recipe's rates, so that nothing need be added to the user's code."""

import json
import shlex
from typing import NamedTuple

from lrbench_tune.policies import Policy, Recipe
from lrbench_tune.policies.decaying import FIX
from lrbench_tune.policies.length import Clock
from lrbench_tune.policies.modern import COSINE, LINEAR, WARMUP, WSD

LIGHTNING = """\
def configure_optimizers(self):
    optimizer, scheduler = apply(self, your_optimizer)
    return [optimizer], [{"scheduler": scheduler, "interval": "step"}]"""
TRAINER = "Trainer(..., optimizers=apply(model, your_optimizer))"


class Shape(NamedTuple):
    """A schedule that warms up from 0 to the `peak`, and then falls to 0 over the last `decay` updates."""

    peak: float
    warmup: float
    fall: str  # "linear", "cosine", or "" for none
    decay: float


def shape_of(policy: Policy, steps: int) -> Shape | None:
    """Return the policy as a warm-up and a decay, or None if it has any other form."""
    clock, warmup = Clock(steps, steps), 0
    if isinstance(policy, WSD) and not policy.end:
        shape = Shape(policy.k, clock.steps(policy.warmup), "linear", clock.steps(policy.decay))
        return shape if shape.warmup + shape.decay <= steps else None
    if isinstance(policy, WARMUP) and not policy.k0:
        warmup, policy = round(clock.steps(policy.l)), policy.policy
    if isinstance(policy, FIX):
        return Shape(policy.k, warmup, "", 0)
    if isinstance(policy, LINEAR | COSINE) and not policy.end:
        return Shape(policy.k, warmup, type(policy).__name__.lower(), steps - warmup)
    return None


def trainer_flags(recipe: Recipe, steps: int) -> list[str] | None:
    """Return the recipe as flags of Hugging Face's TrainingArguments, in whole updates. None if there are none."""
    shape = shape_of(recipe.policy, steps)
    if shape is None or recipe.momentum is not None or recipe.betas:
        return None
    kind, options = shape.fall or "constant_with_warmup", []
    if shape.fall and shape.warmup + shape.decay < steps:
        decay = json.dumps({"num_decay_steps": round(shape.decay), "decay_type": shape.fall})
        kind, options = "warmup_stable_decay", ["--lr_scheduler_kwargs", decay]
    flags = ["--learning_rate", f"{shape.peak:g}", "--lr_scheduler_type", kind]
    flags += ["--warmup_steps", str(round(shape.warmup))]
    return [*flags, *options, *([] if recipe.weight_decay is None else ["--weight_decay", f"{recipe.weight_decay:g}"])]


def timm_flags(recipe: Recipe, steps: int, epochs: int) -> list[str] | None:
    """Return the recipe as flags of timm's train.py. None if there are none, as for a warm-up of half an epoch."""
    shape = shape_of(recipe.policy, steps)
    if shape is None or recipe.momentum is not None or recipe.betas:
        return None
    warmup, decay = (length * epochs / steps for length in (shape.warmup, shape.decay))
    if abs(warmup - round(warmup)) > 0.1 * warmup or (shape.fall and not decay):
        return None
    flags = ["--lr", f"{shape.peak:g}", "--sched-on-updates", "--warmup-epochs", str(round(warmup)), "--warmup-lr", "0"]
    if shape.fall:
        share = decay / (epochs - round(warmup))  # below 1, --decay-epochs is a share of what follows the warm-up
        length = f"{share:.6g}" if share < 1 else str(epochs - round(warmup))
        flags += ["--sched", "wsd", "--decay-epochs", length, "--lr-decay-fn", shape.fall, "--min-lr", "0"]
    else:
        flags += ["--sched", "constant"]
    return [*flags, *([] if recipe.weight_decay is None else ["--weight-decay", f"{recipe.weight_decay:g}"])]


def advice(recipe: Recipe, steps: int, libraries: tuple[str, ...], keeps_optimizer: bool, epochs: int | None) -> str:
    """Say how to use the recipe with each of the `libraries` that the script has loaded. The text may be empty."""
    parts = []
    if "trainer" in libraries:
        flags = trainer_flags(recipe, steps) if keeps_optimizer else None
        if flags:
            parts.append(f"The Trainer's own flags give the same rates, with no file:\n    {shlex.join(flags)}")
        else:
            parts.append(f"The Trainer's flags cannot give this recipe. Hand it over:\n    {TRAINER}")
    if "timm" in libraries and keeps_optimizer and epochs and (flags := timm_flags(recipe, steps, epochs)):
        parts.append(f"The flags of timm's train.py give the same rates, with no file:\n    {shlex.join(flags)}")
    if {"lightning", "pytorch_lightning"} & set(libraries):
        parts.append("In your LightningModule:\n    " + LIGHTNING.replace("\n", "\n    "))
    return "\n\n".join(parts)
