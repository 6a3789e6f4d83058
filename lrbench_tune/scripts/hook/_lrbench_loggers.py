"""Records the values that a script hands to its framework or its logger, with all their digits."""

from __future__ import annotations

import functools
import numbers
import re
import sys
from pathlib import Path
from typing import Any, Callable, Iterator, Mapping

from _lrbench_tools import TraceWriter, after, wrap

_LIGHTNING = "trainer.connectors.logger_connector.logger_connector"
_OTHER_DATA = "other data"


class Loggers:
    """Hooks logging libraries, and writes their values to the trace, from which scores/logged.py reads them."""

    def __init__(self, trace: TraceWriter) -> None:
        self._trace = trace
        self._is_on_other_data = False
        self._chosen: set[str] = set()

    def actions(self) -> dict[str, Callable[[Any], None]]:
        """Map the name of a module to the function that hooks it once imported. Another library is another row."""
        return {
            f"lightning.pytorch.{_LIGHTNING}": self._hook_lightning,
            f"pytorch_lightning.{_LIGHTNING}": self._hook_lightning,
            "transformers.trainer": self._hook_trainer,
            "keras.src.callbacks.callback_list": self._hook_keras,
            "fastai.learner": self._hook_fastai,
            "torch.utils.tensorboard.writer": self._hook_tensorboard,
            "tensorboardX.writer": self._hook_tensorboard,
            "wandb": self._hook_wandb,
            "mlflow.tracking.client": self._hook_mlflow,
        }

    def _log(self, source: str, values: Any, stage: str = "") -> None:
        """Write a mapping's numbers to the trace.

        `stage` names their data, as "validation" or "test", where their own names may not.
        """
        found = dict(_numbers(values))
        if found:
            self._trace.note(logged=found, source=source, stage=stage)

    def _note_monitors(self, callbacks: Any) -> None:
        """Note what the callbacks for checkpoints and early stopping monitor: the script's own choice of a score."""
        for callback in callbacks:
            name, kind = getattr(callback, "monitor", None), type(callback).__name__
            if isinstance(name, str) and re.search("Checkpoint|SaveModel|EarlyStopping", kind):
                comparison = getattr(getattr(callback, "comp", None), "__name__", "")  # fastai's
                mode = getattr(callback, "mode", None) or {"less": "min", "greater": "max"}.get(comparison)
                self._note_choice(name, mode, f"its {kind}")

    def _note_choice(self, name: str, mode: str | None, by: str) -> None:
        if name not in self._chosen:
            self._chosen.add(name)
            self._trace.note(monitors=name, mode=mode if mode in ("min", "max") else None, by=by)

    def _hook_lightning(self, module: Any) -> None:
        def on_epoch_end(connector: Any) -> None:
            trainer = connector.trainer
            self._note_monitors(trainer.callbacks)
            if not trainer.sanity_checking:
                stage = "validation" if trainer.validating else "test" if trainer.testing else ""
                self._log("Lightning", connector.metrics["callback"], stage)

        _observe(module, "_LoggerConnector.on_epoch_end", on_epoch_end)
        _observe(module, "LoggerConnector.on_epoch_end", on_epoch_end)  # before 2.1

    def _hook_trainer(self, module: Any) -> None:
        def evaluate(original: Callable[..., Any], trainer: Any, *args: Any, **kwargs: Any) -> Any:
            """Notice an evaluation on other data: the Trainer calls all that it scores `eval`, even the test set."""
            data, own = args[0] if args else kwargs.get("eval_dataset"), trainer.eval_dataset
            is_named = (
                isinstance(data, str) or isinstance(own, dict) or kwargs.get("metric_key_prefix", "eval") != "eval"
            )
            self._is_on_other_data = not is_named and data is not None and own is not None and data is not own
            try:
                return original(trainer, *args, **kwargs)
            finally:
                self._is_on_other_data = False

        def log(trainer: Any, logs: Any, *args: Any, **kwargs: Any) -> None:
            if name := trainer.args.metric_for_best_model:
                mode = "max" if trainer.args.greater_is_better else "min"
                self._note_choice(name if name.startswith("eval_") else f"eval_{name}", mode, "metric_for_best_model")
            suffix = f" on {_OTHER_DATA}" if self._is_on_other_data else ""
            self._log("the Trainer", {f"{name}{suffix}": value for name, value in logs.items()})

        wrap(module, "Trainer.evaluate", evaluate)
        _observe(module, "Trainer.log", log)

    def _hook_keras(self, module: Any) -> None:
        def on_epoch_end(callbacks: Any, epoch: int, logs: Any = None) -> None:
            self._note_monitors(each for each in callbacks.callbacks if getattr(each, "save_best_only", True))
            self._log("Keras", logs)

        _observe(module, "CallbackList.on_epoch_end", on_epoch_end)

    def _hook_fastai(self, module: Any) -> None:
        def after_epoch(recorder: Any) -> None:
            self._note_monitors(recorder.learn.cbs)
            for name, value in zip(recorder.metric_names[1:], recorder.log[1:]):
                self._log("fastai", {name: value}, "" if name.startswith("train_") else "validation")

        _observe(module, "Recorder.after_epoch", after_epoch)

    def _hook_tensorboard(self, module: Any) -> None:
        def stage(writer: Any) -> str:
            folder = Path(str(getattr(writer, "log_dir", None) or getattr(writer, "logdir", ""))).name
            return folder if re.fullmatch("train(ing)?|val(id|idation)?|eval|dev|test", folder) else ""

        def scalar(writer: Any, tag: Any, scalar_value: Any, *args: Any, **kwargs: Any) -> None:
            self._log("TensorBoard", {tag: scalar_value}, stage(writer))

        def scalars(writer: Any, main_tag: Any, tag_scalar_dict: Any, *args: Any, **kwargs: Any) -> None:
            self._log("TensorBoard", {main_tag: tag_scalar_dict})

        _observe(module, "SummaryWriter.add_scalar", scalar)
        _observe(module, "SummaryWriter.add_scalars", scalars)

    def _hook_wandb(self, wandb: Any) -> None:
        def log(data: Any = None, *args: Any, **kwargs: Any) -> None:
            self._log("W&B", data)

        def init(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
            """Hook the new run's own `log`, which becomes the module's too."""
            run = original(*args, **kwargs)
            _observe(run, "log", log)
            wandb.log = run.log
            return run

        wrap(wandb, "init", init)

    def _hook_mlflow(self, module: Any) -> None:
        def metric(client: Any, run_id: Any, key: Any, value: Any, *args: Any, **kwargs: Any) -> None:
            self._log("MLflow", {key: value})

        def batch(client: Any, run_id: Any, metrics: Any = (), *args: Any, **kwargs: Any) -> None:
            self._log("MLflow", {each.key: each.value for each in metrics or ()})

        _observe(module, "MlflowClient.log_metric", metric)
        _observe(module, "MlflowClient.log_batch", batch)


def _observe(owner: Any, dotted: str, reader: Callable[..., Any]) -> None:
    """Hand the arguments of each call to `reader`. If it fails, say so once, and leave the script unharmed."""
    has_failed = False

    def read(*args: Any, **kwargs: Any) -> None:
        nonlocal has_failed
        try:
            reader(*args, **kwargs)
        except Exception as error:  # another version of the library, or a value that is no number
            if not has_failed:
                has_failed = True
                sys.stderr.write(f"lrbench-tune cannot read what is given to {dotted}: {error!r}\n")

    after(owner, dotted, read)


def _numbers(values: Any, prefix: str = "") -> Iterator[tuple[str, float]]:
    for name, value in values.items() if isinstance(values, Mapping) else ():
        if isinstance(value, Mapping):
            yield from _numbers(value, f"{prefix}{name}/")
        elif isinstance(value, numbers.Real) and not isinstance(value, bool):
            yield f"{prefix}{name}", float(value)
        elif hasattr(value, "item") and functools.reduce(int.__mul__, getattr(value, "shape", ()), 1) == 1:
            number = value.item()
            if isinstance(number, numbers.Real):
                yield f"{prefix}{name}", float(number)
