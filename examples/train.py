"""An ordinary training script, which knows nothing of lrbench-tune. It needs no network. To tune it:

lrbench-tune train -- python train.py

A small language model learns to predict the next character of Python's standard library. The recipe is a common
one: AdamW at 3e-4, with a short warm-up and cosine decay.
"""

import argparse
import math
import sysconfig
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import nn

parser = argparse.ArgumentParser()
parser.add_argument("--steps", type=int, default=1500)
parser.add_argument("--lr", type=float, default=3e-4)
parser.add_argument("--seed", type=int, default=0)
args = parser.parse_args()
torch.manual_seed(args.seed)

CONTEXT, ALPHABET, WIDTH = 6, 128, 96
files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))


def windows(chosen: list[Path]) -> torch.Tensor:
    text = torch.frombuffer(bytearray(b"".join(map(Path.read_bytes, chosen))), dtype=torch.uint8)
    return text.clamp(max=ALPHABET - 1).unfold(0, CONTEXT + 1, 1)


train = windows([file for number, file in enumerate(files) if number % 10])
validation = windows(files[::10])[::40]

model = nn.Sequential(
    nn.Embedding(ALPHABET, 16),
    nn.Flatten(),
    nn.Linear(16 * CONTEXT, WIDTH),
    nn.GELU(),
    nn.Linear(WIDTH, WIDTH),
    nn.GELU(),
    nn.Linear(WIDTH, ALPHABET),
)
optimizer = torch.optim.AdamW(model.parameters(), lr=args.lr, weight_decay=0.01)
scheduler = torch.optim.lr_scheduler.LambdaLR(
    optimizer, lambda step: min((step + 1) / 30, (1 + math.cos(math.pi * step / args.steps)) / 2)
)


def loss_on(rows: torch.Tensor) -> torch.Tensor:
    return F.cross_entropy(model(rows[:, :-1].long()), rows[:, -1].long())


for step in range(1, args.steps + 1):
    loss = loss_on(train[torch.randint(len(train), (128,))])
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    scheduler.step()
    if step % 250 == 0 or step == args.steps:
        with torch.no_grad():
            print(f"step {step}: train loss {loss:.4f}, val loss {loss_on(validation):.4f}")

Path("out").mkdir(exist_ok=True)
torch.save(model.state_dict(), "out/model.pt")
