"""Puts a recipe's optimizer and its settings in the place of a script's own."""

from __future__ import annotations

import functools
import gc
import sys
import weakref
from typing import TYPE_CHECKING, Any

from _lrbench_building import name_of, optim_module
from _lrbench_moments import lend_state

if TYPE_CHECKING:
    from ._lrbench_settings import Settings

# With no gradients, these leave their weights alone. Others, such as L-BFGS and wrappers that average, do not.
_REPLACEABLE = ("SGD", "Adam", "AdamW", "Adadelta", "Adagrad", "Adamax", "NAdam", "RAdam", "RMSprop", "SparseAdam")


class Substitution:
    """Has another optimizer make the update, after which the script's own finds no gradients."""

    def __init__(self, settings: Settings) -> None:
        self._wanted = settings["optimizer"]
        self._substitutes: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
        self._masters: dict[Any, Any] = {}  # float32 copies of float16 weights, in which Adam's epsilon would be 0
        self._hidden_gradients: list[tuple[Any, Any]] = []
        self._own_settings: list[tuple[Any, dict[str, Any]]] = []
        self.is_stepping = False

    def want(self, blueprint: dict[str, Any] | None) -> None:
        """Switch to a blueprint of the same optimizer with other settings."""
        self._wanted = blueprint
        vars(self).pop("_blueprint", None)

    def can_replace(self, optimizer: Any, is_in_engine: bool) -> bool:
        """Return whether another optimizer can take this one's place. Sharded weights hide their matrices' shape."""
        is_torchs = type(optimizer).__module__.startswith("torch.optim.") and not is_in_engine
        weights = [weight for group in optimizer.param_groups for weight in group["params"]]
        are_whole = all(type(w) is self._torch.nn.Parameter and not hasattr(w, "_fsdp_flattened") for w in weights)
        are_whole = are_whole or all(type(weight) is self._torch.Tensor for weight in weights)
        return is_torchs and type(optimizer).__name__ in _REPLACEABLE and are_whole

    def leaves_momentum(self, optimizer: Any) -> bool:
        """Return whether updates have the momentum that the script's own groups hold."""
        if self._wanted is None:
            return True
        return self._blueprint.name == name_of(optimizer) and not {"momentum", "betas"} & set(self._blueprint.settings)

    def weights_by_role(self, optimizer: Any) -> dict[str, list[Any]]:
        """Sort the optimizer's weights by their role in the model, which is looked for among all objects."""
        weights = [weight for group in optimizer.param_groups for weight in group["params"]]
        position = {id(weight): index for index, weight in enumerate(weights)}
        modules = [each for each in gc.get_objects() if issubclass(type(each), self._torch.nn.Module)]
        owners = [
            each for each in modules if "_modules" in vars(each) and any(id(w) in position for w in each.parameters())
        ]
        inner = {id(child) for owner in owners for child in owner.children()}
        roots = [owner for owner in owners if id(owner) not in inner]
        roots.sort(key=lambda root: min(position.get(id(weight), len(weights)) for weight in root.parameters()))
        layers = {id(module): module for root in roots for module in root.modules()}
        roles = optim_module("muon").weights_by_role(layers.values())
        return {role: [w for w in each if id(w) in position and w.requires_grad] for role, each in roles.items()}

    def step_for(self, optimizer: Any, is_in_engine: bool) -> None:
        """Apply the recipe just before the script's optimizer updates. The groups hold the policy's rates by now."""
        if self._wanted is None:
            return
        if self._blueprint.name == name_of(optimizer):
            for group, settings in zip(optimizer.param_groups, self._blueprint.settings_for(optimizer.param_groups)):
                self._own_settings.append((group, {key: group[key] for key in settings}))
                group.update(settings)
        elif self.can_replace(optimizer, is_in_engine):
            self._step(optimizer)
        else:
            self.check_keeps(optimizer)

    def check_keeps(self, optimizer: Any) -> None:
        """Raise RuntimeError if the recipe names an optimizer, since this one cannot be replaced."""
        if self._wanted:
            raise RuntimeError(
                f"lrbench-tune cannot put {self._blueprint.name} faithfully in the place of this {name_of(optimizer)}: "
                "it is not one of torch's own, or its weights are sharded. Give the policy without an optimizer."
            )

    def after_step(self) -> None:
        """Give the script back its own settings and gradients."""
        while self._own_settings:
            group, settings = self._own_settings.pop()
            group.update(settings)
        while self._hidden_gradients:
            weight, gradient = self._hidden_gradients.pop()
            weight.grad = gradient

    def _step(self, optimizer: Any) -> None:
        substitute = self._substitutes.get(optimizer) or self._substitutes.setdefault(optimizer, self._new(optimizer))
        if getattr(optimizer, "found_inf", False):  # an overflow, which a fused optimizer would skip by itself
            return
        for group in optimizer.param_groups[len(substitute.param_groups) :]:
            substitute.add_param_group(self._handed_over(optimizer, group))
        for ours, theirs in zip(substitute.param_groups, optimizer.param_groups):
            ours.update(lr=float(theirs["lr"]), weight_decay=theirs.get("weight_decay", 0))
        for ours, settings in zip(substitute.param_groups, self._blueprint.settings_for(substitute.param_groups)):
            ours.update(settings)
        weights = [w for group in optimizer.param_groups for w in group["params"] if w.grad is not None]
        scale = getattr(optimizer, "grad_scale", None)  # GradScaler leaves the unscaling to a fused optimizer
        self._hidden_gradients += [(weight, weight.grad) for weight in weights]
        for weight in weights:
            trained = self._masters.get(weight, weight)
            gradient = weight.grad.to_dense().to(trained.dtype)
            trained.grad = gradient if scale is None else gradient / scale
            if trained is not weight:  # the script may have changed it
                trained.copy_(trained.where(trained.to(weight.dtype) == weight, weight.detach().float()))
        lend_state(optimizer, substitute, [weight for weight in weights if weight not in self._masters])
        self.is_stepping = True
        try:
            substitute.step()
        finally:
            self.is_stepping = False
        for weight in weights:
            weight.grad = None
            if weight in self._masters:
                weight.detach().copy_(self._masters[weight])
                self._masters[weight].grad = None

    def _new(self, optimizer: Any) -> Any:
        groups = [self._handed_over(optimizer, group) for group in optimizer.param_groups]

        def roles() -> dict[str, list[Any]]:
            return {role: list(map(self._trained, each)) for role, each in self.weights_by_role(optimizer).items()}

        return self._blueprint.build(groups, roles)

    def _handed_over(self, optimizer: Any, group: Any) -> dict[str, Any]:
        kept = self._blueprint.own_part(optim_module("builder").handed_over(optimizer, group))
        return {**kept, "params": list(map(self._trained, group["params"]))}

    def _trained(self, weight: Any) -> Any:
        if weight.dtype == self._torch.float16 and weight not in self._masters:
            self._masters[weight] = weight.detach().float()
        return self._masters.get(weight, weight)

    @functools.cached_property
    def _blueprint(self) -> Any:
        assert self._wanted is not None
        return optim_module("builder").Blueprint(**self._wanted)

    @property
    def _torch(self) -> Any:
        return sys.modules["torch"]
