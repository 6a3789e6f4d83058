"""Results as terminal text. Users' text is wrapped in Text, so that it is never read as markup."""

import math
import shlex
import shutil
from collections import Counter
from collections.abc import Mapping, Sequence

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from lrbench_tune.display.comparing import comparison_table
from lrbench_tune.display.final_runs import export_text, training_lines
from lrbench_tune.display.rates import rate_change_text
from lrbench_tune.display.scaling import scaling_table
from lrbench_tune.display.values import counted, entry_text, nearby, rank_text, value_text
from lrbench_tune.display.wording import (
    board_text,
    by_optimizer,
    cost_text,
    finding_lines,
    gain_lines,
    headline,
    is_advisable,
    policy_name,
    prediction_lines,
    range_text,
    recipe_name,
    score_text,
    snippet,
    untried_text,
)
from lrbench_tune.metrics import TRAINING_LOSS, Metric
from lrbench_tune.policies import Policy
from lrbench_tune.results.comparison import Comparison
from lrbench_tune.results.findings import LRRange
from lrbench_tune.results.ranking import Board, Entry
from lrbench_tune.results.result import Result

_SEARCH_ROWS, _FAILURE_ROWS = 6, 5
_PIPED_WIDTH = 100


class Terminal:
    """Prints lines, tables and results to standard output or standard error."""

    def __init__(self, stderr: bool = False) -> None:
        self._console = Console(stderr=stderr, highlight=False)
        if not self._console.is_terminal:
            self._console.width = _PIPED_WIDTH

    def say(self, text: str = "", style: str = "") -> None:
        """Print one line, and leave its wrapping to the terminal so that it can be copied."""
        self._console.print(printable(text, style), soft_wrap=True)

    def table(self, headers: Sequence[str], rows: Sequence[Sequence[str]], wide: str = "policy") -> None:
        """Print a table. Only the column named `wide` wraps; the others are aligned right."""
        columns = (
            Column(printable(name), overflow="fold")
            if name == wide
            else Column(printable(name), justify="right", no_wrap=True)
            for name in headers
        )
        table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for row in rows:
            table.add_row(*map(printable, row))
        self._console.print(table)

    def sections(self, lines: Mapping[str, Sequence[str]]) -> None:
        """Print each heading beside its lines. A heading without lines is left out."""
        table = Table(
            Column(style="bold", no_wrap=True), Column(overflow="fold"), box=None, show_header=False, pad_edge=False
        )
        for heading, texts in lines.items():
            for number, text in enumerate(texts):
                table.add_row("" if number else heading, printable(text))
        self._console.print(table)

    def ranking(self, entries: Sequence[Entry], by: str, goal: Metric, baseline: Entry | None = None) -> None:
        """Print the entries as a table. The task's metric, `goal`, is shown beside `by` if they differ."""
        wanted = dict.fromkeys([by, goal.name, "loss", "steps_to_target", f"test_{goal.name}"])
        metrics = [name for name in wanted if name == by or any(name in entry.metrics for entry in entries)]
        details = {
            "optimizer": [entry.optimizer for entry in entries],
            "steps": [f"{entry.steps:,}" for entry in entries],
        }
        details = {name: cells for name, cells in details.items() if len(set(cells)) > 1}
        if any(len(entry.records) > 1 for entry in entries):
            details["seeds"] = [str(len(entry.records)) for entry in entries]

        def cell(entry: Entry, metric: str) -> str:
            if entry.metrics:
                return entry_text(goal, entry, metric)
            return entry.status if metric == by else ""

        rows = [
            [
                rank_text(entry),
                f"{policy_name(entry.records[0])}  (baseline)" if entry is baseline else str(entry.policy),
                *(cells[number] for cells in details.values()),
                *(cell(entry, name) for name in metrics),
            ]
            for number, entry in enumerate(entries)
        ]
        self.table(["#", "policy", *details, *metrics], rows)
        if any(entry.tied for entry in entries):
            self.say("= tied: the difference is within the noise", "dim")

    def by_optimizer(self, goal: Metric, entries: Sequence[Entry], by: str) -> None:
        """Print a table of policies by optimizers, if some policy was trained with several."""
        optimizers, rows = by_optimizer(goal, entries, by)
        if rows:
            self.say(f"{by} by optimizer", "bold")
            self.table(["policy", *optimizers], rows)
            self.say()

    def board(self, board: Board, ranges: Sequence[LRRange] = ()) -> None:
        """Print one task's stored ranking, and its good range of rates under each optimizer."""
        task = board.task
        self.say(f"{task.name}: {board_text(board)}", "bold")
        if task.settings:
            self.say(task.settings, "dim")
        self.ranking(board.entries, board.by, task.goal)
        for found in {found.optimizer: found for found in reversed(ranges)}.values():
            self.say(range_text(found))
        self.say()

    def range_curve(self, goal: Metric, found: LRRange) -> None:
        """Print a range test's score at each rate."""
        rows = [
            [
                f"{rate:g}",
                "did not train" if value is None else value_text(goal, found.metric, value),
                "best" if rate == found.best else "good" if found.low <= rate <= found.high else "",
            ]
            for rate, value in found.curve
        ]
        self.table(["rate", f"{found.metric} after {found.steps:,} steps", ""], rows, wide="")

    def result(self, result: Result) -> None:
        """Print a workflow's result: the verdict, the table, how to use the winner, and the cost."""
        if result.is_training and not result.fresh_seeds:
            self._training(result)
            return
        self.say(headline(result), "bold" if result.succeeded else "bold red")
        self.say()
        if isinstance(result, Comparison):
            self.table(*comparison_table(result), wide="setting")
            self.say()
        else:
            self.say(_caption(result))
            self._trials(result)
            self.say()
            if result.by != "steps_to_target":
                self.by_optimizer(result.task.goal, result.ranking, result.by)
        self._failures(result)
        for line in finding_lines(result.findings, with_ranges=not result.is_range_test):
            self.say(line)
        if result.best and not result.is_range_test:
            self._winner(result, result.best)
        for line in prediction_lines(result):
            self.say(line)
        if is_advisable(result) and not result.is_range_test:
            self._usage(result)
        self.say()
        self._cost_and_files(result)

    def _trials(self, result: Result) -> None:
        """Print the table that suits the result: of widths, fixed rates, miniatures or full runs."""
        if result.findings.scaling and not result.fresh_seeds:
            self.table(*scaling_table(result, result.findings.scaling), wide="best trial")
        elif result.is_range_test:
            for found in result.findings.ranges:
                self.range_curve(result.task.goal, found)
        elif result.is_predicted:
            self._miniatures(result)
        elif result.ranking:
            shown = result.ranking if result.workflow == "run" else result.ranking[:_SEARCH_ROWS]
            hidden = [each for each in result.ranking[len(shown) :] if each is result.best or each is result.baseline]
            self.ranking([*shown, *hidden], result.by, result.task.goal, result.baseline)

    def _usage(self, result: Result) -> None:
        assert result.recommended
        self.say("" if isinstance(result, Comparison) else rate_change_text(result, result.recommended))
        for line in snippet(result).splitlines():
            self.say(line, "cyan")
        self.say(export_text(result))

    def _cost_and_files(self, result: Result) -> None:
        self.say(f"Cost: {cost_text(result)}")
        for name, location in (("Weights", result.weights_location), ("The winner's files", result.files)):
            if location:
                self.say(f"{name}: {nearby(location)}")
        self.say(f"Report: {nearby(result.report)}" if result.report else f"Run folder: {nearby(result.out)}")
        if untried := untried_text(result.findings):
            self.say(untried, "dim")

    def _training(self, result: Result) -> None:
        verdict, *others = training_lines(result)
        self.say()
        self.say(verdict, "bold" if result.succeeded else "bold red")
        self._failures(result, may_retry=False)
        for line in others:
            self.say(line)

    def _miniatures(self, result: Result) -> None:
        """Print the longest miniatures, on which the prediction rests."""
        (yours, ours), task = result.miniatures, result.task
        if ours is None:
            return
        goal = task.goal_of(ours)
        others = (r for r in result.records if r.role == "miniature" and r.steps == ours.steps)
        records = [*filter(None, [yours]), *(r for r in others if not (yours and r.key == yours.key))]
        records.sort(key=lambda r: -goal.merit(r.metrics[goal.name]) if goal.name in r.metrics else math.inf)
        rows = [
            [f"{policy_name(r)}  (baseline)" if r is yours else policy_name(r), r.optimizer, score_text(goal, r)]
            for r in records
            if r is yours or r in records[:_SEARCH_ROWS]
        ]
        self.table(["policy", "optimizer", f"{goal.name} at {ours.steps:,} steps"], rows)

    def _winner(self, result: Result, best: Entry) -> None:
        score = value_text(result.task.goal, result.by, best.metrics.get(result.by))
        title, style = ("The search's winner", "") if result.fresh_seeds else ("Best", "bold green")
        if not isinstance(result, Comparison):
            self.say(f"{title}: {recipe_name(best)}, {result.by} {score}", style)
        for line in gain_lines(result):
            self.say(line)

    def _failures(self, result: Result, may_retry: bool = True) -> None:
        for cause, count in Counter(record.error for record in result.failures).most_common(_FAILURE_ROWS):
            for line in f"{counted(count, 'trial')} failed: {cause}".splitlines():
                self.say(line, "yellow")
        if result.failures and may_retry and not result.fresh_seeds:
            self.say(f"To try again: lrbench-tune resume {shlex.quote(result.out)}", "yellow")

    def policy(self, policy: Policy, steps: int, height: int = 12) -> None:
        """Draw the policy's rate over a run as a bar chart. Each column shows the highest rate of its steps."""
        width = min(steps, 100, max(20, shutil.get_terminal_size().columns - 12))
        samples = min(steps, width * 20)
        rates = [policy.lr(index * steps // samples, steps) for index in range(samples)]
        columns = [max(rates[i * samples // width : (i + 1) * samples // width]) for i in range(width)]
        top = max(columns) or 1
        blocks = " ▁▂▃▄▅▆▇█" if self._console.encoding.startswith("utf") else "    #####"
        self.say(str(policy), "bold")
        for row in reversed(range(height)):
            label = f"{top:.3g}" if row == height - 1 else "0" if row == 0 else ""
            bars = (blocks[min(8, max(0, round((rate / top * height - row) * 8)))] for rate in columns)
            self.say(f"{label:>9} |{''.join(bars)}")
        self.say(f"{'step':>9}  0{steps:>{max(2, width - 1)},}")
        self.say(f"first {rates[0]:.4g}, highest {max(rates):.4g}, last {policy.lr(steps - 1, steps):.4g}")


def _caption(result: Result) -> str:
    """Return the line above a result's table: the task, the workflow, the length, and what scored the trials."""
    task = result.task
    caption = f"{task.name}: {result.workflow}, {task.steps:,} steps a run"
    if result.is_predicted and (result.findings.scaling or not result.miniatures[1]):
        return caption  # nothing was scored, or each width's row names its own score
    if task.metric == TRAINING_LOSS or (result.is_predicted and task.miniature_metric):
        return f"{caption}, scored by its training loss"
    return f"{caption}, scored {'by its own metric' if task.command else 'on validation data'}"


def printable(text: str, style: str = "") -> Text:
    """Replace control characters by spaces, since those in a name or an error could drive the terminal."""
    return Text("".join(character if character.isprintable() else " " for character in text), style)
