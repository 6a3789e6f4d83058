"""Finding a script's score in what it prints, logs and writes."""

import json
import math
import re
import shlex
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from script_tools import UPDATE, recorded, scored, watched

import lrbench_tune as lt
from lrbench_tune.planning.plan import Trial


def read(text, metric="val loss"):
    watch = watched(UPDATE, text, metric=lt.Metric(metric, mode="min"))
    if watch.refusal:
        raise watch.refusal
    return watch.series.sightings[-1].value


def epochs(*outputs):
    return [
        each for output in outputs for each in (*[UPDATE] * 10, *(output if isinstance(output, list) else [output]))
    ]


def logged(source, values, stage=""):
    return {"logged": values, "source": source, "stage": stage}


def opened(name, old="", appends=False):
    return {"opened": f"/{name}", "appends": appends, "old": old}


def written(name, text):
    return {"text": text, "file": f"/{name}"}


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
        ("val_loss at step 200: 0.5", "val_loss", 0.5),
        ("val loss after 200 steps is 0.5", "val loss", 0.5),
        ("global_step=8, episodic_return=[45.]", "episodic_return", 45),
        ("round   fit_loss   val_loss   time\n3   0.2   0.5   00:01", "val_loss", 0.5),
        ("| epoch | val loss |\n|---|---|\n| 1 | 0.7 |\n| 2 | 0.5 |", "val loss", 0.5),
        ("split  top1_acc  top5_acc: 100% ━━━━━━━━ 4/4 9it/s 0.1s\n  all  0.3  0.9", "top5_acc", 0.9),
        ("Class  P  mAP50: 100%|████| 4/4 [00:01<00:00, 3it/s]\nall 0.5 0.6\ndog 0.1 0.2", "mAP50", 0.6),
        (
            "val loss: 100%|██████| 20/20 [00:01<00:00, 9.5it/s]\nval loss: 0.5\nval loss:  45%|##  | 9/20",
            "val loss",
            0.5,
        ),
        ("val acc 93.2% | 95 | 3 s", "val acc", 93.2),
        ("Train set: Accuracy: 0.99\nTest set: Accuracy: 0.8", "test Accuracy", 0.8),
    ],
)
def test_the_last_number_after_the_label(text, metric, value):
    assert read(text, metric) == value


@given(st.floats(allow_nan=False), st.sampled_from(["{!r}", "{:.3f}", "{:.2e}", "{:,.1f}", "{:g}", "{:+10.4f}"]))
def test_every_format_of_a_number_reads_back(value, form):
    text = form.format(value)
    assert read(f"val loss {text} | 3 s") == float(text.replace(",", ""))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((f"loss {text}", "Cannot tell") for text in ("0.5/0.6", "0,93", "0.8 (1.2)", "0.8 (avg: 1.2)", "0.5 -> 0.4")),
        *(
            (f"loss {text}", "Cannot tell")
            for text in ("[10/10] 0.4", "(2000)", "10: 0.4", "200 0.4", "tensor([0.4, 0.5])")
        ),
        ("val loss 2 train loss 1", "part of both"),
        (
            "Test set: loss: 0.8\nTrain set: loss: 0.1",
            "both the line 'Test set: loss: 0.8' and the line 'Train set: loss: 0.1'",
        ),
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


