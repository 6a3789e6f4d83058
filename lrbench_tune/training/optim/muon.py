"""Implements Muon (Jordan et al., 2024) for a model's hidden matrices and convolutions, with AdamW for the rest.

The hook loads this file into scripts, so it needs only Python 3.8 and torch.
"""

from __future__ import annotations

import math
from typing import Any, Callable, Iterable

import torch
from torch import Tensor, nn

_MOMENTUM = 0.95
_QUINTIC = (3.4445, -4.7750, 2.0315)
_ITERATIONS = 5
_SIZE_OF_ADAMS_UPDATE = 0.2  # its root mean square (Liu et al., 2025)
_NOT_MATRICES = (nn.Embedding, nn.EmbeddingBag, nn.LayerNorm)


def hidden_matrices(modules: Iterable[nn.Module]) -> list[Tensor]:
    """Return the weight matrices between the first layer and the last, in module order and without embeddings."""
    layers = [
        (weight, isinstance(module, _NOT_MATRICES))
        for module in modules
        for name, weight in module.named_parameters(recurse=False)
        if "weight" in name and weight.ndim > 1
    ]
    outer = {id(weight) for weight, is_table in layers if is_table} | {id(w) for w, _ in layers[:1] + layers[-1:]}
    hidden = {id(w): w for w, _ in layers if id(w) not in outer and min(w.flatten(1).shape) > 1 and not w.is_complex()}
    return list(hidden.values())


def weights_by_role(modules: Iterable[nn.Module]) -> dict[str, list[Tensor]]:
    """Return Muon's arguments `hidden` and `embeddings`. A table that is tied to an output layer is no embedding."""
    modules = list(modules)
    tied = {id(module.weight) for module in modules if isinstance(module, nn.Linear)}
    tables = (module.weight for module in modules if isinstance(module, (nn.Embedding, nn.EmbeddingBag)))
    return {"hidden": hidden_matrices(modules), "embeddings": [table for table in tables if id(table) not in tied]}


def _muon_update(weight: Tensor, state: dict[str, Any], group: dict[str, Any]) -> None:
    """Apply one Muon update, scaled to the size of AdamW's so that the two share a rate and a decay.

    torch.optim.Muon takes no convolutions, and iterates in bfloat16, which is slow on many CPUs.
    """
    assert weight.grad is not None
    if "momentum_buffer" not in state:
        state.update(momentum_buffer=torch.zeros_like(weight), step=torch.zeros(()))  # AdamW loads none without a step
    rate, momentum = float(group["lr"]), group.get("momentum", _MOMENTUM)  # an older checkpoint's groups have none
    average = state["momentum_buffer"].lerp_(weight.grad, 1 - momentum)
    direction = _orthogonalised(weight.grad.lerp(average, momentum).flatten(1).float())
    scale = _SIZE_OF_ADAMS_UPDATE * math.sqrt(max(direction.shape))
    weight.mul_(1 - rate * group["weight_decay"]).add_(direction.reshape(weight.shape), alpha=-rate * scale)


def _orthogonalised(matrix: Tensor) -> Tensor:
    """Bring every singular value of the matrix near 1, by Newton–Schulz steps."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    a, b, c = _QUINTIC
    matrix = matrix / matrix.norm().clamp(min=1e-7)
    for _ in range(_ITERATIONS):
        gram = matrix @ matrix.T
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=b, alpha=c), matrix, beta=a)
    return matrix


class Muon(torch.optim.AdamW):
    """Updates the `hidden` weights by Muon and the rest by AdamW. A group may hold both, so the groups stay as given.

    The `embeddings` train at their group's `embedding_rate` times its rate, and decay no faster for it.
    """

    recipe_name = "muon"

    def __init__(
        self, params: Iterable[Any], hidden: Iterable[Tensor], embeddings: Iterable[Tensor] = (), **options: Any
    ) -> None:
        super().__init__(params, **options)
        self.hidden, self.embeddings = set(hidden), set(embeddings)
        self.defaults.update(momentum=_MOMENTUM, embedding_rate=1.0)
        for group in self.param_groups:
            group.setdefault("momentum", _MOMENTUM)
            group.setdefault("embedding_rate", 1.0)
        self._step_supports_amp_scaling = False  # only the fused part could unscale its own gradients

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "hidden": self.hidden, "embeddings": self.embeddings}

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        groups = self.param_groups
        for group in groups:
            for weight in group["params"]:
                if weight in self.hidden and weight.grad is not None:
                    _muon_update(weight, self.state[weight], group)
        self.param_groups = [part for group in groups for part in self._for_adamw(group)]
        try:
            step = torch.optim.AdamW.step  # unwrapped, or the hooks on `step` would fire twice
            (step.__wrapped__ if getattr(step, "hooked", False) else step)(self)  # type: ignore[attr-defined]
        finally:
            self.param_groups = groups
        return loss

    def _for_adamw(self, group: dict[str, Any]) -> list[dict[str, Any]]:
        weights, factor = [w for w in group["params"] if w not in self.hidden], group.get("embedding_rate", 1)
        if factor == 1:
            return [{**group, "params": weights}]
        scaled = {"lr": group["lr"] * factor, "weight_decay": group["weight_decay"] / factor}
        return [
            {**group, "params": [weight for weight in weights if weight not in self.embeddings]},
            {**group, "params": [weight for weight in weights if weight in self.embeddings], **scaled},
        ]
