import io

import pytest
import torch
from torch.optim import lr_scheduler as theirs
from toys import toy_task, train

import lrbench_tune as lt
from lrbench_tune import PolicyLR

T = 200


def sgd(*rates):
    return torch.optim.SGD([{"params": [torch.zeros(1, requires_grad=True)], "lr": rate} for rate in rates])


def rates(scheduler, steps=T):
    seen = []
    for _ in range(steps):
        seen += [group["lr"] for group in scheduler.optimizer.param_groups]
        scheduler.optimizer.step()
        scheduler.step()
    return seen


def cyclic(**options):
    return lambda o: theirs.CyclicLR(o, 0.01, 0.1, step_size_up=15, cycle_momentum=False, **options)


TORCH = {
    "FIX(k=0.1)": lambda o: theirs.ConstantLR(o, factor=1),
    "STEP(k=0.1, gamma=0.5, l=30)": lambda o: theirs.StepLR(o, 30, 0.5),
    "NSTEP(k=0.1, gamma=0.1, l=[50, 120])": lambda o: theirs.MultiStepLR(o, [50, 120], 0.1),
    "EXP(k=0.1, gamma=0.98)": lambda o: theirs.ExponentialLR(o, 0.98),
    "POLY(k=0.1, p=1.5)": lambda o: theirs.PolynomialLR(o, T, 1.5),
    "LINEAR(k=0.1, end=0.01)": lambda o: theirs.LinearLR(o, 1, 0.1, T),
    "COSINE(k=0.1, end=0.001)": lambda o: theirs.CosineAnnealingLR(o, T, 0.001),
    "COS(k0=0.01, k1=0.1, l=30)": lambda o: theirs.CosineAnnealingLR(o, 30, 0.01),
    "RESTARTS(k=0.1, l=30)": lambda o: theirs.CosineAnnealingWarmRestarts(o, 30),
    "RESTARTS(k=0.1, l=7, mult=2, end=0.01)": lambda o: theirs.CosineAnnealingWarmRestarts(o, 7, 2, 0.01),
    "RESTARTS(k=0.1, l=1, mult=3)": lambda o: theirs.CosineAnnealingWarmRestarts(o, 1, 3),
    "ONECYCLE(k=0.1)": lambda o: theirs.OneCycleLR(o, 0.1, T, cycle_momentum=False),
    "TRI(k0=0.01, k1=0.1, l=15)": cyclic(),
    "TRI2(k0=0.01, k1=0.1, l=15)": cyclic(mode="triangular2"),
    "TRIEXP(k0=0.01, k1=0.1, l=15, gamma=0.99)": cyclic(mode="exp_range", gamma=0.99),
    "WARMUP(COSINE(k=0.1), l=20, k0=0.01)": lambda o: theirs.SequentialLR(
        o, [theirs.LinearLR(o, 0.1, 1, 20), theirs.CosineAnnealingLR(o, T - 20)], [20]
    ),
}


@pytest.mark.parametrize(("policy", "scheduler"), TORCH.items())
def test_the_curve_matches_torchs(policy, scheduler):
    assert rates(PolicyLR(sgd(1.0), policy, T)) == pytest.approx(rates(scheduler(sgd(0.1))), rel=1e-7, abs=1e-12)


def test_groups_keep_their_ratio_even_through_a_rate_of_zero():
    scheduler = PolicyLR(sgd(0.5, 0.05), "WARMUP(FIX(k=2), l=2)", 3)
    assert isinstance(scheduler, theirs.LRScheduler)
    assert rates(scheduler, 3) == pytest.approx([0, 0, 1, 0.1, 2, 0.2])


def test_the_last_rate_holds_past_the_end():
    assert rates(PolicyLR(sgd(1.0), "LINEAR(k=1)", 4), 7) == [1, 0.75, 0.5, 0.25, 0.25, 0.25, 0.25]


@pytest.mark.parametrize("optimizer_first", [True, False])
def test_a_resumed_run_continues_exactly(optimizer_first):
    policy = "SIN2(k0=0.01, k1=0.1, l=2ep)"
    first = PolicyLR(sgd(1.0, 0.1), policy, T, steps_per_epoch=10)
    rates(first, 33)
    torch.save([first.optimizer.state_dict(), first.state_dict()], file := io.BytesIO())
    optimizer_state, scheduler_state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)

    optimizer = sgd(1.0, 0.1)
    if optimizer_first:
        optimizer.load_state_dict(optimizer_state)
    second = PolicyLR(optimizer, policy, T, steps_per_epoch=10)
    second.load_state_dict(scheduler_state)
    if not optimizer_first:
        optimizer.load_state_dict(optimizer_state)
    assert rates(second, 50) == rates(first, 50)


def test_plateaus_in_a_plain_loop_follow_the_trainers_rule_across_a_resume():
    rule = lt.Plateau(["FIX(k=0.1)", "COSINE(k=0.05)", "FIX(k=0.01)"], start=1, patience=2, threshold=0.2, turn=0.5)
    trainer = train(toy_task(), "COSINE(k=0.05)", plateau=rule, eval_every=3)
    losses = {point["step"]: point["train_loss"] for point in trainer.curve}

    def new_scheduler():
        return lt.PlateauLR(torch.optim.SGD([torch.zeros(1)]), rule, 60)

    scheduler, rates = new_scheduler(), []
    for step in range(1, 61):
        rates.append(scheduler.optimizer.param_groups[0]["lr"])
        scheduler.optimizer.step()
        scheduler.step()
        if step in losses:
            scheduler.report(losses[step])
        if step % 7 == 0:
            torch.save(scheduler.state_dict(), "state.pt")
            scheduler = new_scheduler()
            scheduler.load_state_dict(torch.load("state.pt", weights_only=True))
    assert scheduler.policy == trainer.policy
    assert rates == [trainer.policy.lr(step, 60) for step in range(60)]
    assert {0.1, 0.01} < set(rates)
