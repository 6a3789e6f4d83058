"""A run's length, as counted from its loops in its first updates: exact, or said to be unknown."""

import itertools
import runpy
import textwrap
import uuid
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st
from in_process_hook import hooked

from lrbench_tune.scripts.facts.length import counted_length
from lrbench_tune.scripts.rates.rate_table import RateTable

PRELUDE = """
import argparse, itertools, math, random, sys, torch
from torch.utils.data import DataLoader, IterableDataset
from tqdm import tqdm, trange
weight = torch.zeros(1, requires_grad=True)
optimizer = torch.optim.SGD([weight], lr=0.1)
random.seed(0)
def backward(): (weight * 2).sum().backward()
def update(): backward(); optimizer.step()
def batches(count):
    for number in range(count):
        yield torch.tensor(number)
def endless():
    while True:
        yield torch.zeros(1)
class Stream(IterableDataset):
    def __init__(self, count): self.count = count
    def __iter__(self): return batches(self.count)
"""


def measured(code):
    """The length that was counted, and the rounds of updates that the script really made."""
    file = Path(f"script_{uuid.uuid4().hex}.py").absolute()
    file.write_text(PRELUDE + textwrap.dedent(code))
    with hooked(RateTable(None, 0), counts_updates=True) as trace, suppress(SystemExit):
        runpy.run_path(str(file), run_name="__main__")
    return counted_length(trace), trace.main.rounds


