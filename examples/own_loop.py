"""Search with a training function of your own, then train with the winner or with Change-LR-On-Plateau.

`python own_loop.py`, or `lrbench-tune search own_loop.py:train --steps 300`.
"""

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn

import lrbench_tune as lt

pixels, labels = load_digits(return_X_y=True)
x, y = torch.tensor(pixels, dtype=torch.float32) / 16, torch.tensor(labels)
ACCUMULATE = 2


def fit(make_scheduler, steps, seed):
    """Yields the scheduler and the validation metrics, every 20 updates."""
    torch.manual_seed(seed)
    model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    optimizer = torch.optim.AdamW(model.parameters())
    scheduler = make_scheduler(optimizer)
    for step in range(1, steps + 1):
        for rows in torch.randint(1400, (ACCUMULATE, 32)):
            (F.cross_entropy(model(x[rows]), y[rows]) / ACCUMULATE).backward()
        optimizer.step()
        optimizer.zero_grad()
        scheduler.step()  # once for each update, not for each batch
        if step % 20 == 0 or step == steps:
            with torch.no_grad():
                logits = model(x[1400:])
            accuracy = (logits.argmax(1) == y[1400:]).float().mean()
            yield scheduler, {"step": step, "accuracy": accuracy, "loss": F.cross_entropy(logits, y[1400:])}


def train(policy, steps, seed):
    for _, metrics in fit(lambda optimizer: lt.PolicyLR(optimizer, policy, steps), steps, seed):
        yield metrics


if __name__ == "__main__":
    stand_in = torch.optim.AdamW([torch.zeros(1)], lr=0.001)
    present = torch.optim.lr_scheduler.CosineAnnealingLR(stand_in, T_max=300)
    result = lt.search(lt.TrainingFunction(train, steps=300), baseline=present)
    print(f"{result.best.policy} against {result.baseline.policy}: {result.gain().value:+.3f}")

    rule = lt.Plateau(["FIX(k=0.02)", "FIX(k=0.005)", "FIX(k=0.001)"], start=1, monitor="loss", patience=2, turn=0.6)
    for scheduler, metrics in fit(lambda optimizer: lt.PlateauLR(optimizer, rule, 300), 300, seed=0):
        scheduler.report(metrics["loss"])
    print("On plateaus:", scheduler.policy)
