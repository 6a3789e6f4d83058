"""Opening a finished run."""

import shlex
from pathlib import Path

from lrbench_tune.errors import InputError
from lrbench_tune.policies import parse_policy, parse_recipe
from lrbench_tune.results.comparison import Comparison
from lrbench_tune.results.findings import Findings
from lrbench_tune.results.folder import REQUEST, RESULT, RunFolder
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.result import Result
from lrbench_tune.results.scoring import in_terms_of


def load_result(out: str | Path) -> Result:
    """Open a finished run's folder. Nothing in it is executed."""
    folder = RunFolder(out)
    if folder.exists(REQUEST) and not folder.exists(RESULT):
        command = f"lrbench-tune resume {shlex.quote(str(out))}"
        raise InputError(f"The run in {out} has not finished. Finish it with `{command}`.")
    data, records = folder.read_json(RESULT), folder.records()
    if missing := [key for key in data["trials"] if key not in records]:
        raise InputError(f"{out} lacks {len(missing)} of its trials/ files. Copy the whole run folder.")
    task = TaskProfile.from_dict(data["task"])
    findings, baseline = Findings.from_dict(data["findings"]), data["baseline"]
    if not baseline and findings.prediction and findings.prediction.baseline:  # it has not been trained in full
        recipe = parse_recipe(findings.prediction.baseline)
        baseline = {"policy": str(recipe.policy), "optimizer": recipe.optimizer_text}
    tasks = findings.tasks
    return (Comparison if findings.settings else Result)(
        workflow=data["workflow"],
        task=task,
        by=data["by"],
        out=folder.location,
        records=tuple(in_terms_of(tasks.get(records[key].setting, task), records[key]) for key in data["trials"]),
        findings=findings,
        target=data["target"],
        baseline_policy=parse_policy(baseline["policy"]) if baseline and not findings.settings else None,
        baseline_optimizer=baseline and baseline["optimizer"],
        fresh_seeds=tuple(data.get("fresh_seeds", ())),
    )
