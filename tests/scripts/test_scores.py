import math
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import lrbench_tune as lt
from lrbench_tune.planning.plan import Trial
from lrbench_tune.scripts.output import Output
from lrbench_tune.scripts.reading import Reading


def read(text, metric="val loss", **options):
    Path("log").write_bytes(text if isinstance(text, bytes) else text.encode())
    output = Output(Path("log"), lt.Metric(metric, mode="min", **options))
    output.read(to_the_end=True)
    output.check_unambiguous()
    return output


@pytest.mark.parametrize(
    ("text", "metric", "value"),
    [
        ("val loss 2.5\nstep 9: train loss 3, val loss 1.9", "val loss", 1.9),
        ("val loss: 1.9.\r\n", "val loss", 1.9),
        ("{'val loss': '1.9', 'epoch': 3}", "val loss", 1.9),
        ("\x1b[32mval  loss\x1b[0m=\x1b[1m1.9e-3", "val loss", 0.0019),
        ("val loss=tensor(1.9000, grad_fn=<Mean>)", "val loss", 1.9),
        ("{'val loss': np.float64(-.5)}", "val loss", -0.5),
        ("val loss - 1.9", "val loss", 1.9),
        ("│  val_loss  │  1.9  │\nbest_val_loss 1\nval_loss2 7\nval_loss_step=4", "val_loss", 1.9),
        ("val loss 1,234.5", "val loss", 1234.5),
        (b"caf\xe9 val loss 1.9", "val loss", 1.9),
        ("Average loss: 0.04, Accuracy: 9900/10000 (99%)", "Accuracy", 0.99),
        ("Accuracy (%) 93.2%", "Accuracy (%)", 93.2),
        (" * Acc@1 76.1 Acc@5 92.9", "Acc@1", 76.1),
        ("ended at 1.9 nats", r"at (\S+) nats", 1.9),
        ("val loss 1.9\nval loss inf\nval loss information", "val loss", math.inf),
        ("val loss [10/10]: 0.45", "val loss", 0.45),
        ("val loss (step 2000): 0.5\nFinal val loss (2000): 0.45", "val loss", 0.45),
        ("val loss 0.52 | best val loss 0.40", "val loss", 0.52),
        ("minibatch loss 0.52 (3 s) | best val loss 0.40 | min loss 0.3", "loss", 0.52),
        ("best 0.4 | val loss 0.5\nbest 0.4 | val loss 0.6", "val loss", 0.6),
        ("Best val Acc: 0.9", "val Acc", 0.9),
        ("Test: Acc@1 87.5 (75.1)\n * Acc@1 75.2", "Acc@1", 75.2),
        ("Test: Acc@1: 87.500 ( 75.120)", r"Acc@1: \S+ \((.+?)\)", 75.12),
        ("Accuracy: 0.934 (93%)", "Accuracy", 0.934),
        ("Test set: Accuracy: 0.8\nTrain set: Accuracy: 0.99", "Test set: Accuracy", 0.8),
        ("Test set: loss 0.8\nTrain set: loss 0.1", r"^Test.* loss (\S+)", 0.8),
        ("[val] loss 0.5\n[train] loss 0.1", "[val] loss", 0.5),
        ("loss 0.1\nval loss 0.5", r"^loss (\S+)", 0.1),
        ("Validation loss 0.6\n[val] loss 0.5", "loss", 0.5),
    ],
)
def test_the_last_number_after_the_label(text, metric, value):
    assert read(text, metric).prints[-1].value == value


