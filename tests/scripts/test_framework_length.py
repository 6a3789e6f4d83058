"""The length of a run whose loop is a framework's, against the updates that the whole run then makes."""

import subprocess

import pytest
from script_tools import script_of

import lrbench_tune as lt

DATA = """
import atexit, os, time, torch
from torch.optim.optimizer import register_optimizer_step_post_hook
updates = []
register_optimizer_step_post_hook(lambda *_: (updates.append(1), time.sleep(0.005)) and None)
atexit.register(lambda: print("updates", len(updates)))
x, y, model = torch.randn(90, 3), torch.randn(90, 1), torch.nn.Linear(3, 1)
loader = torch.utils.data.DataLoader(list(zip(x, y)), batch_size=4)  # 23 batches, which 2 does not divide
mse = torch.nn.functional.mse_loss
"""
LOOPS = {
    "keras": """
os.environ["KERAS_BACKEND"] = "torch"
import keras
model = keras.Sequential([keras.layers.Dense(1)])
model.compile("adam", "mse")
model.fit(x.numpy(), y.numpy(), batch_size=4, epochs=20, verbose=0)
updates += [1] * int(model.optimizer.iterations)
""",
    "fastai": """
from fastai.basics import DataLoaders, Learner
learner = Learner(DataLoaders(loader, loader), model, loss_func=mse)
learner.fit(20)
updates[:] = [1] * learner.opt.state[model.weight]["step"]
""",
    "lightning": """
import lightning
class Module(lightning.LightningModule):
    def training_step(self, batch):
        return mse(model(batch[0]), batch[1])
    def configure_optimizers(self):
        return torch.optim.Adam(model.parameters())
trainer = lightning.Trainer(max_epochs=30, accumulate_grad_batches=2, accelerator="cpu", barebones=True)
trainer.fit(Module(), loader)
""",
    "accelerate": """
from accelerate import Accelerator
accelerator = Accelerator(gradient_accumulation_steps=2, cpu=True)
model, optimizer, loader = accelerator.prepare(model, torch.optim.Adam(model.parameters()), loader)
for epoch in range(30):
    for inputs, targets in loader:
        with accelerator.accumulate(model):
            accelerator.backward(mse(model(inputs), targets))
            optimizer.step()
            optimizer.zero_grad()
""",
}


@pytest.mark.slow
@pytest.mark.parametrize("framework", LOOPS)
def test_it_is_counted_exactly_before_the_run_ends(framework):
    script = script_of(DATA + LOOPS[framework])
    facts = lt.inspect(script)
    whole = subprocess.run(script.command, cwd="project", capture_output=True, text=True, check=True)
    assert (facts.steps, facts.is_whole_run) == (int(whole.stdout.split()[-1]), False)
