import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.optim import lr_scheduler as schedulers

import lrbench_tune as lt
from lrbench_tune.policies.fitting import policy_for_rates

STEPS = 1000


def optimizer():
    return torch.optim.SGD([torch.zeros(1)], lr=0.1, momentum=0.9)


def warm_cosine(own):
    parts = [schedulers.LinearLR(own, 0.1, total_iters=100), schedulers.CosineAnnealingLR(own, 900)]
    return schedulers.SequentialLR(own, parts, [100])


@pytest.mark.parametrize(
    ("make", "step_every", "text"),
    [
        (lambda own: schedulers.StepLR(own, 3), 100, "STEP(k=0.1, gamma=0.1, l=300)"),
        (lambda own: schedulers.MultiStepLR(own, [500, 750]), 1, "NSTEP(k=0.1, gamma=0.1, l=[500, 750])"),
        (lambda own: schedulers.ExponentialLR(own, 0.995), 1, "EXP(k=0.1, gamma=0.995)"),
        (lambda own: schedulers.CosineAnnealingLR(own, STEPS, 0.001), 1, "COSINE(k=0.1, end=0.001)"),
        (lambda own: schedulers.CosineAnnealingWarmRestarts(own, 100, 2), 1, "RESTARTS(k=0.1, l=100, mult=2)"),
        (lambda own: schedulers.OneCycleLR(own, 0.1, STEPS), 1, "ONECYCLE(k=0.1)"),
        (lambda own: schedulers.CyclicLR(own, 0.01, 0.1, 100), 1, "TRI(k0=0.01, k1=0.1, l=100)"),
        (
            lambda own: schedulers.LambdaLR(own, lambda t: min(t / 50, (STEPS - t) / 950)),
            1,
            "WARMUP(LINEAR(k=0.1), l=50)",
        ),
        (lambda own: schedulers.CosineAnnealingWarmRestarts(own, 20, 1, 0.001), 1, "RESTARTS(k=0.1, l=20, end=0.001)"),
        (lambda own: schedulers.CosineAnnealingLR(own, 20), 1, "COS(k0=0, k1=0.1, l=20)"),
        (warm_cosine, 1, "WARMUP(COSINE(k=0.1), l=100, k0=0.01)"),
        (lambda own: schedulers.CosineAnnealingLR(own, 10), 100, "0-100: FIX(k=0.1); 100-200: FIX(k=0.0975528); "),
        (lambda own: schedulers.LambdaLR(own, lambda t: (1 + t) ** -0.5), 1, "0-2: LINEAR("),
    ],
)
def test_a_scheduler_becomes_a_policy_with_its_rates_and_is_left_untouched(make, step_every, text):
    scheduler = make(optimizer())
    policy = lt.from_scheduler(scheduler, STEPS, step_every)
    assert str(policy).startswith(text)
    with warnings.catch_warnings(action="ignore"):
        for step in range(STEPS):
            if step and step % step_every == 0:
                scheduler.step()
            assert policy.lr(step, STEPS) == pytest.approx(
                scheduler.optimizer.param_groups[0]["lr"], rel=2e-3, abs=1e-8
            )


@given(st.lists(st.sampled_from([0, 0.1]) | st.floats(1e-6, 10), min_size=1, max_size=40))
def test_any_rates_can_be_fitted(rates):
    policy = lt.parse_policy(str(policy_for_rates(rates)))
    policy.check(len(rates))
    fitted = [policy.lr(step, len(rates)) for step in range(len(rates))]
    assert fitted == pytest.approx(rates, rel=3e-3, abs=1e-5 * max(rates))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (schedulers.ReduceLROnPlateau, "depend on the run"),
        (lambda own: schedulers.OneCycleLR(own, 0.1, 50), "fails at step 51 of 1,000"),
        (lambda own: schedulers.LambdaLR(own, lambda t: 1 - t / 10), "rate is -0.01 at step 11"),
        (lambda own: own, "Expected a torch scheduler"),
    ],
)
def test_what_cannot_be_a_policy_is_refused(make, message):
    with pytest.raises(lt.InputError, match=message):
        lt.from_scheduler(make(optimizer()), STEPS)
