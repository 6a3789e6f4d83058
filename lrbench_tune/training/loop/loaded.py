"""Loads a task's data and checks the task once, for any number of runs."""

import logging
from functools import cached_property, partial

import torch

from lrbench_tune.errors import InputError
from lrbench_tune.policies.optimizers import OptimizerSpec
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.training.data.batches import tensors_in
from lrbench_tune.training.data.sources import Batches, Cursor, load_batches
from lrbench_tune.training.loop.learner import Learner
from lrbench_tune.training.loop.model_factory import ModelFactory
from lrbench_tune.training.loop.preflight import LoopSetup, Preflight
from lrbench_tune.training.optim.builder import name_of
from lrbench_tune.training.optim.for_models import optimizer_settings
from lrbench_tune.training.optim.muon import weights_by_role
from lrbench_tune.training.randomness import CPU, seeded
from lrbench_tune.training.scoring.classes import class_scores
from lrbench_tune.training.scoring.evaluation import evaluating, forward_with_terms
from lrbench_tune.training.task_spec import TaskSpec

logger = logging.getLogger("lrbench_tune")


class LoadedTask:
    """Holds what a task's runs on one device share: its data, its length in steps and the results of the preflight."""

    def __init__(self, task: TaskSpec, device: torch.device = CPU, device_share: float = 1) -> None:
        self._load = partial(load_batches, batch_size=task.batch_size, device=device, device_share=device_share)
        self.task, self.device, self._factory = task, device, ModelFactory(task, device)
        self.train = self._load(task.train, "train")
        self.validation = self._load(task.validation, "validation")
        self._preflight = Preflight(self._factory, self.train, self.validation)
        batches = self.train.per_epoch
        self.steps_per_epoch = max(1, batches // task.accumulate) if batches else None
        if task.steps is not None:
            self.steps = int(task.steps)
        elif task.epochs and self.steps_per_epoch:
            self.steps = max(1, round(task.epochs * self.steps_per_epoch))
        else:
            raise InputError("The train data has no length, so it has no epochs. Give the task steps= instead.")

    @cached_property
    def test(self) -> Batches | None:
        return None if self.task.test is None else self._load(self.task.test, "test")

    def new_learner(self, optimizer: OptimizerSpec | None = None) -> Learner:
        """Build a new model and its optimizers. `optimizer`, if given, replaces the task's."""
        setup = self._setup
        return Learner(self._factory, setup.wiring, setup.stepping, setup.channels_last, optimizer)

    @cached_property
    def profile(self) -> TaskProfile:
        """Describe the task by training a new model for one step and scoring it, which also shows that it works."""
        task, goal = self.task, self.task.goal
        with seeded("profile", device=self.device):
            learner = self.new_learner()
            own = [] if isinstance(task.optimizer, str) else learner.optimizers
            settings = [task.precision] if task.precision != "float32" else []
            if task.clip_norm:
                settings.append(f"clip_norm={task.clip_norm:g}")
            settings += map(optimizer_settings, own)
            metrics = self._preflight.train_and_score(learner, self.test)
            with evaluating(learner.predict):
                batch = Cursor(self.train, seed=0).take()
                scores = class_scores(learner.predict, *forward_with_terms(learner.predict, batch))
        if goal.curve_name not in metrics and scores is None:
            raise InputError(
                f'The metric {goal.name} needs class scores and labels, which the task lacks. Pass metric="loss", '
                "an lt.Metric of your own, or forward= to say which output holds the scores."
            )
        for caveat in self._setup.caveats:
            logger.warning(caveat)
        trained = {weight for group in learner.groups for weight in group["params"] if weight.requires_grad}
        roles = weights_by_role(learner.model.modules())
        return TaskProfile(
            name=task.name,
            dataset=task.dataset or task.name,
            model=task.model_name or type(learner.model).__name__,
            optimizer="+".join(map(name_of, own)) or str(task.optimizer),
            settings=", ".join(settings),
            steps=self.steps,
            metric=goal.name,
            mode=None if goal.is_customary else goal.mode,
            steps_per_epoch=self.steps_per_epoch,
            batch_size=(self.train.batch_size or task.batch_size) * task.accumulate,
            input_shape=next((tuple(tensor.shape[1:]) for tensor in tensors_in(batch)), ()),
            classes=scores[0].shape[1] if scores else None,
            parameters=sum(weight.numel() for weight in learner.model.parameters()),
            validation_size=self.validation.examples,
            test_size=self.test.examples if self.test else None,
            has_hidden_matrices=any(weight in trained for weight in roles["hidden"]),
            has_embeddings=any(weight in trained for weight in roles["embeddings"]),
        )

    @cached_property
    def _setup(self) -> LoopSetup:
        return self._preflight.find_setup()