EXACT = {
    "a counter and a break": """
        step = 0
        while True:
            for micro in range(4): backward()
            optimizer.step()
            step += 1
            if step > 70: break""",
    "accumulation with a remainder": """
        loader = DataLoader(range(23))
        for epoch in range(1, 8):
            for i, batch in enumerate(tqdm(loader)):
                backward()
                if (i + 1) % 4 == 0 or i == len(loader) - 1: optimizer.step()""",
    "accumulation across epochs": """
        loader, seen = DataLoader(range(23)), 0
        for epoch in trange(9):
            for batch in loader:
                backward(); seen += 1
                if seen % 3: continue
                optimizer.step()""",
    "a class with a global step": """
        class Trainer:
            def __init__(self, config): self.config, self.step = config, 0
            def fit(self):
                for self.epoch in range(self.config["epochs"]):
                    if self.run_epoch(): return
            def run_epoch(self):
                for batch in self.config["loader"]:
                    update(); self.tick()
                    if self.step >= self.config["most"]: return True
            def tick(self): self.step += 1
        Trainer({"epochs": 10, "loader": DataLoader(range(30)), "most": 77}).fit()""",
    "a step that is handed back": """
        def epoch(step, args):
            for start in range(0, args.examples, args.batch):
                update(); step += 1
            return step, 0.5
        step, args = 0, argparse.Namespace(examples=100, batch=8, most=60)
        while step < args.most: step, loss = epoch(step, args)""",
    "phases of training and validation": """
        loaders = {"train": DataLoader(range(7)), "val": DataLoader(range(3))}
        for epoch in range(8):
            for phase in ["train", "val"]:
                for batch in loaders[phase]:
                    with torch.set_grad_enabled(phase == "train"):
                        if phase == "train": update()""",
    "growing epochs": "for epoch in range(9):\n    for _ in range(3 * epoch + 2): update()",
    "one name for both loops": "for _ in range(3):\n    for _ in range(20): update()",
    "a second call": "def train(n):\n    for _ in range(n): update()\ntrain(30); train(12)",
    "an endless stream": "for step, batch in zip(range(50), endless()): update()",
    "a stream that is gone over again": """
        step = 0
        while step < 55:
            for batch in batches(30):
                update(); step += 1
                if step == 55: break""",
    "a stream, once two epochs have shown it": "for epoch in range(6):\n    for batch in batches(20): update()",
    "a loader that is made anew": """
        for epoch in range(5):
            loader = DataLoader(range(20))
            bar = tqdm(enumerate(loader), total=len(loader))
            for batch in loader: update()""",
    "a bar over an enumeration": """
        loader = DataLoader(range(41))
        for epoch in range(3):
            bar = tqdm(enumerate(loader), total=len(loader))
            for i, batch in bar:
                backward()
                if i % 2: optimizer.step()""",
    "guards against errors": """
        for step in range(40):
            loss = (weight * 2).sum()
            if not torch.isfinite(loss): continue
            if loss.item() > 1e9: raise RuntimeError
            if math.isnan(loss.item()): sys.exit(1)
            try: update()
            except KeyboardInterrupt: break""",
    "two optimizers": """
        other = torch.optim.SGD([torch.zeros(1)], lr=0.1)
        for step in range(60):
            update()
            if step % 5 == 4: other.step()""",
    "a scheduler": """
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 40)
        for step in range(40): update(); scheduler.step()""",
    "steps that a scaler skips": """
        scaler = torch.amp.GradScaler("cpu")
        for step in range(40):
            optimizer.zero_grad()
            scaler.scale((weight * (math.inf if step < 5 else 1)).sum()).backward()
            scaler.step(optimizer); scaler.update()""",
    "a property": """
        class Brain:
            step = 0
            @property
            def is_over(self): return self.step >= 45
        brain = Brain()
        for batch in range(99):
            update(); brain.step += 1
            if brain.is_over: break""",
    "a loader that is made in the loop's header": """
        data = torch.zeros(101)
        for batch in DataLoader(data, 2, shuffle=True, drop_last=True): update()""",
    "a batch that grows": """
        data, size = torch.zeros(81), 2
        for epoch in range(6):
            if epoch == 3: size *= 2
            loader = DataLoader(data, batch_size=size, collate_fn=lambda rows: rows)
            for batch in loader: update()""",
    "an array of numbers": "for epoch in torch.arange(2):\n    for start in torch.arange(0, 99, 4): update()",
    "data that is shuffled into a new tensor": """
        class Rows:
            def __init__(self): self.rows = torch.arange(20)
            def __len__(self): return len(self.rows)
            def __getitem__(self, index): return self.rows[index]
            def shuffle(self): self.rows = self.rows[torch.randperm(20)]
        loader = DataLoader(Rows())
        for epoch in range(5):
            loader.dataset.shuffle()
            for batch in loader: update()""",
    "a handler for Ctrl-C, and setattr of something else": """
        args = argparse.Namespace(most=50, lr=1)
        try:
            for step in range(99):
                update(); setattr(args, "lr", step)
                assert weight.isfinite()
                if step >= args.most: break
        except KeyboardInterrupt: pass""",
    "a bound that is lowered, and read by getattr": """
        args = argparse.Namespace(most=90)
        for step in range(99):
            update()
            if step == 30: args.most = 40
            if step >= getattr(args, "most", 5) + getattr(args, "spare", 2): break""",
    "an exit": "for step in itertools.count(1):\n    update()\n    if step == 33: sys.exit()",
}
STOPPER = """
class Stopper:
    early_stop = False
    def __call__(self, loss):
        if loss < -8: self.early_stop = True
    def on_epoch_end(self, trainer): self.judge(trainer)
    def judge(self, trainer):
        if weight.item() < -8: trainer.early_stop = True
class Trainer:
    def __init__(self): self.early_stop, self.stopper, self.hooks = False, Stopper(), {"stop": Stopper()}
    def by_alias(self):
        stopper = self.stopper
        stopper(weight.item())
    def by_callbacks(self):
        for hook in self.hooks.values(): hook.on_epoch_end(self)
    def by_name(self):
        for hook in [self.stopper]: getattr(hook, "on_epoch_end")(self)
def main():
    stopper, trainer = Stopper(), Trainer()
    for epoch in range(9):
        for _ in range(20): update()
        %s
        if stopper.early_stop or trainer.early_stop or trainer.stopper.early_stop: break
main()"""
STOPPING = ("stopper(weight.item())", "trainer.by_alias()", "trainer.by_callbacks()", "trainer.by_name()")
RESIZED = """
class Rows:
    def __init__(self, rows): self.rows = rows
    def __len__(self): return self.count()
    def count(self): return len(self.rows)
    def __getitem__(self, index): return 0
    def halve(self): self.rows = self.rows[::2]
rows = list(range(40))
loader = DataLoader(Rows(rows), batch_size=2)
for epoch in range(6):
    for i, batch in enumerate(loader): update()
    if epoch == 3: %s"""