@pytest.mark.parametrize(
    ("text", "label", "value"),
    [
        ("step 250: train loss 1.9, val loss 2.07", "val loss", 2.07),
        ("Epoch: 0001 loss_train: 1.9 acc_train: 0.1 loss_val: 1.8 acc_val: 0.3 time: 0.01s", "acc_val", 0.3),
        ("Epoch: 1, Steps: 30 | Train Loss: 0.3 Vali Loss: 0.4 Test Loss: 0.2", "Vali Loss", 0.4),
        ("| end of epoch 1 | time: 3.1s | valid loss 5.5 | valid ppl 250.1", "valid loss", 5.5),
        (
            "Training Results - Avg accuracy: 0.9\nValidation Results - Avg accuracy: 0.8 Avg loss: 0.4",
            "Avg accuracy",
            0.8,
        ),
        ("{'eval_loss': '0.5', 'eval_runtime': '3', 'eval_mean_token_accuracy': '0.2'}", "eval_loss", 0.5),
        ("epoch 3 finished with dev F1 = 0.7, loss 0.1", "dev F1", 0.7),
        ("saved, best val loss 0.4", "best val loss", 0.4),
        ("val loss 0.5 | best val acc 0.9", "val loss", 0.5),
        ("valLoss=0.5 lr=0.1", "valLoss", 0.5),
        ("epoch train_loss valid_loss time\n0 0.9 0.8 00:01", "valid_loss", 0.8),
        ("phase  loss  acc\ntrain  0.1  0.9\nval  0.5  0.7", "acc", 0.7),
    ],
)
def test_the_validation_metric_is_chosen(text, label, value):
    assert scored("eval_interval = 250, val_loss_weight = 0.1\n", UPDATE, text) == (label, value)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("step 500 train loss: 2.1 test loss: 2.2", [2.2, 2.1]),
        ("loss 0.3", [0.3]),
        ("val f1 0.7 val auc 0.9", [0.7, 0.9]),
        ("Train set: acc 0.9\nTest set: acc 0.8", [0.8, 0.9]),
        ("global_step=8, episodic_return=[45.]", [45]),
    ],
)
def test_without_a_clear_choice_each_candidate_listed_can_be_asked_for(text, values):
    names = re.findall(r"--metric ('.*?'|[\w/@-]+)", recorded(UPDATE, text).error)
    assert [scored(UPDATE, text, metric=shlex.split(name)[0])[1] for name in names] == values


def test_a_metric_is_asked_for_at_the_first_evaluation_even_if_no_label_names_its_data():
    assert "--metric Val --mode min|max" in str(watched(*epochs("Loss: 0.3, Val: 0.78\n", ""), is_over=False).refusal)
    assert not watched(*epochs("Acc: 0.7\n", ""), is_over=False).refusal
    assert "--metric Acc" in str(watched(*epochs([{"evaluates": True}, "Acc: 0.7\n"], ""), is_over=False).refusal)


def test_reinforcement_learning_is_scored_by_its_reward():
    rl = {"devices": ["cpu"], "visible_gpus": 0, "environment": "gymnasium", "sources": [], "is_own_loop": False}
    assert scored(rl, *epochs("| ep_rew_mean | 30 |\n| value_loss | 6 |\n")) == ("ep_rew_mean", 30)


def test_a_test_metric_alone_ends_the_run_at_its_first_evaluation():
    assert not watched(*epochs("test loss 2\n"), is_over=False).has_seen_enough
    assert "--metric 'test loss'" in str(watched(*epochs("test loss 2\n", ""), is_over=False).refusal)


@pytest.mark.parametrize("line", ["val_loss 200 0.5", "val_loss:  0.550 ( 0.500)"])
def test_the_patterns_that_a_refusal_suggests_work(line):
    patterns = re.findall(r"'(val_loss\S*\))'", recorded(UPDATE, line, metric="val_loss").error)
    assert [scored(UPDATE, line, metric=each)[1] for each in patterns] == [float(line.split()[1]), 0.5]


def test_a_pattern_that_misses_later_lines_is_an_error_with_a_remedy():
    run = epochs("Acc@1: 100.000 (100.000)\nAcc@1:  13.889 ( 26.000)\n")
    error = recorded(*run, metric=r"Acc@1: \S+ \((.+?)\)").error
    assert scored(*run, metric=shlex.split(error.partition("--metric ")[2][:-1])[0])[1] == 26
    assert scored(*epochs("top 1 acc 0.5\ntop 5 acc 0.9\n"), metric=r"top 1 acc (\S+)")[1] == 0.5


