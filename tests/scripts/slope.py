"""Training scripts whose loss is the sum of their weights. Every gradient is 1, so under SGD each update moves a
weight by exactly its rate. Usage: slope.py KIND,... STEPS. It prints `moved` and those distances, as JSON."""

import functools
import json
import os
import sys
from pathlib import Path

import torch
from torch import nn
from torch.optim.lr_scheduler import CosineAnnealingLR, ExponentialLR

kinds, steps = sys.argv[1].split(","), int(sys.argv[2])


class Slope(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = (nn.Parameter(torch.zeros(1, dtype=torch.float64)) for _ in range(2))
        self.visited, self.dies_after = [], None

    def forward(self, x=None):
        self.note()
        if len(self.visited) - 1 == self.dies_after:
            tell()
            os._exit(9)
        return (self.first + self.second).sum()

    def note(self):
        if (position := [self.first.item(), self.second.item()]) not in self.visited[-1:]:
            self.visited.append(position)

    def groups(self):
        return [{"params": [self.first], "lr": 0.5}, {"params": [self.second], "lr": 0.05}]


def loop(optimizers, schedulers=(), forward=None):
    for _ in range(steps):
        model.zero_grad()
        (forward or model)().backward()
        for each in (*optimizers, *schedulers):
            each.step()


def plain():
    optimizer = torch.optim.SGD(model.groups())
    loop([optimizer], [scheduler := ExponentialLR(optimizer, 0.9)])
    assert abs(scheduler.get_last_lr()[0] - 0.5 * 0.9**steps) < 1e-9, "its own scheduler was disturbed"


def two_optimizers():
    first, second = (torch.optim.SGD([group]) for group in model.groups())
    loop([first, second], [CosineAnnealingLR(first, steps)])


def subclass():
    class Own(torch.optim.SGD):
        def step(self, closure=None):
            return super().step(closure)

    torch.optim.SGD([torch.zeros(1)])  # so that the parent's step has hooks too
    loop([Own(model.groups())])


def warm_up_by_hand():
    optimizer = torch.optim.SGD([{"params": [model.first]}, {"params": [model.second], "lr_scale": 0.1}], lr=0.5)
    for step in range(steps):
        for group in optimizer.param_groups:
            group["lr"] = 0.5 * step / steps * group.get("lr_scale", 1)
        model.zero_grad()
        model().backward()
        optimizer.step()


def tensor_rate():
    loop([torch.optim.SGD([group | {"lr": torch.tensor(group["lr"]).double()} for group in model.groups()])])


def failed_step():
    optimizer = torch.optim.SGD(model.groups())
    try:
        optimizer.step(lambda: 1 / 0)
    except ZeroDivisionError:
        loop([optimizer])


def scaler(fused=False):
    model.float()
    optimizer, scaling = torch.optim.SGD(model.groups(), fused=fused), torch.amp.GradScaler("cpu")
    for step in range(steps + 2):
        model.zero_grad()
        scaling.scale(model() * (torch.inf if step in (0, 3) else 1)).backward()
        scaling.step(optimizer)
        scaling.update()


def fused_scaler():
    scaler(fused=True)


def compiled():
    loop([torch.optim.SGD(model.groups())], forward=torch.compile(lambda: model(), backend="eager"))


def alone_in_a_process_group():
    if not torch.distributed.is_initialized():
        os.environ.update(RANK="0", LOCAL_RANK="0", WORLD_SIZE="1", MASTER_ADDR="127.0.0.1", MASTER_PORT="0")
        torch.distributed.init_process_group("gloo")


def zero(stage):
    import deepspeed

    alone_in_a_process_group()
    deepspeed.comm.torch.build_shm_op = lambda: None  # an optional speed-up, which takes a minute to compile
    config = {"train_batch_size": 1, "zero_optimization": {"stage": stage}, "zero_allow_untested_optimizer": True}
    engine, *_ = deepspeed.initialize(
        model=model.float(), optimizer=torch.optim.SGD(model.groups()), config=config | {"gradient_clipping": 0}
    )
    for _ in range(steps):
        engine.backward(engine())
        engine.step()
    engine()
    model.note = int  # ZeRO 3 has the weights whole only during a forward pass


zero_1, zero_2, zero_3 = (functools.partial(zero, stage) for stage in (1, 2, 3))


def fsdp():
    from torch.distributed.fsdp import fully_shard
    from torch.distributed.fsdp.sharded_grad_scaler import ShardedGradScaler

    alone_in_a_process_group()
    fully_shard(model.float())
    optimizer, scaling = torch.optim.SGD(model.groups()), ShardedGradScaler("cpu")
    for step in range(steps + 2):
        model.zero_grad()
        scaling.scale(model() * (torch.inf if step in (0, 3) else 1)).backward()
        scaling.step(optimizer)
        scaling.update()
    model()


def fastai():
    from fastai.callback.schedule import fit_one_cycle  # noqa: F401  (it becomes a method)
    from fastai.data.core import DataLoaders
    from fastai.learner import Learner
    from fastai.optimizer import Optimizer, sgd_step

    loader = torch.utils.data.DataLoader([(0.0, 0.0)] * steps)
    learner = Learner(
        DataLoaders(loader, loader),
        model.float(),
        loss_func=lambda output, target: output,
        opt_func=lambda params, lr: Optimizer(params, [sgd_step], lr=lr, mom=0),
        splitter=lambda model: [[model.first], [model.second]],
    )
    learner.fit_one_cycle(1, [0.5, 0.05])


def keras():
    import keras

    class Noting(keras.callbacks.Callback):
        def on_train_batch_end(self, batch, logs):
            model.visited.append([weight.numpy().item() for weight in network.weights])

    network = keras.Sequential([keras.Input([1]), keras.layers.Dense(1, kernel_initializer="zeros")])
    network.compile(keras.optimizers.SGD(keras.optimizers.schedules.CosineDecay(0.5, steps)), lambda _, output: output)
    model.note()
    network.fit(torch.ones(steps, 1), torch.ones(steps, 1), batch_size=1, callbacks=[Noting()], verbose=0)
    model.note = int


def ddp():
    torch.distributed.init_process_group("gloo")
    assert torch.distributed.get_world_size() == 2
    wrapped = nn.parallel.DistributedDataParallel(model)
    loop([torch.optim.SGD(model.groups())], forward=lambda: wrapped(None))
    torch.distributed.destroy_process_group()


def accelerate():
    from accelerate import Accelerator

    accelerator = Accelerator(gradient_accumulation_steps=2)
    wrapped, optimizer = accelerator.prepare(model, torch.optim.SGD(model.groups()))
    for _ in range(2 * steps):
        with accelerator.accumulate(wrapped):
            accelerator.backward(wrapped())
            optimizer.step()
            optimizer.zero_grad()


def lightning():
    import lightning.pytorch as pl

    class Module(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = model

        def training_step(self, batch):
            return self.model()

        def configure_optimizers(self):
            optimizer = torch.optim.SGD(model.groups())
            return [optimizer], [{"scheduler": ExponentialLR(optimizer, 0.9), "interval": "step"}]

    saved = next(Path("out").glob("*.ckpt"), None)
    model.dies_after = None if saved else 6
    saving = pl.callbacks.ModelCheckpoint("out", every_n_train_steps=4)
    trainer = pl.Trainer(max_steps=steps, accumulate_grad_batches=2, logger=False, callbacks=saving, accelerator="cpu")
    trainer.fit(Module(), torch.utils.data.DataLoader(range(100)), ckpt_path=saved)


def transformers():
    from transformers import Trainer, TrainingArguments

    class Summing(Trainer):
        def compute_loss(self, model, inputs, **options):
            return model()

    options = {"warmup_steps": 3, "max_grad_norm": 0, "save_steps": 4, "report_to": "none", "use_cpu": True}
    arguments = TrainingArguments("out", max_steps=steps, gradient_accumulation_steps=2, **options)
    data, optimizer = [{"x": 0.0}] * 400, torch.optim.SGD(model.groups())
    is_resumed = Path("out/checkpoint-4").exists()
    model.dies_after = None if is_resumed else 6
    Summing(model, arguments, train_dataset=data, optimizers=(optimizer, None)).train(is_resumed)


def tell():
    moves = -torch.tensor(model.visited, dtype=torch.float64).diff(dim=0)
    text = f"\nrank {os.environ.get('RANK', 0)} moved {json.dumps(moves.T.tolist())}\nloss {sum(model.visited[-1])}\n"
    print(text, end="", flush=True)


for kind in kinds:
    model = Slope()
    globals()[kind]()
    model.note()
    tell()
