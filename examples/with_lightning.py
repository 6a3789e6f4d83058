"""A policy in Lightning, with gradient accumulation and a checkpoint."""

import lightning
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader

import lrbench_tune as lt

POLICY, STEPS, ACCUMULATE = "WARMUP(COSINE(k=0.1), l=25%)", 12, 2


class Regression(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.linear = torch.nn.Linear(4, 1)

    def training_step(self, x: torch.Tensor) -> torch.Tensor:
        return F.mse_loss(self.linear(x), x.sum(1, keepdim=True))

    def configure_optimizers(self) -> dict:
        optimizer = torch.optim.SGD(self.parameters())
        # Or total_steps=self.trainer.estimated_stepping_batches. Without "step", Lightning steps once an epoch.
        scheduler = lt.PolicyLR(optimizer, POLICY, total_steps=STEPS)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}


def train(stop_at: int = STEPS, resume_from: str | None = None) -> None:
    trainer = lightning.Trainer(
        max_steps=stop_at, accumulate_grad_batches=ACCUMULATE, devices=1, logger=False, enable_checkpointing=False
    )
    trainer.fit(Regression(), DataLoader(torch.randn(64, 4), batch_size=8), ckpt_path=resume_from)
    trainer.save_checkpoint("lightning.ckpt")


if __name__ == "__main__":
    train(stop_at=4)
    train(resume_from="lightning.ckpt")
