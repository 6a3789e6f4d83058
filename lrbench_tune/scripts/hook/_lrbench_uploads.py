"""Keeps a trial out of the user's W&B and MLflow projects, and off the Hugging Face Hub."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, Callable

from _lrbench_tools import TraceWriter, after, wrap

_HUB = "pushes to the Hugging Face Hub"
_HUB_WRITES = ("create_commit", "upload_file", "upload_folder", "upload_large_folder", "create_branch", "create_tag")


class Uploads:
    def __init__(self, trace: TraceWriter, folder: Path) -> None:
        self._trace, self._store = trace, (folder / "mlruns").as_uri()
        self._has_said = False

    def actions(self) -> dict[str, Callable[[Any], None]]:
        """Switch uploads off by the environment, and return the hooks for scripts that override that."""
        os.environ.update(WANDB_MODE="disabled", MLFLOW_TRACKING_URI=self._store, MLFLOW_ALLOW_FILE_STORE="true")
        for name in ("MLFLOW_RUN_ID", "MLFLOW_EXPERIMENT_ID"):  # which the trial's own store lacks
            os.environ.pop(name, None)
        return {
            "wandb": lambda module: wrap(module, "init", self._wandb_init),
            "mlflow.tracking._tracking_service.utils": self._hook_mlflow,
            "huggingface_hub.hf_api": self._hook_hub,
            "transformers.training_args": lambda module: after(module, "TrainingArguments.__post_init__", self._unpush),
            "transformers.trainer": lambda module: wrap(module, "Trainer.push_to_hub", self._skip_push),
            "transformers.utils.hub": lambda module: wrap(module, "PushToHubMixin.push_to_hub", self._skip_push),
        }

    def _wandb_init(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        self._trace.note(switched_off="W&B")
        return original(*args, **{**kwargs, "mode": "disabled"})

    def _hook_mlflow(self, module: Any) -> None:
        def private_store(original: Callable[..., Any], *args: Any, **kwargs: Any) -> str:
            if not self._has_said:
                self._has_said = True
                self._trace.note(switched_off="MLflow")
            return self._store

        wrap(module, "_resolve_tracking_uri", private_store)
        wrap(module, "set_tracking_uri", lambda original, *args, **kwargs: original(self._store))

    def _hook_hub(self, module: Any) -> None:
        def create_repo(original: Callable[..., Any], api: Any, repo_id: str, *args: Any, **kwargs: Any) -> Any:
            self._trace.note(switched_off=_HUB)
            return module.RepoUrl(f"{api.endpoint}/{repo_id if '/' in repo_id else f'user/{repo_id}'}")

        wrap(module, "HfApi.create_repo", create_repo)
        for name in _HUB_WRITES:
            wrap(module, f"HfApi.{name}", self._skip_push)
        for name in ("create_repo", *_HUB_WRITES):  # the module's functions were bound before
            if hasattr(module, name):
                setattr(module, name, getattr(module.api, name))

    def _unpush(self, arguments: Any) -> None:
        if arguments.push_to_hub:
            arguments.push_to_hub = False
            self._trace.note(switched_off=_HUB)

    def _skip_push(self, original: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        self._trace.note(switched_off=_HUB)
