"""A policy in a plain PyTorch loop, with gradient accumulation and a checkpoint."""

from pathlib import Path

import torch
import torch.nn.functional as F

import lrbench_tune as lt

POLICY, STEPS, ACCUMULATE = "WARMUP(COSINE(k=0.1), l=25%)", 12, 2


def train(checkpoint: Path, stop_at: int = STEPS) -> None:
    model = torch.nn.Linear(4, 1)
    optimizer = torch.optim.SGD(model.parameters())
    scheduler = lt.PolicyLR(optimizer, POLICY, total_steps=STEPS)
    parts = {"model": model, "optimizer": optimizer, "scheduler": scheduler}
    if checkpoint.exists():
        for name, state in torch.load(checkpoint).items():
            parts[name].load_state_dict(state)

    for _ in range(scheduler.last_epoch, stop_at):
        for x in torch.randn(ACCUMULATE, 8, 4):
            (F.mse_loss(model(x), x.sum(1, keepdim=True)) / ACCUMULATE).backward()
        optimizer.step()
        optimizer.zero_grad()
        scheduler.step()  # once for each update, not for each batch
    torch.save({name: part.state_dict() for name, part in parts.items()}, checkpoint)


if __name__ == "__main__":
    train(Path("plain.pt"), stop_at=4)
    train(Path("plain.pt"))
