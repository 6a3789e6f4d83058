"""The lines that put a recipe's optimizer in the place of the user's, and the source of any class that torch lacks."""

import ast
import importlib.metadata
import json
from pathlib import Path
from typing import NamedTuple

from lrbench_tune.policies.optimizers import OptimizerSpec

_OURS = Path(__file__).parents[1] / "training" / "optim"
_SCHEDULE_FREE = "# From the package schedulefree (Defazio et al., 2024), under the Apache License 2.0.\n"
_FIRST_DECAY = [
    "# The groups keep their ratios of weight decay, so one without any stays so.",
    'first = next(filter(None, (group["weight_decay"] for group in optimizer.param_groups)), 0)',
]


class Source(NamedTuple):
    """Python source text, with its imports apart so that they can be merged with others."""

    imports: list[str]
    definitions: str


def replacing_lines(spec: OptimizerSpec, is_same_kind: bool, fuses: bool) -> list[str]:
    """Return the source lines that give `optimizer` the recipe's kind and settings. They may use `model`."""
    kind, lines = spec.kind, []
    if not is_same_kind:
        options = {**kind.options, **({"fused": True} if fuses and kind.can_fuse else {})}
        arguments = ["groups", "lr=1.0", *(f"{name}={value!r}" for name, value in options.items())]
        arguments += ["**weights_by_role(model.modules())"] if kind.needs_hidden_matrices else []
        name = kind.implementation if kind.implementation.startswith("torch.") else kind.implementation.split(".")[-1]
        lines.append('kept = ["params", "lr"]')
        if kind.inherits:
            lines.append("if isinstance(optimizer, (torch.optim.Adam, torch.optim.AdamW)):")
            lines.append(f"    kept += {json.dumps(kind.inherits)}")
        lines += [
            "groups = [",
            '    {"weight_decay": group.get("weight_decay") or 0, **{key: group[key] for key in kept}}',
            "    for group in optimizer.param_groups",
            "]",
            f"optimizer = {name}({', '.join(arguments)})",
        ]
    settings = [f'    group["{name}"] = {value!r}' for name, value in spec.settings.items() if name != "weight_decay"]
    if spec.weight_decay is not None:
        lines += _FIRST_DECAY
        settings.append('    group["weight_decay"] = WEIGHT_DECAY * (group["weight_decay"] / first if first else 1)')
    return [*lines, "for group in optimizer.param_groups:", *settings] if settings else lines


def class_source(spec: OptimizerSpec) -> Source:
    """Return the source of the optimizer's class. It is empty if torch has the class."""
    module, _, name = spec.kind.implementation.rpartition(".")
    if module.startswith("torch"):
        return Source([], "")
    if module.startswith("."):
        return _top_level(_OURS / f"{module[1:]}.py")
    file = f"schedulefree/{name.removesuffix('ScheduleFree').lower()}_schedulefree.py"
    imports, definitions = _top_level(Path(str(importlib.metadata.distribution(module).locate_file(file))))
    return Source(imports, _SCHEDULE_FREE + definitions)


def function_source(module: str, name: str) -> str:
    """Return the source of a function in training/optim/, without annotations and without importing torch."""
    tree = ast.parse((_OURS / f"{module}.py").read_text(encoding="utf-8"))
    function = next(each for each in tree.body if isinstance(each, ast.FunctionDef) and each.name == name)
    function.returns = None
    for argument in function.args.args:
        argument.annotation = None
    return ast.unparse(function).replace("InputError", "ValueError")


def _top_level(file: Path) -> Source:
    text = file.read_text(encoding="utf-8")
    statements = ast.parse(text).body
    imports = [each for each in statements if isinstance(each, ast.Import | ast.ImportFrom)]
    first = next(each for each in statements if each not in imports and not isinstance(each, ast.Expr))
    notice = [line for line in text.splitlines()[: statements[0].lineno - 1] if line.startswith("# Copyright")]
    return Source(list(map(ast.unparse, imports)), "\n".join([*notice, *text.splitlines()[first.lineno - 1 :]]))
