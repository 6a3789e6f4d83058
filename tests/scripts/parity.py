"""Seeded training scripts that write down all that the hook must leave as it is. It runs on Python 3.8 too.

Usage: parity.py KIND,... OUT [CHECKPOINTS]. Each kind trains from the start, and leaves a checkpoint in OUT half-way.
Given an earlier call's OUT, it also resumes from there. OUT/KIND-whole.json and KIND-resumed.json have what it saw.
"""

import gc
import json
import os
import pickle
import random
import sys
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler

EPOCHS, BATCH = 4, 8


class Noisy(torch.utils.data.Dataset):
    def __len__(self):
        return 48

    def __getitem__(self, index):
        noise = torch.rand(()) + random.random() + np.random.rand()
        return {"x": torch.full((64,), index / 48) + noise, "unseeded": np.random.default_rng().random()}


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(64, 64), nn.Dropout(), nn.Linear(64, 1))
        self.seen = {"batches": [], "draws": [], "unseeded": [], "bytes": []}

    def forward(self, x, unseeded):
        self.seen["batches"].append(x.sum().item())
        self.seen["draws"].append(torch.rand(()).item() + random.random() + np.random.rand())
        self.seen["unseeded"] += unseeded.tolist()
        hidden = self.layers[0](x)
        loss = self.layers[1:](hidden).square().mean()
        if len(self.seen["batches"]) in (2, 18):
            gc.collect()
            tensors = [each for each in gc.get_objects() if type(each) in (torch.Tensor, nn.Parameter)]
            large = [each for each in tensors if each.numel() > 64 and not each.is_shared()]  # workers run ahead
            self.seen["bytes"].append(sum(each.nelement() * each.element_size() for each in large))
        return {"loss": loss, "hidden": hidden.detach()}


def plain(model, folder, saved, rank=None):
    wrapped = model if rank is None else nn.parallel.DistributedDataParallel(model)
    optimizer = torch.optim.AdamW(model.parameters(), 1e-3)
    scheduler, first = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9), 0
    sampler = None if rank is None else DistributedSampler(Noisy())
    loader = DataLoader(Noisy(), BATCH, shuffle=rank is None, sampler=sampler, num_workers=2 if rank is None else 0)
    parts = model, optimizer, scheduler
    if saved:
        first, states = pickle.loads(pickle.dumps(torch.load))(saved / "half.pt")
        for part, state in zip(parts, states):  # noqa: B905
            part.load_state_dict(state)
        model.seen["keys"] = [sorted(states[1]), sorted(states[1]["param_groups"][0]), sorted(states[1]["state"][0])]
    for epoch in range(first, EPOCHS):
        for batch in loader:
            optimizer.zero_grad()
            output = wrapped(**batch)
            output["loss"].backward()
            optimizer.step()
        scheduler.step()
        if epoch == 1 and not rank:
            torch.save((2, [part.state_dict() for part in parts]), folder / "half.pt")


def rank_main(rank, folder, saved):
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=os.environ["PARITY_PORT"])
    torch.distributed.init_process_group("gloo", rank=rank, world_size=2)
    draws = [None, None]
    torch.distributed.all_gather_object(draws, [torch.rand(()).item(), random.random(), np.random.rand()])
    model = seeded_model()
    model.seen["unseeded"] += draws[0] + draws[1]
    plain(model, folder, saved, rank)
    if not rank:
        tell(model, folder)
    torch.distributed.destroy_process_group()


def accelerate(model, folder, saved):
    from accelerate import Accelerator

    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
    parts = model, torch.optim.AdamW(model.parameters(), 1e-3), DataLoader(Noisy(), BATCH, shuffle=True)
    wrapped, optimizer, loader = accelerator.prepare(*parts)
    if saved:
        accelerator.load_state(saved)
    for epoch in range(2 if saved else 0, EPOCHS):
        for batch in loader:
            with accelerator.accumulate(wrapped):
                accelerator.backward(wrapped(**batch)["loss"])
                optimizer.step()
                optimizer.zero_grad()
        if epoch == 1:
            accelerator.save_state(folder)


def trainer(model, folder, saved):
    from transformers import Trainer, TrainingArguments

    options = {"per_device_train_batch_size": BATCH, "save_steps": 12, "report_to": "none", "use_cpu": True}
    arguments = TrainingArguments(folder, num_train_epochs=EPOCHS, disable_tqdm=True, **options)
    Trainer(model, arguments, train_dataset=Noisy()).train(saved and str(saved / "checkpoint-12"))


def lightning(model, folder, saved):
    import lightning.pytorch as pl

    class Module(pl.LightningModule):
        def training_step(self, batch):
            return self.model(**batch)

        def configure_optimizers(self):
            return torch.optim.AdamW(model.parameters(), 1e-3)

    module, saving = Module(), pl.callbacks.ModelCheckpoint(folder, "{epoch}", save_top_k=-1)
    module.model = model
    fitter = pl.Trainer(max_epochs=EPOCHS, logger=False, callbacks=saving, accelerator="cpu", enable_progress_bar=False)
    fitter.fit(module, DataLoader(Noisy(), BATCH, shuffle=True), ckpt_path=saved and saved / "epoch=1.ckpt")


def seeded_model():
    torch.manual_seed(1), random.seed(1), np.random.seed(1)
    return Model()


def tell(model, folder):
    weights = nn.utils.parameters_to_vector(model.parameters()).tolist()
    folder.with_suffix(".json").write_text(json.dumps({**model.seen, "weights": weights}))
    print("val loss", sum(weights))


def train(kind, folder, saved):
    folder.mkdir(parents=True)
    if kind == "ranks":
        return torch.multiprocessing.spawn(rank_main, (folder, saved), 2)
    globals()[kind](model := seeded_model(), folder, saved)
    return tell(model, folder)


if __name__ == "__main__":
    for kind in sys.argv[1].split(","):
        train(kind, Path(sys.argv[2], f"{kind}-whole"), None)
        for earlier in sys.argv[3:]:
            train(kind, Path(sys.argv[2], f"{kind}-resumed"), Path(earlier, f"{kind}-whole"))
