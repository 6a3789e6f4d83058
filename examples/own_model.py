"""Tune your own model: `python own_model.py`, or `lrbench-tune search own_model.py:task`."""

import torch
from sklearn.datasets import load_digits
from torch import nn

import lrbench_tune as lt

pixels, labels = load_digits(return_X_y=True)
torch.manual_seed(0)
order = torch.randperm(len(labels))
x, y = torch.tensor(pixels, dtype=torch.float32)[order] / 16, torch.tensor(labels)[order]


def make_model() -> nn.Module:
    return nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))


task = lt.Task(
    name="my-mlp",
    model=make_model,
    train=(x[:1200], y[:1200]),
    validation=(x[1200:1500], y[1200:1500]),
    test=(x[1500:], y[1500:]),
    optimizer=lambda model: torch.optim.AdamW(model.parameters(), weight_decay=0.05),
    steps=300,
    batch_size=64,
)

if __name__ == "__main__":
    result = lt.search(task, budget=6, baseline="FIX(k=0.001)", seed=0)
    print(result.best.policy, result.best.metrics["accuracy"], result.gain())

    # Then train with the winner as with any torch scheduler.
    model = make_model()
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=0.05)
    scheduler = lt.PolicyLR(optimizer, result.best.policy, total_steps=300)
    for rows in torch.randint(1200, (300, 64)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x[rows]), y[rows]).backward()
        optimizer.step()
        scheduler.step()
    print(f"retrained: {(model(x[1500:]).argmax(1) == y[1500:]).float().mean():.3f}")
