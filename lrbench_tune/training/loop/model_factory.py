"""Builds a task's models so that no run changes what the next one starts from."""

import copy
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.multiprocessing.reductions import StorageWeakRef
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.utils.weak import WeakIdKeyDictionary

from lrbench_tune.errors import InputError
from lrbench_tune.training.data.batches import parts_of
from lrbench_tune.training.task_spec import TaskSpec


class ModelFactory:
    """Builds independent models, even if the task's function reuses layers or its code calls modules outside them."""

    def __init__(self, task: TaskSpec, device: torch.device) -> None:
        self.task, self.device = task, device
        self.outside_modules: list[nn.Module] = []  # that the task calls, but are no part of its model or loss
        self.outside_buffers: list[Tensor] = []
        self._first_values: dict[Tensor, Tensor] = {}  # of the tensors outside the model that training changes
        self._spare_parts = WeakIdKeyDictionary()
        self._spare_storages: set[StorageWeakRef] = set()

    def modules(self, copies: dict[int, Any]) -> tuple[nn.Module, Any]:
        """Return a new model and loss. `copies` receives whatever had to be copied, by the id of its original."""
        model, loss = self._unshared(self._built_model(), copies).to(self.device), self.task.loss
        return model, copy.deepcopy(loss, copies).to(self.device) if isinstance(loss, nn.Module) else loss

    def find_sharing(self) -> None:
        """Build a spare model. Whatever a later one shares with it, such as a backbone, will then be copied."""
        model = self._built_model()
        self._spare_parts.update((part, True) for part in _parts(model))
        self._spare_storages.update(StorageWeakRef(tensor.untyped_storage()) for tensor in _stored(_parts(model)))

    @contextmanager
    def finding_outside(self, *own: Any) -> Iterator[None]:
        """Record in `outside_modules` each module that the block calls, other than those in `own`."""
        known = {id(module) for part in own if isinstance(part, nn.Module) for module in part.modules()}

        def note(module: nn.Module, _: Any) -> None:
            if id(module) not in known:
                known.add(id(module))
                self.outside_modules.append(module)
                if module.training:
                    self.outside_buffers += _stored(module.buffers(recurse=False))
                self.remember(self.outside_buffers)

        with warnings.catch_warnings(), register_module_forward_pre_hook(note):
            warnings.filterwarnings("ignore", ".*global hooks")  # from compiled models
            yield

    def remember(self, tensors: Iterable[Tensor]) -> None:
        """Save the present values of these tensors for `restore`, unless they are saved already."""
        self._first_values |= {each: each.detach().clone() for each in tensors if each not in self._first_values}

    def restore(self) -> None:
        """Reset the remembered tensors to their saved values, and clear their gradients."""
        for tensor, first in self._first_values.items():
            tensor.detach().copy_(first)
            tensor.grad = None

    def _built_model(self) -> nn.Module:
        model = self.task.model()
        if not isinstance(model, nn.Module):
            raise InputError(f"The task's model function returned a {type(model).__name__}, not an nn.Module.")
        return model

    def _unshared(self, model: nn.Module, copies: dict[int, Any]) -> nn.Module:
        """Copy only the model's shared parts, because the hooks and lambdas of a copy would still use the original."""
        parts = _parts(model)
        shared = {id(part) for part in parts if part in self._spare_parts}
        if shared:
            shared |= {id(part) for part in parts if _copies_itself(part) and shared & set(map(id, _parts(part)))}
        own = [part for part in parts if id(part) not in shared]
        self._clone_shared_storages(own)
        if not shared:
            return model
        copies |= {id(part): part for part in own}
        for module in model.modules():  # deepcopy refuses a computed weight, such as weight_norm leaves
            copies |= {id(t): t.detach() for t in vars(module).values() if isinstance(t, Tensor) and not t.is_leaf}
        for attributes in (vars(part) for part in own if isinstance(part, nn.Module)):
            for name, value in attributes.items():
                if any(id(getattr(part, "__self__", part)) in shared for part in parts_of(value)):
                    attributes[name] = copy.deepcopy(value, copies)
        return copy.deepcopy(model, copies)

    def _clone_shared_storages(self, parts: list[Any]) -> None:
        for tensor in _stored(parts):
            storage = tensor.untyped_storage()
            if not storage.resizable() or StorageWeakRef(storage) in self._spare_storages:  # the first may be NumPy's
                tensor.data = tensor.data.clone()


def _parts(model: nn.Module) -> list[Any]:
    return [*model.modules(), *model.parameters(), *model.buffers()]


def _stored(parts: Iterable[Any]) -> list[Tensor]:
    return [t for t in parts if isinstance(t, Tensor) and not nn.parameter.is_lazy(t) and t.layout is torch.strided]


def _copies_itself(part: Any) -> bool:
    """Return whether a module has its own way of being copied, as compiled and scripted ones do."""
    kind = type(part)
    return issubclass(kind, nn.Module) and (
        hasattr(kind, "__deepcopy__") or kind.__setstate__ is not nn.Module.__setstate__
    )
