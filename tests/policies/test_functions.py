import math
import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lrbench_tune import PolicyError, parse_policy
from lrbench_tune.policies.sampling import COMPOSITE, FAMILIES, RandomDraw, draw_shape, functions_in

T, L = 400, 30


def tri(t):
    return 2 / math.pi * abs(math.asin(math.sin(math.pi * t / (2 * L))))


def sin(t):
    return abs(math.sin(math.pi * t / (2 * L)))


def cos(t):
    return (1 + math.cos(math.pi * t / L)) / 2


PAPER = {
    "FIX(k=0.1)": lambda t: 0.1,
    "STEP(k=0.1, gamma=0.5, l=30)": lambda t: 0.1 * 0.5 ** (t // 30),
    "NSTEP(k=0.1, gamma=0.1, l=[100, 250])": lambda t: 0.1 if t < 100 else 0.01 if t < 250 else 0.001,
    "EXP(k=0.1, gamma=0.99)": lambda t: 0.1 * 0.99**t,
    "INV(k=0.1, gamma=0.01, p=0.75)": lambda t: 0.1 / (1 + 0.01 * t) ** 0.75,
    "POLY(k=0.1, p=1.2)": lambda t: 0.1 * (1 - t / T) ** 1.2,
    "TRI(k0=0.1, k1=0.6, l=30)": lambda t: 0.1 + 0.5 * tri(t),
    "SIN(k0=0.6, k1=0.1, l=30)": lambda t: 0.1 + 0.5 * sin(t),
    "COS(k0=0.1, k1=0.6, l=30)": lambda t: 0.1 + 0.5 * cos(t),
    "TRI2(k0=0.1, k1=0.6, l=30)": lambda t: 0.1 + 0.5 * tri(t) / 2 ** (t // 60),
    "SIN2(k0=0.1, k1=0.6, l=30)": lambda t: 0.1 + 0.5 * sin(t) / 2 ** (t // 60),
    "COS2(k0=0.1, k1=0.6, l=30)": lambda t: 0.1 + 0.5 * cos(t) / 2 ** ((t + 30) // 60),
    "TRIEXP(k0=0.1, k1=0.6, l=30, gamma=0.99)": lambda t: 0.1 + 0.5 * tri(t) * 0.99**t,
    "SINEXP(k0=0.1, k1=0.6, l=30, gamma=0.99)": lambda t: 0.1 + 0.5 * sin(t) * 0.99**t,
    "COSEXP(k0=0.1, k1=0.6, l=30, gamma=0.99)": lambda t: 0.1 + 0.5 * cos(t) * 0.99**t,
}
OTHERS = {
    "WSD(k=1, warmup=10%, decay=100)": lambda t: min(t / 40, 1, (T - t) / 100),
    "WARMUP(POLY(k=1, p=2), l=100)": lambda t: t / 100 if t < 100 else (1 - (t - 100) / 300) ** 2,
    "0-75%: FIX(k=1); 75%-100%: POLY(k=1, p=1)": lambda t: min(1, (T - t) / 100),
    "0-100: FIX(k=2); 100-400: TRI(k0=0, k1=1, l=7.5%)": lambda t: 2 if t < 100 else tri(t - 100),
    "0-100: FIX(k=2); 100-400: RUNCLOCK(LINEAR(k=1))": lambda t: 2 if t < 100 else 1 - t / T,
    "WARMUP((0-50%: FIX(k=1); 50%-100%: FIX(k=0.5)), l=200)": lambda t: min(t / 200, 1) if t < 300 else 0.5,
}
shapes = st.integers(0, 10**6).map(lambda s: draw_shape(RandomDraw(s), [*functions_in(*FAMILIES), COMPOSITE], True))


def curve(policy, steps=T, steps_per_epoch=None):
    return [policy.lr(step, steps, steps_per_epoch) for step in range(steps)]


def test_the_cases_cover_the_papers_fifteen_functions():
    assert {text.partition("(")[0] for text in PAPER} == set(functions_in("fixed", "decaying", "cyclic"))
    assert len(PAPER) == 15


@pytest.mark.parametrize(("text", "formula"), (PAPER | OTHERS).items())
def test_whole_curve(text, formula):
    assert str(parse_policy(text)) == text
    assert curve(parse_policy(text)) == pytest.approx([formula(t) for t in range(T)], abs=1e-8)


@pytest.mark.parametrize("text", PAPER | OTHERS)
def test_rescaling_keeps_the_shape(text):
    policy = parse_policy(text)
    assert curve(policy.rescaled(T, 3 * T), 3 * T)[::3] == pytest.approx(curve(policy))
    assert curve(policy.rescaled(T, T // 4), T // 4) == pytest.approx(curve(policy)[::4])


@given(shapes, st.integers(1, 60))
def test_any_drawn_policy_is_valid_at_any_length(policy, steps):
    policy.check(steps)
    assert all(0 <= rate <= policy.peak + 1e-12 for rate in curve(policy, steps))
    assert policy.lr(steps + 5, steps) == policy.lr(steps - 1, steps)
    assert curve(policy.scaled(0.5), steps) == pytest.approx([rate / 2 for rate in curve(policy, steps)])


@given(shapes)
def test_text_and_pickle_give_back_an_equal_policy(policy):
    assert len({policy, parse_policy(str(policy)), pickle.loads(pickle.dumps(policy))}) == 1


def test_policies_are_frozen():
    with pytest.raises(AttributeError):
        parse_policy("FIX(k=1)").k = 2


def test_epochs_need_their_length():
    policy = parse_policy("0-5ep: FIX(k=1); 5-20ep: STEP(k=1, gamma=0.1, l=2ep)")
    in_steps = parse_policy("0-100: FIX(k=1); 100-400: STEP(k=1, gamma=0.1, l=40)")
    assert curve(policy, steps_per_epoch=20) == curve(in_steps)
    assert policy.in_steps(20) == in_steps
    with pytest.raises(PolicyError, match="steps_per_epoch"):
        policy.lr(0, T)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0-100: FIX(k=1)", "end at step 100, but the run has 400"),
        ("0-500: FIX(k=1); 500-100%: FIX(k=2)", "start at step 500 and end at 400"),
        ("WARMUP(FIX(k=1), l=500)", "outlasts"),
    ],
)
def test_a_policy_that_does_not_suit_the_run_is_refused(text, message):
    with pytest.raises(PolicyError, match=message):
        parse_policy(text).check(T)


def test_parameter_count():
    texts = ["FIX(k=1)", "NSTEP(k=1, gamma=0.1, l=[1, 2])", "0-5: FIX(k=1); 5-9: POLY(k=1, p=1)"]
    assert [parse_policy(text).parameter_count for text in texts] == [1, 4, 4]