RESIZING = ("loader.batch_sampler.batch_size = 8", "loader.dataset.halve()", "rows.clear()")
CAUGHT = """
def check(): %s
try:
    for _ in range(99): update(); check()
except (AssertionError, KeyboardInterrupt): pass"""
RAISING = ("assert weight.item() > -60", "\n    if weight.item() < -60: raise KeyboardInterrupt")
REBOUND = """
args, name = argparse.Namespace(most=90, lr=1), "most"
for step in range(99):
    update()
    if step == 30: setattr(args, %s, 40)
    if step >= args.most: break"""

UNKNOWN = {
    **{f"a caught `{line.strip()}`": (CAUGHT % line, "may end it sooner") for line in RAISING},
    **{f"a bound set by setattr of {name}": (REBOUND % name, "may end it sooner") for name in ("'most'", "name")},
    **{f"a loader that is resized late, by {change}": (RESIZED % change, "something else") for change in RESIZING},
    **{f"a stopper's flag, set in {call}": (STOPPER % call, "may end it sooner") for call in STOPPING},
    "early stopping": ("for epoch in range(50):\n    update()\n    if weight.item() < -60: break", "may end it sooner"),
    "a stream that ends before the bound": (
        "for step, batch in enumerate(batches(30)):\n    update()\n    if step == 99: break",
        "stream of unknown length",
    ),
    "streams of random lengths": (
        "for e in range(5):\n    for b in batches(random.randint(20, 60)): update()",
        "stream",
    ),
    "streams that grow late": ("for e in range(5):\n    for b in batches(20 + e // 3): update()", "something else"),
    "folds": (
        "for fold in range(3):\n    optimizer = torch.optim.SGD([weight], lr=0.1)\n    for _ in range(20): update()",
        "further training",
    ),
    "a later phase": (
        "def tune():\n    torch.optim.SGD([weight], lr=0.1).step()\nfor _ in range(20): update()\ntune()",
        "further training",
    ),
    "data that shrinks late": (
        "data = list(range(20))\nfor e in range(6):\n    for x in data: update()\n    if e == 3: data.pop()",
        "something else",
    ),
    "a slice that grows": (
        "data = torch.zeros(99)\nfor e in range(6):\n    for x in data[: 20 + e // 4]: update()",
        "something else",
    ),
    "batches skipped unseen": (
        "n = 0\nfor x in DataLoader(range(50)):\n    n += 1\n    if n < 6: continue\n    update()",
        "may have passed over some",
    ),
    "a loop that its data ends": (
        "data = batches(30)\ntry:\n    for _ in range(99): next(data); update()\nexcept StopIteration: pass",
        "may end it sooner",
    ),
    "early stopping by an exception": (
        "class Stalled(Exception): pass\ntry:\n    for _ in range(99):\n        update()\n"
        "        if weight.item() < -60: raise Stalled\nexcept Stalled: pass",
        "`except Stalled: pass`",
    ),
    "an end of data that is suppressed": (
        "import contextlib\ndata = batches(30)\nwith contextlib.suppress(StopIteration):\n"
        "    for _ in range(99): next(data); update()",
        "may end it sooner",
    ),
    "an iterator that its epochs share": (
        "data = iter(DataLoader(range(100)))\nfor e in range(6):\n    for x in itertools.islice(data, 30): update()",
        "shared by the rounds",
    ),
    "a random skip": ("for _ in range(80):\n    if random.random() < 0.9: update()", "decides whether to update"),
    "a library's counter": (
        "bar = tqdm()\nfor _ in range(99):\n    update(); bar.update()\n    if bar.n == 40: break",
        "may end it sooner",
    ),
    "a list that fills": (
        "losses = []\nfor _ in range(99):\n    update(); losses.append(1)\n    if len(losses) == 40: break",
        "may end it sooner",
    ),
    "an iterator that runs out": (
        "data = batches(30)\nfor _ in range(99):\n    try: next(data)\n    except StopIteration: break\n    update()",
        "may end it sooner",
    ),
    "a counter in a generator": (
        "n = 0\ndef counting():\n    global n\n    while True:\n        n += 1\n        yield torch.zeros(1)\n"
        "for _, batch in zip(range(99), counting()):\n    update()\n    if n == 40: break",
        "changed elsewhere",
    ),
}


