"""The one rule: train next what is expected to improve the final choice most.

That is the knowledge gradient (Frazier, Powell and Dayanik, 2009). For each trial on offer, results are drawn from the
model, and the final choice is made again with each. The trial after which that choice is best on average comes next.
A batch is filled one trial at a time, with the drawn results of those already in it.
"""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from lrbench_tune.planning.search.model import Model
from lrbench_tune.planning.search.space import Array, Candidate

_OUTCOMES = np.array([NormalDist().inv_cdf((index + 0.5) / 48) for index in range(48)])
_NO_CHOICE = 1e3  # the log score of having nothing to choose
_CURIOSITY = 0.02  # among trials that would hardly change the choice, the one that tells most about it wins


def next_trials(
    model: Model,
    offered: Sequence[Candidate],
    contenders: Sequence[Candidate],
    tried: Sequence[Candidate],
    count: int,
    settled: int = 0,
    for_each_optimizer: bool = False,
) -> list[Candidate]:
    """Return the `count` trials on offer that would do most for the choice among the `contenders`, best first.

    All on offer have one length. If nothing has been `tried` at that length, the first of them is taken.
    When they are as long as the contenders, the final choice has to be a contender that was trained. When they are
    shorter, it may be any contender whose value on each axis has been in some trial.
    The first `settled` on offer are taken in any case. `for_each_optimizer` asks for one choice under each.
    """
    length, chosen = offered[0].length, list[int]()
    alongside = [each for each in tried if each.length == length]
    mean, covariance = model.predict([*contenders, *offered, *alongside])
    ends, trials = slice(len(contenders)), slice(len(contenders), len(contenders) + len(offered))

    # A score tells something only against another of its length.
    reference = trials.stop + int(mean[trials.stop :].argmin()) if alongside else trials.start
    covariance[trials] -= covariance[reference].copy()
    covariance[:, trials] -= covariance[:, [reference]]

    noise = model.noise(length, mean[trials] - mean[trials].min() + np.sqrt(covariance.diagonal()[trials].clip(0)))

    optimizers = np.array([each.optimizer if for_each_optimizer else 0 for each in contenders])
    beliefs, shuffle = np.tile(mean[ends], (len(_OUTCOMES), 1)), np.random.default_rng(0)
    while len(chosen) < min(count, len(offered)):
        deviations = np.sqrt(np.maximum(covariance.diagonal()[trials], 0) + noise)
        shifts = covariance[trials] / deviations[:, None]  # of every mean, by a result one deviation too high
        after = beliefs[:, None] + shuffle.permutation(_OUTCOMES)[:, None, None] * shifts[:, ends]
        can_win = _can_win(contenders, offered, [*tried, *(offered[index] for index in chosen)])
        possible = np.where(can_win, after, _NO_CHOICE)
        expected = sum(possible[..., optimizers == each].min(-1).mean(0) for each in set(optimizers))
        expected = expected - _CURIOSITY * shifts[:, ends][:, np.argsort(mean[ends])[:8]].std(1)
        expected[chosen] = np.inf
        is_settled = len(chosen) < max(settled, not alongside)
        best = len(chosen) if is_settled else int(expected.argmin())
        chosen.append(best)
        beliefs, covariance = after[:, best], covariance - np.outer(shifts[best], shifts[best])
    return [offered[index] for index in chosen]


def _can_win(contenders: Sequence[Candidate], offered: Sequence[Candidate], tried: Sequence[Candidate]) -> Array:
    """For each trial on offer and each contender, whether that could be chosen after it."""
    if offered[0].length == contenders[0].length:
        known = set(tried)
        return np.array([[each in known or each == trial for each in contenders] for trial in offered])
    wanted, on_offer, seen = (
        np.array([each.choices for each in part]).reshape(-1, len(offered[0].choices))
        for part in (contenders, offered, tried)
    )
    is_seen = (wanted[:, None] == seen).any(1) | ((wanted == 0) & (np.arange(wanted.shape[1]) > 0))
    return np.asarray((is_seen | (wanted == on_offer[:, None])).all(-1))
