import pytest
import torch
from toys import same_weights, toy_task, train

import lrbench_tune as lt

pytestmark = pytest.mark.usefixtures("two_workers")


class Fussy(torch.optim.SGD):
    def step(self, closure=None):
        if self.param_groups[0]["lr"] == 0.123:
            raise torch.OutOfMemoryError("out of memory")
        return super().step(closure)


def fussy_task():
    return toy_task(optimizer=lambda model: Fussy(model.parameters()))


def test_run_ranks_exactly_the_policies_given_whatever_becomes_of_them():
    policies = ["FIX(k=1000000)", "FIX(k=0.001)", "FIX(k=0.123)", "STEP(k=0.2, gamma=0.5, l=2ep)"]
    result = lt.run(fussy_task(), policies, repeats=2, progress=False)

    assert [(str(entry.policy), entry.status, entry.rank) for entry in result.ranking] == [
        ("STEP(k=0.2, gamma=0.5, l=24)", "completed", 1),
        ("FIX(k=0.001)", "completed", 2),
        ("FIX(k=1000000)", "diverged", None),
        ("FIX(k=0.123)", "failed", None),
    ]
    assert result.ranking[3].records[0].error.startswith("OutOfMemoryError: out of memory (test_run.py, line")
    assert list(result.best.records[1].curve) == train(fussy_task(), policies[3], seed=1).curve


def test_a_task_that_always_raises_gets_one_message_before_trials_pile_up(tmp_path):
    with pytest.raises(lt.InputError, match=r"first 3 trials all failed.*out of memory"):
        lt.run(fussy_task(), ["FIX(k=0.123)"], repeats=50, out="a", progress=False, cpus_per_trial=2)
    assert len(list((tmp_path / "a/trials").iterdir())) == 3


@pytest.mark.slow
def test_resume_tries_failed_trials_again_and_the_baseline_keeps_its_optimizer(tmp_path):
    class Flaky(torch.optim.SGD):
        def step(self, closure=None):
            if self.param_groups[0]["lr"] == 0.2 and not (tmp_path / "mended").exists():
                raise OSError("the disk went away")
            return super().step(closure)

    task = toy_task(optimizer=lambda model: Flaky(model.parameters()))
    options = {"progress": False, "cpus_per_trial": 2}
    policies = ["FIX(k=0.0001)", "FIX(k=0.2)"]
    first = lt.run(task, policies, optimizers=["flaky", "momentum"], baseline=policies[0], out="a", **options)
    assert (len(first.records), len(first.failures), first.baseline.optimizer) == (4, 1, "flaky")

    (tmp_path / "mended").touch()
    second = lt.resume("a", **options)
    assert [old == new for old, new in zip(first.records, second.records, strict=True)] == [True, True, False, True]
    assert (second.failures, len(lt.Database().records(second.task))) == ([], 4)
    named = "sgd" if second.best.optimizer == "flaky" else "momentum"
    assert same_weights(torch.load(second.weights), train(toy_task(optimizer=named), second.best.policy))