@pytest.mark.parametrize("name", EXACT)
def test_ordinary_loops_are_counted_exactly(name):
    length, made = measured(EXACT[name])
    assert length.updates == made > 20, length.evidence


@pytest.mark.parametrize("name", UNKNOWN)
def test_what_only_training_shows_is_unknown_with_the_reason(name):
    code, reason = UNKNOWN[name]
    length, _ = measured(code)
    assert (length.updates, reason in length.evidence) == (None, True), length.evidence


def test_the_evidence_quotes_the_loops_and_says_what_the_scheduler_makes_of_it():
    length, _ = measured(
        """
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 500)
        for epoch in range(3):
            for step in range(20):
                update(); scheduler.step()"""
    )
    assert length.evidence.startswith("3 × `for epoch in range(3)` (script_")
    assert length.evidence.endswith("; its CosineAnnealingLR is set for 500")
    assert length.loops == (3, 20)


def test_a_ceiling_is_given_for_a_run_that_may_stop_early():
    assert measured(UNKNOWN["early stopping"][0])[0].most == 50


def test_counting_changes_nothing_and_keeps_no_tensor_alive():
    code = """
        import collections, weakref
        class Settings:
            @property
            def most(self): reads.append(1); return 30
        def main():
            for step in range(40):
                activation = weight * 2
                first = weakref.ref(activation) if step == 0 else first
                activation.sum().backward(); optimizer.step()
                assert (first() is None) == (step > 0) and len(reads) == step and len(table) == min(step, 1)
                if step > Settings.most.fget(None) + table["spare"]: break
        reads, table = [], collections.defaultdict(int)
        main()"""
    assert measured(code)[1] == 32


def counted_early(code):
    """The length that was counted in 20 updates, and the updates that the code makes if they cost nothing."""
    counter = itertools.count()
    exec(code, {"update": counter.__next__, "itertools": itertools})
    stop = "optimizer.register_step_post_hook(lambda *_, made=itertools.count(): next(made) == 20 and sys.exit())\n"
    return measured(stop + code)[0], next(counter)


@pytest.mark.parametrize(("together", "every"), [(1, 2000), (8, 2000), (1, 100)])
def test_a_counter_is_not_followed_pass_by_pass_through_a_long_run(together, every):
    length, made = counted_early(
        f"step = 0\nfor batch in itertools.count(1):\n    if batch % {together}: continue\n    update(); step += 1\n"
        f"    if step % {every} == 0 and step > 599_900: break"
    )
    assert length.updates == made == 600_000, length.evidence


