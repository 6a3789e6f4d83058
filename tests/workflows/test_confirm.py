from pathlib import Path

import pytest
import torch
from toys import same_weights, toy_task, train

import lrbench_tune as lt

pytestmark = pytest.mark.usefixtures("one_worker")


@pytest.mark.slow
def test_confirm_scores_both_on_fresh_seeds_and_updates_what_is_stored():
    task = toy_task(metric="loss")
    first = lt.run(task, ["FIX(k=0.05)", "FIX(k=0.002)"], baseline="FIX(k=0.001)", seed=4, out="a", progress=False)
    assert first.gain().low < first.gain().value < first.gain().high

    result = lt.confirm("a", progress=False)
    assert result.fresh_seeds == (5, 6, 7)
    assert result.best.seeds == result.baseline.seeds == [5, 6, 7]
    losses = [[train(task, f"FIX(k={k})", seed=s).metrics["loss"] for s in (5, 6, 7)] for k in (0.001, 0.05)]
    assert result.gain().value == pytest.approx((sum(losses[0]) - sum(losses[1])) / 3)
    assert 0 < result.gain().low < result.gain().value < result.gain().high
    assert result.gain("test_loss").low > 0
    assert lt.load_result("a").gain() == result.gain()
    assert "3 fresh seeds" in Path(result.report).read_text()
    assert same_weights(torch.load(result.weights), train(task, seed=4))
    assert len(lt.Database().records(result.task)) == 9

    Path("a/task.pkl").unlink()
    with pytest.raises(lt.InputError, match=r"run TASK .FIX\(k=0.05\)"):
        lt.confirm("a")