@pytest.mark.parametrize(
    ("output", "evidence"),
    [
        ([logged("Lightning", {"val_loss": 0.51234})], "val_loss = 0.51234, as given to Lightning"),
        ([logged("TensorBoard", {"val_loss": 0.51234})], "as given to TensorBoard"),
        ([opened("a.csv"), written("a.csv", "epoch, val_loss\n1,0.51234\n")], "val_loss = 0.51234, in /a.csv"),
        ([opened("a.csv", "\ufeffval_loss;epoch", appends=True), written("a.csv", "0.51234;1\r\n")], "in /a.csv"),
        ([opened("a.jsonl"), written("a.jsonl", '{"val_loss": 0.51234}\n')], "in /a.jsonl"),
    ],
)
@pytest.mark.parametrize("metric", [None, "val_loss"])
def test_a_logged_value_is_better_evidence_than_text(output, evidence, metric):
    record = recorded(*epochs([*output, "val_loss 0.51\n"]), metric=metric)
    assert record.metrics["val_loss"] == 0.51234
    assert evidence in record.scores["last"].evidence


def test_rows_that_name_their_data_and_values_of_single_batches():
    rows = [opened("a.csv"), written("a.csv", "split,loss\nval,0.5\ntrain,0.1\n")]
    assert scored(*epochs(rows)) == ("loss", 0.5)
    batches = [logged("TensorBoard", {"accuracy/valid": value}) for value in (0.7, 0.9)]
    assert scored(*epochs([*batches, "val_accuracy : 0.8\n"])) == ("val_accuracy", 0.8)


def test_an_old_log_never_counts():
    old = "val_loss\n0.1\n"
    assert scored(*epochs([opened("a.csv", old), written("a.csv", f"{old}0.5\n")]), score="best") == ("val_loss", 0.5)
    Path("all.json").write_text(json.dumps({"earlier": {"val_acc": 0.9}, "val_loss": [0.1, 0.7, 0.5]}))
    event = {
        "wrote": str(Path("all.json").absolute()),
        "old": json.dumps({"earlier": {"val_acc": 0.9}, "val_loss": [0.1]}),
    }
    assert scored(UPDATE, event, score="best") == ("val_loss", 0.5)


def test_a_notebook():
    output = {"output_type": "stream", "name": "stdout", "text": ["val loss 0.7\n", "val loss 0.5\n"]}
    Path("done.ipynb").write_text(json.dumps({"cells": [{"source": ["print('val loss 9')"], "outputs": [output]}]}))
    assert scored(UPDATE, {"wrote": str(Path("done.ipynb").absolute()), "old": ""}) == ("val loss", 0.5)


def test_the_last_the_best_and_the_mean_of_a_reward():
    run = epochs("val loss 0.7\n", "val loss 0.4\n", "val loss 0.5\n")
    assert [scored(*run, score=rule)[1] for rule in (None, "last", "best")] == [0.5, 0.5, 0.4]
    rewards = epochs(*([f"return={number + offset}\n" for offset in (-9, 0, 9)] for number in range(1, 21)))
    assert scored(*rewards, *[UPDATE] * 10, metric="return") == ("return", 19)


def test_a_score_may_come_before_the_last_burst_or_only_on_improvement_but_not_just_stop():
    assert scored(*epochs("val loss 0.7\n", "val loss 0.4\n", ""))[1] == 0.4
    assert scored(*epochs("val loss 0.7, saving\n", "val loss 0.4, saving\n", "", "", ""))[1] == 0.4
    assert "after update 20 of 50" in recorded(*epochs("val loss 0.7\n", "val loss 0.4\n", "", "", "")).error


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
    assert recorded(before, UPDATE, after, metric="acc").status == status


def test_a_race_is_not_won_by_an_ambiguous_label():
    race = Trial(lt.parse_policy("FIX(k=0.1)"), 2, role="race", target=0.9)
    run = UPDATE, "val acc 0.5, train acc 0.99\n", UPDATE
    assert "part of both" in recorded(*run, metric="acc", trial=race, status=None, is_over=False).error


def test_a_silent_death_is_a_failure():
    assert "killed by signal 9. It printed nothing." in recorded(UPDATE, status=-9).error


