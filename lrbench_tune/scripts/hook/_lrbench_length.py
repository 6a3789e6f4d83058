"""Shortening a run that evaluates too seldom to be cut there: by the Trainer's steps, or thinner epochs."""

from __future__ import annotations

import itertools
from contextlib import suppress
from typing import Any, Callable, Iterator

from _lrbench_tools import TraceWriter, wrap


class Shortening:
    """`thinning` has the trial's `steps`, and the training loader's `examples`, `batches` and how many are `kept`."""

    def __init__(self, trace: TraceWriter, thinning: dict[str, int] | None) -> None:
        self._trace, self._thinning = trace, thinning or {}
        self._passes = itertools.count()

    def actions(self) -> dict[str, Callable[[Any], None]]:
        return {
            "torch.utils.data.dataloader": self._hook_loader,
            "transformers.trainer": lambda module: wrap(module, "Trainer.train", self._train),
        }

    def _train(self, original: Callable[..., Any], trainer: Any, *args: Any, **kwargs: Any) -> Any:
        self._trace.note(trainer=True)
        if self._thinning and not self._thinning["kept"]:
            trainer.args.max_steps = self._thinning["steps"]
            if trainer.args.eval_steps:
                trainer.args.eval_steps = self._thinning["steps"]
        return original(trainer, *args, **kwargs)

    def _hook_loader(self, module: Any) -> None:
        whole = module.DataLoader._index_sampler.fget

        def size(loader: Any) -> list[int] | None:
            with suppress(TypeError):  # a stream has none
                return [len(loader.dataset), len(whole(loader))]
            return None

        def begin_pass(original: Callable[..., Any], loader: Any) -> Any:
            if size(loader):
                self._trace.note(loader=size(loader))
            return original(loader)

        def thinned(loader: Any) -> Any:
            if size(loader) != [self._thinning["examples"], self._thinning["batches"]]:
                return whole(loader)
            return _Thinned(whole(loader), self._thinning["kept"], self._passes)

        wrap(module, "DataLoader.__iter__", begin_pass)
        if self._thinning.get("kept"):
            module.DataLoader._index_sampler = property(thinned)


class _Thinned:
    """Evenly spaced batches, and others in each epoch, since the data may be sorted."""

    def __init__(self, batches: Any, kept: int, passes: Iterator[int]) -> None:
        self._batches, self._kept, self._passes = batches, kept, passes

    def __len__(self) -> int:
        return self._kept

    def __iter__(self) -> Iterator[Any]:
        count = len(self._batches)
        offset = next(self._passes) % (count // self._kept)
        chosen = {offset + number * count // self._kept for number in range(self._kept)}
        yield from (batch for index, batch in enumerate(self._batches) if index in chosen)
