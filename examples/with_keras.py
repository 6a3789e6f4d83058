"""A policy in Keras 3, with gradient accumulation and a checkpoint. For torch, set KERAS_BACKEND=torch."""

import keras
import numpy as np

from lrbench_tune.keras import PolicySchedule

POLICY, STEPS, ACCUMULATE = "WARMUP(COSINE(k=0.1), l=25%)", 12, 2


def new_model() -> keras.Model:
    model = keras.Sequential([keras.Input((4,)), keras.layers.Dense(1)])
    schedule = PolicySchedule(POLICY, total_steps=STEPS, gradient_accumulation_steps=ACCUMULATE)
    model.compile(keras.optimizers.SGD(schedule, gradient_accumulation_steps=ACCUMULATE), "mse")
    return model


if __name__ == "__main__":
    x = np.random.default_rng(0).normal(size=(64, 4))  # 4 updates an epoch
    model = new_model()
    model.fit(x, x.sum(1), batch_size=8, epochs=1)
    model.save("model.keras")
    keras.saving.load_model("model.keras").fit(x, x.sum(1), batch_size=8, epochs=3, initial_epoch=1)