def test_a_log_too_long_to_be_read_whole_never_leaves_an_earlier_score_standing():
    first, cut = [opened("a.log"), *epochs(written("a.log", "val loss 2\n"))], {"too_long": "/a.log"}
    with pytest.raises(lt.InputError, match=r"After update 20 .* a million characters to /a\.log"):
        scored(*first, *epochs(cut))
    assert scored(*first, *epochs([written("a.log", "val loss 1\n"), cut])) == ("val loss", 1)


def test_a_line_is_read_only_once_it_is_whole():
    assert watched(UPDATE, "val loss 1", metric="val loss", is_over=False).series is None


def test_reports_prevail_over_what_is_printed(monkeypatch, tmp_path):
    lt.report(0.3)
    monkeypatch.setenv("LRBENCH_TUNE_TRIAL", str(tmp_path))
    lt.report(0.5), lt.report(other=1)
    assert read(Path("output.log").read_text() + "val loss 9") == 0.5
    lt.report({"val loss": 0.25})
    assert read(Path("output.log").read_text() + "val loss 9") == 0.25


def test_the_nearest_labels():
    error = recorded(UPDATE, "step 5 | train loss 1 | valid loss 1.9 | time 3ms", metric="val_lost_loss").error
    assert "The nearest that it has: --metric 'valid loss', --metric 'train loss'." in error


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("python train.py", "loss"), "never shell text"),
        ((["python", "--n={steps}"], "loss"), "--steps N"),
        ((["python", "--n={step}"], "loss"), "placeholders are"),
        ((["python"], "mystery"), "--mode"),
        ((["python"], lt.Metric("loss", pattern=r"(\d+) (\d+)")), "exactly one group"),
        ((["python train.py"], "loss"), "no such program"),
    ],
)
def test_a_bad_script_is_explained_before_anything_runs(arguments, message):
    with pytest.raises(lt.InputError, match=message):
        lt.search(lt.Script(*arguments))
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    "relay", ["errors.ChildFailedError: ", "subprocess.CalledProcessError: Command 'x' returned 1"]
)
def test_a_crash_is_told_by_the_scripts_own_error_though_a_launchers_report_follows(relay):
    def crashed(error):
        output = f"val loss 1\n[rank0]: {error}\n{relay}\n" + "  host : localhost\n" * 20
        return recorded(UPDATE, output, status=1, trial=Trial(lt.parse_policy("FIX(k=0.1)"), 1))

    assert "KeyError: 'split'" in crashed("KeyError: 'split'").error.partition("\n")[0]
    assert crashed("ValueError: the loss is NaN").status == "diverged"


def offered(error):
    return [shlex.split(name)[0] for name in re.findall(r"--metric ('.*?'|[\w/@-]+) for", error)]


@pytest.mark.parametrize(
    "text",
    [
        "epoch 1 [clean] val loss {0}\nepoch 1 [shifted] val loss {1}\n",
        "Scoring the clean set\nval loss {0}\nScoring the noisy set\nval loss {1}\n",
        "val loss {0}\nval loss {1}\n",
    ],
)
@pytest.mark.parametrize("metric", [None, "val loss"])
def test_two_figures_under_one_label_are_both_shown_and_each_can_be_asked_for(text, metric):
    run = epochs(text.format(0.9, 0.8), text.format(0.5, 0.7))
    error = recorded(*run, metric=metric).error
    assert [scored(*run, metric=name)[1] for name in offered(error)] == [0.5, 0.7]
    assert "val loss 0.5'" in error and "val loss 0.7'" in error


def test_rows_are_kept_apart_by_their_other_fields():
    rows = [opened("a.csv"), written("a.csv", "name_of_set,val_loss\nclean,0.5\nshifted,0.7\n")]
    run = epochs(rows)
    assert [scored(*run, metric=name)[1] for name in offered(recorded(*run).error)] == [0.5, 0.7]


def test_a_figure_with_no_words_of_its_own_is_the_usual_one():
    record = recorded(*epochs(*(f"val loss {value}\n[EMA] val loss {2 * value}\n" for value in (0.4, 0.3))))
    assert (record.metrics["val loss"], "That is --metric 'val loss#ema'" in " ".join(record.notes)) == (0.3, True)


