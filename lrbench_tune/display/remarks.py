"""The wording of the caveats and advice that plans return as remarks."""

import shlex

from lrbench_tune.display.values import nearby
from lrbench_tune.results.remarks import (
    Caveat,
    Composed,
    LeftOut,
    MoreToFind,
    NoMiniatures,
    NoWidthInFull,
    OpenWidth,
    Remark,
    RoughRates,
    SlowStart,
    WidthsLeftOut,
)

_CAVEATS = {
    "only full runs": "Every trial was a full run, so few rates were tried. Short trials need a budget of 3, and a "
    "script that trains in one phase, or that takes its length by {steps} or {epochs}.",
    "by training loss": "No score of the script's own came within a miniature's reach, so miniatures are scored by "
    "their training loss, which cannot show overfitting.",
    "cut short": "Its own schedule was not seen whole, so each miniature is only the beginning of a run. That favours "
    "low rates.",
    "in full after all": "Not every setting gives its score within a miniature's reach, and their training losses "
    "cannot be compared. So each was trained in full once.",
    "out of time": "The time ran out. Trials that had not ended by then are left out.",
}
_MORE_TO_FIND = {
    "highest": "Of the rates searched, the highest did best. To look beyond it",
    "lowest": "Of the rates searched, the lowest did best. To look beyond it",
    "one rate": "This budget tries a single rate beside yours. To try more",
    "few miniatures": "There was room for only a few miniatures, so the prediction is rough. To do better",
    "overfitting": "The script goes over its data many times, and may overfit, which no miniature can show. So the "
    "prediction keeps its optimizer, and a low peak. Full runs may find more",
    "early stopping": "The script stops once its score stalls, which could end another schedule before its decay. "
    "Full runs may find more",
    "optimizers": "Left out for want of budget: {optimizers}. To search more",
}
_LEFT_OUT = {
    "no embeddings": "the embeddings' rate, as the model trains none that is not tied to its output.",
    "needs muon": "the embeddings' rate, which is searched under Muon. Vary the optimizer too.",
    "not from outside": "{optimizers}, which cannot be put into this script faithfully from outside.",
    "no hidden matrix": "{optimizers}, as the model trains no matrix between its first layer and its last.",
    "no timescale": "weight decay, which has no timescale under {optimizers}. Vary the optimizer too.",
}
_MOST_TO_PREDICT = 2  # runs; a larger budget is better spent with full runs


def remark_text(remark: Remark, run_folder: str) -> str:
    """Return the sentences that the user reads. Advice to go on names the run's folder."""
    match remark:
        case Caveat(topic):
            return _CAVEATS[topic]
        case MoreToFind(topic, budget, optimizers):
            opening = _MORE_TO_FIND[topic].format(optimizers=", ".join(optimizers))
            return f"{opening}: lrbench-tune resume {shlex.quote(nearby(run_folder))} --budget {budget:g}"
        case LeftOut(reason, optimizers):
            return f"Left out: {_LEFT_OUT[reason].format(optimizers=', '.join(optimizers))}"
        case SlowStart():
            return _slow_start_text(remark)
        case NoMiniatures():
            return _no_miniatures_text(remark)
        case RoughRates(settings):
            return f"The best rate is only roughly known for {', '.join(settings)}. A larger budget would settle it."
        case OpenWidth(width, side):
            return f"At width {width}, the {side} rate tried did best."
        case WidthsLeftOut(widths, budget):
            return (
                f"Width {', '.join(map(str, widths))} was left out, since full runs at a narrower one tell more than "
                f"miniatures at both. --budget {budget:g} would pay for all."
            )
        case NoWidthInFull(budget):
            return (
                "No width was trained in full, and miniatures can miss the best peak by a factor of four. A narrower "
                f"width, or --budget {budget:g}, would pay for full runs."
            )
        case Composed(method, policy):
            return f"By {'branching' if method == 'branch' else 'Change-LR-On-Plateau'}: {policy}"
    raise TypeError(f"{remark!r} has no wording.")


def _slow_start_text(remark: SlowStart) -> str:
    budget = f"--budget {remark.better_budget:g}"
    option = f"A prediction with {budget}" if remark.better_budget <= _MOST_TO_PREDICT else f"`search {budget}`"
    return (
        f"Starting a trial takes {remark.share:.0%} of a run, so the three miniatures that an answer needs bring the "
        f"cost to about {remark.runs:.1f} runs, over the budget of {remark.budget:g}. {option} would serve better."
    )


def _no_miniatures_text(remark: NoMiniatures) -> str:
    if remark.has_phases:
        reason = "it trains in phases or several times, and has no {steps} or {epochs} in its command"
    elif remark.loss_problem:
        reason = f"no score of its own comes early in a run, and its training loss will not do: {remark.loss_problem}"
    else:
        reason = "no score of its own comes early in a run, and it has no loss"
    if remark.has_score:
        remedy = "A search with --budget 3 compares full runs instead."
    else:
        remedy = (
            "Have it print a score early in its run, such as `val fid 31.2`; or with one at its end, give --budget 3."
        )
    return f"No miniature can be scored, as {reason}. {remedy}"
