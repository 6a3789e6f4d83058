"""Provides a Keras 3 schedule that follows a policy. Only this module needs Keras."""

from typing import Any

import keras
import numpy as np

from lrbench_tune.policies import Policy
from lrbench_tune.policies.text import policy_for_run


@keras.saving.register_keras_serializable(package="lrbench_tune")
class PolicySchedule(keras.optimizers.schedules.LearningRateSchedule):
    """Follows a policy as a Keras optimizer's `learning_rate`.

    `total_steps` counts updates, and past it the last rate holds. Keras counts batches, so give this the optimizer's
    `gradient_accumulation_steps` too.
    """

    def __init__(
        self,
        policy: Policy | str,
        total_steps: int,
        steps_per_epoch: int | None = None,
        gradient_accumulation_steps: int | None = None,
    ) -> None:
        self.policy = policy_for_run(policy, total_steps, steps_per_epoch)
        self.total_steps, self.gradient_accumulation_steps = total_steps, gradient_accumulation_steps
        # A table, because a compiled training step cannot call Python.
        rates = np.array([self.policy.lr(step, total_steps) for step in range(total_steps)], "float32")
        self._rates = keras.ops.convert_to_tensor(rates)

    def __call__(self, step: Any) -> Any:
        update = keras.ops.cast(step, "int32") // (self.gradient_accumulation_steps or 1)
        return keras.ops.take(self._rates, keras.ops.minimum(update, self.total_steps - 1))

    def get_config(self) -> dict[str, Any]:
        return {
            "policy": str(self.policy),
            "total_steps": self.total_steps,
            "gradient_accumulation_steps": self.gradient_accumulation_steps,
        }