@pytest.mark.parametrize("heading", ["", "On the test set:\n"])
@pytest.mark.parametrize("metric", [None, "eval loss"])
def test_a_further_figure_at_the_very_end_is_not_the_last_validation(heading, metric):
    run = epochs("eval loss 0.9\n", "eval loss 0.4\n", f"eval loss 0.5\n{heading}eval loss 0.7\n")
    assert scored(*run, metric=metric) == ("eval loss", 0.5)
    assert scored(*run, metric="eval loss#2")[1] == 0.7


def test_the_best_weights_scored_again_at_the_end_count():
    assert scored(*epochs("val loss 0.9\n", "val loss 0.4\n", "val loss 0.5\nval loss 0.4\n"))[1] == 0.4


def test_a_training_batchs_figure_is_no_evaluation():
    epoch = [*[UPDATE, "Acc: 0.99\r"] * 9, "Acc: 0.5\rAcc: 0.6\n"]
    record = recorded(*epoch, *epoch, UPDATE, "Acc: 0.98\r", metric="Acc")
    assert ([point["step"] for point in record.curve], record.metrics["Acc"]) == ([9, 18], 0.6)


@pytest.mark.parametrize(
    "lines", ["val loss 0.5\n[rank1]: val loss 0.7\n", "[rank2]: val loss 0.7\n[rank1]: val loss 0.5\n"]
)
def test_the_first_rank_that_gives_a_score_is_read(lines):
    assert scored(*epochs(lines)) == scored(*epochs(lines), metric="val loss") == ("val loss", 0.5)


def test_the_scripts_own_choice_prevails():
    choice = {"monitors": "eval_gap", "mode": "min", "by": "metric_for_best_model"}
    record = recorded(*epochs([choice, logged("the Trainer", {"eval_loss": 0.5, "eval_gap": 0.25})]))
    assert (record.metrics["eval_gap"], record.facts.score.mode) == (0.25, "min")
    assert "as metric_for_best_model does" in record.notes[0]


def test_settings_that_look_like_a_heading_are_not_offered():
    assert "Precision" not in recorded("Mixed Precision: False\n", *epochs("1 2 3\nloss 0.3\n")).error


@pytest.mark.parametrize(
    "text",
    [
        "step;train_loss;val_loss\n300;0,5000;1,117\n",
        "train_loss\tval_loss\n0,5\t1,1170\n",
        'step,val_loss\n1,"1,117"\n',
        "Results of the run\n\ntokens;loss, train;val_loss\r\n1.200,5;0,5;1,117e0\r\n",
        "tokens\tval_loss\n12,000\t1.117\n",
    ],
)
def test_a_table_with_decimal_commas(text):
    assert scored(*epochs([opened("log.csv"), written("log.csv", text)])) == ("val_loss", 1.117)


def test_a_file_is_named_as_it_is():
    record = recorded(*epochs([opened("2026_01.log"), written("2026_01.log", "val loss 1\n")]))
    assert "from /2026_01.log;" in record.notes[0]


def test_of_a_bars_many_drawings_the_last_is_read():
    bar = "".join(f"\r{step}%|██  | {step}/99 [00:01<00:02, 9.5it/s, val_loss={step}.5]" for step in range(99))
    watch = watched(*epochs(bar, f"{bar}\n"), metric="val_loss")
    assert [each.value for each in watch.series.sightings if each.after == 20][-1] == 98.5
    assert len(watch.series.sightings) < 9


@pytest.mark.parametrize(("sign", "mode"), [(1, "max"), (-1, "min")])
def test_a_bare_val_goes_the_way_of_its_training_twin(sign, mode):
    record = recorded(*epochs(*(f"Train: {10 + sign * epoch}.5, Val: {10 + sign * epoch}.25\n" for epoch in range(6))))
    assert (record.metrics["Val"], record.facts.score.mode) == (10.25 + 5 * sign, mode)
    assert "with 'Train' while the model learned" in record.notes[0]
