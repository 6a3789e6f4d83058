"""Assembling the text of an exported recipe file."""

import textwrap
from collections.abc import Sequence

from lrbench_tune.exporting.formulas import schedule_source
from lrbench_tune.exporting.optimizers import class_source, function_source, replacing_lines
from lrbench_tune.policies import Recipe
from lrbench_tune.policies.optimizers import kind_of
from lrbench_tune.policies.own import OWN

_USE = """\
    from lr_recipe import apply
    optimizer, scheduler = apply(model, optimizer)

Call scheduler.step() after every optimizer.step(). Save and load the state_dict of both."""
_INSTEAD = " Remove your own scheduler,\nand any line that sets a rate."
_AVERAGING = "\nCall optimizer.train() to train, and optimizer.eval() to evaluate or save."
_SCHEDULER = '''\
def learning_rate(step, total_steps=TOTAL_STEPS):
    """Of that update, counted from 0. Another length stretches the schedule, and past the end the last rate holds."""
    return {function}(min(step * TOTAL_STEPS / total_steps, TOTAL_STEPS - 1))


class Scheduler(torch.optim.lr_scheduler.LambdaLR):
    def load_state_dict(self, state_dict):
        """Also sets the rates, so that it may be loaded before or after the optimizer."""
        super().load_state_dict(state_dict)
        for group, rate in zip(self.optimizer.param_groups, self.get_last_lr()):
            group["lr"] = rate'''
_SCHEDULING = [
    "for group, ratio in zip(optimizer.param_groups, ratios):",
    "    group.update(lr=ratio, initial_lr=ratio)",
    "return optimizer, Scheduler(optimizer, lambda step: learning_rate(step, total_steps))",
]
_SCALING = [
    "steps = []  # a subclass's step may call its parent's, and the hooks then fire twice",
    "",
    "def scale(*_):",
    '    steps.append([] if steps else [(group, group["lr"]) for group in optimizer.param_groups])',
    "    for group, rate in steps[-1]:",
    '        group["lr"] = rate * FACTOR',
    "",
    "def put_back(*_):",
    "    for group, rate in steps.pop():",
    '        group["lr"] = rate',
    "",
    "optimizer.register_step_pre_hook(scale)",
    "optimizer.register_step_post_hook(put_back)",
    "return optimizer, SimpleNamespace(step=lambda: None, state_dict=dict, load_state_dict=lambda state: None)",
]


def file_text(recipe: Recipe, steps: int, own_optimizer: str, ratios: Sequence[float], notes: Sequence[str]) -> str:
    """Return a Python file whose `apply(model, optimizer)` sets up the recipe. `notes` go into its docstring.

    `ratios` are a script's parameter groups' rates over the policy's. Without any, as for a Task, the file reads them
    from the optimizer.
    """
    spec, is_scaled = recipe.optimizer_spec, isinstance(recipe.policy, OWN)
    is_same_kind = recipe.optimizer in (None, own_optimizer)
    imports, constants, definitions, body = ["import torch"], [], [], []
    if isinstance(recipe.policy, OWN):
        imports.append("from types import SimpleNamespace")
        constants.append(f"FACTOR = {recipe.policy.x!r}  # on your own rates, whatever they are")
    else:
        formulas, function = schedule_source(recipe.policy, steps)
        definitions += [formulas, _SCHEDULER.format(function=function)]
        constants.append(f"TOTAL_STEPS = {steps}  # optimizer updates in a run")
        body += _ratio_lines(ratios, constants, definitions)
    if spec:
        if spec.weight_decay is not None:
            constants.append(f"WEIGHT_DECAY = {spec.weight_decay!r}")
        body += replacing_lines(spec, is_same_kind, fuses=not ratios)
    averages = kind_of(recipe.optimizer or own_optimizer).averages
    body += ["optimizer.train()"] if averages else []
    body += _SCALING if is_scaled else _SCHEDULING
    parameters = "model, optimizer" if is_scaled else "model, optimizer, total_steps=TOTAL_STEPS, ratios=None"
    summary = '"""Takes your new optimizer, and returns the optimizer and the scheduler to train with."""'
    definitions.append(f"def apply({parameters}):\n" + textwrap.indent("\n".join([summary, *body]), " " * 4))
    if spec and not is_same_kind:
        imports += (source := class_source(spec)).imports
        definitions += filter(None, [source.definitions])
    code = "\n\n\n".join(definitions)
    imports += ["import math"] if "math." in code else []
    use = _USE + (" Keep your own scheduler." if is_scaled else _INSTEAD) + (_AVERAGING if averages else "")
    docstring = _docstring([f"The learning-rate recipe {recipe}", *notes, use])
    return f"{docstring}\n\n{_sorted_imports(imports)}\n\n" + "\n".join(constants) + f"\n\n\n{code}\n"


def _ratio_lines(ratios: Sequence[float], constants: list[str], definitions: list[str]) -> list[str]:
    """Return the lines of `apply` that set `ratios`, and add what they need to `constants` and `definitions`."""
    if not ratios:
        definitions.append(function_source("rates", "rate_ratios"))
        return ["ratios = ratios or rate_ratios(optimizer.param_groups)"]
    if set(ratios) == {1}:
        return ["ratios = ratios or [1.0] * len(optimizer.param_groups)"]
    constants.append(f"RATIOS = {list(ratios)!r}  # each parameter group's rate over the schedule's")
    return [
        "ratios = ratios or RATIOS",
        "if len(ratios) != len(optimizer.param_groups):",
        '    raise ValueError("These are other groups than were tuned. Give their part of RATIOS as ratios=.")',
    ]


def _docstring(paragraphs: Sequence[str]) -> str:
    """Return a docstring of these paragraphs, escaped so that the user's names and lines stay text."""
    wrapped = (
        each if "\n" in each else textwrap.fill(each, 116, break_long_words=False) for each in paragraphs if each
    )
    text = "\n\n".join(wrapped).replace("\\", "\\\\").replace('"""', '\\"\\"\\"')
    return '"""' + "".join(each if each.isprintable() or each == "\n" else "?" for each in text) + '\n"""'


def _sorted_imports(imports: Sequence[str]) -> str:
    def block(line: str) -> int:
        return 0 if "__future__" in line else 2 if "torch" in line or "typing_extensions" in line else 1

    lines = sorted(set(imports), key=lambda line: (line.startswith("from"), line))
    return "\n\n".join(filter(None, ("\n".join(each for each in lines if block(each) == n) for n in range(3))))
