"""Works out what a label says about its number: which data it is of, and what it measures."""

import re
from functools import lru_cache

from lrbench_tune.metrics import customary_mode, words_in

SETS = r"(train|val|eval|dev|test)(?:ing|i|id|idation|idating|uation|uating)?(?![a-z])"
RECORDS = r"best|lowest|highest|prev|previous|(?<!\d)(?<!\d )min|max"
_DATA_SET = re.compile(rf"(?i)(?<![a-z]){SETS}")
_RECORD = re.compile(rf"(?i)(?<![a-z])(?:{RECORDS})(?![a-z])")
_UNINFORMATIVE = {"avg", "average", "mean", "epoch", "metrics", "metric", "set", "data", "on", "the", "total", "final"}
_FILLERS = {"last", "latest", "current", "step", "iter", "iteration", "and", "at", "of", "for", "is", "nan", "inf"}
_ACCURACY = {"acc", "accuracy", "acc1", "top1", "top", "1"}
_NO_SCORES = {"seconds", "std", "weight", "scale", "coef", "lambda", "patience", "counter"}


def data_sets(text: str) -> list[str]:
    """Return "train", "validation" or "test" for each mention of a data set in the text, in order."""
    names = map(str.lower, _DATA_SET.findall(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)))
    return [name if name in ("train", "test") else "validation" for name in names]


@lru_cache(10_000)
def data_set(label: str) -> str:
    """Return the data set that a label names, if any: test for `eval/test_loss`, and train for `eval_train_loss`."""
    named = data_sets(label)
    return next((name for name in ("test", "train", "validation") if name in named), "")


@lru_cache(10_000)
def is_record(label: str) -> bool:
    """Return whether the label is of a best or an earlier value, such as `best acc`, and not of the present one."""
    return bool(_RECORD.search(label))


@lru_cache(10_000)
def is_score(label: str) -> bool:
    """Return whether the label names a measure of quality, unlike a counter, a time or a setting."""
    return bool(customary_mode(label)) and _NO_SCORES.isdisjoint(words(label)) and label != "steps_to_target"


@lru_cache(10_000)
def quantity(label: str) -> tuple[str, ...]:
    """Return what is measured, whatever the data and the spelling: ("accuracy",) for `eval_top1` and `Val Acc`."""
    informative = [
        word for word in words(label) if word not in _UNINFORMATIVE and not data_set(word) and not is_record(word)
    ]
    return ("accuracy",) if informative and _ACCURACY.issuperset(informative) else tuple(informative)


def informative_words(text: str) -> frozenset[str]:
    """Return the words that could tell apart two lines with the same label. Each data set has one spelling."""
    found = (word for word in words(text) if len(word) > 1 and word.isascii() and word.isalpha())
    return frozenset(data_set(word) or word for word in found if word not in _UNINFORMATIVE and word not in _FILLERS)


def is_reward(label: str) -> bool:
    return any(re.fullmatch("rewards?|returns?|rew", word) for word in words(label))


def words(label: str) -> list[str]:
    """Split a label into its words."""
    return [word for word in words_in(label) if word]