@st.composite
def long_scripts(draw):
    """With arithmetic that looks even for a long while, and then is not."""
    number, one_of = (lambda low, high: draw(st.integers(low, high))), (lambda *each: draw(st.sampled_from(each)))

    def term():
        name, other = one_of("i", "step", "seen", "left"), one_of("epoch", "step", number(1, 5))
        forms = "{} // {size}", "{} % {size}", "{} * {other}", "{} - {other}", "min({}, {size})", "{} / 2", "{}"
        return one_of(*forms).format(name, size=number(2, 400), other=other)

    def condition():
        return one_of(f"({term()}) {one_of('==', '>', '<=', '!=')} {number(0, 900)}", f"not ({term()})", "False")

    items = one_of(f"range({number(30, 700)})", f"range({number(30, 700)} - epoch, 0, -1)", "listed")
    return f"""
step, seen, left, listed = 0, 0, {number(50, 2000)}, [*range(60), 7, 7, *range(300, 340)]
for epoch in range({number(1, 14)}):
    for i in {items}:
        seen += {one_of(1, 3, "epoch", "1 + i // 50")}; left -= 1
        if step < 21 or ({one_of("True", f"seen % {number(2, 6)} == 0", condition())}):
            update(); step += 1
        if {condition()}: seen = {one_of(0, "seen + 7")}
        if step > 21 and {condition()}: break
"""


@settings(max_examples=40)
@given(long_scripts())
def test_skipping_ahead_gives_the_count_that_running_does(code):
    length, made = counted_early(code)
    assert length.updates == made or "no counter" in length.evidence, length.evidence


@st.composite
def scripts(draw):
    """Loops within loops, over ranges, loaders and streams, with accumulation, skips and ways out."""
    number, one_of = (lambda low, high: draw(st.integers(low, high))), (lambda *each: draw(st.sampled_from(each)))
    size, together, most, epochs = number(9, 30), number(1, 3), number(17, 80), number(3, 6)
    data = one_of(
        *(f"range({size})", f"range(2, {2 * size}, 3)", f"range({size} + epoch)", "loader", "tqdm(loader)"),
        *(f"batches({size})", f"batches({size} + epoch // 2)", f"DataLoader(Stream({size}))", f"list(range({size}))"),
        *(f"itertools.islice(endless(), {size})", f"zip(range({size}), batches({number(3, 30)}))"),
    )
    is_due = one_of(f"(i + 1) % {together} == 0", f"i % {together} == 0", f"state.seen % {together} == 0", "True")
    skip = one_of("False", "False", f"i == {number(0, 9)}", f"epoch == {number(0, 3)}", "random.random() < 0.02")
    is_over = one_of("False", f"state.step >= {most}", f"state.step == {most}", f"i >= {number(2, 20)}")
    is_over = one_of(is_over, is_over, is_over, f"weight.item() < -{most}")
    outer = one_of(
        f"for epoch in range({epochs}):",
        f"for epoch in trange(1, {epochs + 1}):",
        f"while (epoch := epoch + 1) < {epochs}:",
        f"while (epoch := epoch + 1) < 9 and state.step < {most}:",
    )
    inner = f"""
for i, batch in enumerate({data}, {number(0, 1)}):
    if {skip}:
        continue
    for micro in range({number(1, 2)}):
        backward()
    state.seen += 1
    if {is_due}:
        optimizer.step()
        state.step += 1
    if {is_over}:
        {one_of("break", "return", "sys.exit()")}
"""
    epoch = one_of("\nrun_epoch(epoch)\n", inner)
    return f"""
state, loader = argparse.Namespace(step=0, seen=0), DataLoader(range({size}))
def run_epoch(epoch):{textwrap.indent(inner, " " * 4)}
def main():
    epoch = -1
    {outer}{textwrap.indent(epoch, " " * 8)}
        if {one_of("False", f"state.step >= {most}")}:
            break
main()
"""


@settings(max_examples=150)
@given(scripts())
def test_the_length_is_exact_or_unknown_and_never_wrong(code):
    length, made = measured(code)
    assert length.updates in (made, None)
    is_foreseeable = not any(word in code for word in ("random()", "item()", "batches(", "Stream("))
    event(f"counted: {length.updates is not None}")
    if is_foreseeable and made > 16:
        assert length.updates == made, length.evidence