@given(st.floats(allow_nan=False), st.sampled_from(["{!r}", "{:.3f}", "{:.2e}", "{:,.1f}", "{:g}", "{:+10.4f}"]))
def test_every_format_of_a_number_reads_back(value, form):
    text = form.format(value)
    assert read(f"val loss {text} | 3 s").prints[-1].value == float(text.replace(",", ""))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((f"loss {text}", "Cannot tell") for text in ("0.5/0.6", "0,93", "0.8 (1.2)", "0.8 (avg: 1.2)", "0.5 -> 0.4")),
        *((f"loss {text}", "Cannot tell") for text in ("[10/10] 0.4", "(2000)", "10: 0.4", "tensor([0.4, 0.5])")),
        ("val loss 2 train loss 1", "part of both"),
        ("Test set: loss: 0.8\nTrain set: loss: 0.1", "both 'Test set: loss: 0.8' and 'Train set: loss: 0.1'"),
        ("[val] loss 0.5\n[train] loss 0.1", "part of both"),
        ("val loss 0.5\nloss 0.1", "part of both"),
        ("val loss 0.8 | val top5 loss 0.1", "part of both"),
        ("loss: 0.8\nBalanced loss: 0.6", "part of both"),
        ("train acc 0.9, loss 0.1 | val acc 0.8, loss 0.5", "part of both"),
        ("loss (raw): 0.5, loss (smooth): 0.4", "part of both"),
        ("loss 0.5 on the test set, loss 0.1 on the training set", "part of both"),
        ("loss 0.5\nBest epoch 7: loss 0.4", "part of both"),
        ("best val loss 0.5, best train loss 0.1", "part of both"),
    ],
)
def test_what_could_be_read_in_two_ways_is_refused(text, message):
    with pytest.raises(lt.InputError, match=message):
        read(text, "loss")


def record(before, after, status=0, **trial):
    """Of a run that prints `before`, makes its one update, and prints `after`."""
    Path("output.log").write_text(before + after)
    Path("1.trace").write_text(f"0.1 {len(before)} 0\n")
    trial = Trial(lt.parse_policy("FIX(k=0.1)"), **trial)
    return Reading(Path(), lt.Metric("acc"), trial, 1).record(status, 1, [Path("logs")])


@pytest.mark.parametrize(
    ("before", "after", "status"),
    [
        ("", "best_loss: inf\nacc 0.9\n", "completed"),
        ("", "loss 0.3\nacc 0.9\nmin val loss inf\n", "completed"),
        ("start_loss: inf\n", "acc 0.9\n", "completed"),
        ("", "loss nan | best_val_loss 0.4\nacc 0.1\n", "diverged"),
    ],
)
def test_only_a_present_loss_shows_divergence(before, after, status):
    assert record(before, after).status == status


def test_a_race_is_not_won_by_an_ambiguous_label():
    assert "part of both" in record("", "val acc 0.5, train acc 0.99\n", None, role="race", target=0.9).error


def test_a_silent_death_is_a_failure_that_still_names_changed_files():
    assert "killed by signal 9. It printed nothing.\nYour own logs changed" in record("", "", -9).error


def test_a_line_is_read_only_once_it_is_whole():
    Path("log").write_text("val loss 1")
    output = Output(Path("log"), lt.Metric("val loss"))
    output.read()
    Path("log").write_text("val loss 1.9\n")
    output.read()
    assert [each.value for each in output.prints] == [1.9]


def test_reports_prevail_over_what_is_printed(monkeypatch, tmp_path):
    import lrbench_tune.report.wording  # noqa: F401  (binds the package to the same name)

    lt.report(0.3)
    monkeypatch.setenv("LRBENCH_TUNE_TRIAL", str(tmp_path))
    lt.report(0.5), lt.report({"val loss": 0.25}), lt.report(other=1)
    assert [each.value for each in read(Path("output.log").read_text() + "val loss 9").prints] == [0.5, 0.25]


def test_the_nearest_labels():
    assert read("step 5 | valid loss 1.9 | time 3ms | lr=0.1").nearest_labels()[0] == "valid loss"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("python train.py", "loss"), "never shell text"),
        ((["python", "--n={steps}"], "loss"), "--steps N"),
        ((["python", "--n={step}"], "loss"), "placeholders are"),
        ((["python"], "bleu"), "--mode"),
        ((["python"], lt.Metric("loss", pattern=r"(\d+) (\d+)")), "exactly one group"),
        ((["python train.py"], "loss"), "no such program"),
    ],
)
def test_a_bad_script_is_explained_before_anything_runs(arguments, message):
    with pytest.raises(lt.InputError, match=message):
        lt.search(lt.Script(*arguments))
    assert not Path("runs").exists()
