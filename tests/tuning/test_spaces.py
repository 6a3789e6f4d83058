import optuna
import pytest
from optuna import samplers

import lrbench_tune as lt
import search_spaces
from lrbench_tune.results.published import TABLES
from lrbench_tune.workflows.catalog import load_space

FAMILIES = ["fixed", "decaying", "cyclic", "modern", "composite", "everything"]


@pytest.mark.parametrize("family", FAMILIES)
def test_every_sample_is_a_valid_policy_within_the_range(family):
    space = getattr(search_spaces, family)(lr_range=(1e-3, 1e-1))
    for text in [*space["policy"].sample(size=200, random_state=None), *space.grid(3, 2)["policy"]["grid_search"]]:
        policy = lt.parse_policy(text)
        policy.check(1000)
        assert 1e-3 <= policy.peak <= 1e-1


@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
@pytest.mark.parametrize(
    "sampler", [samplers.TPESampler, samplers.RandomSampler, samplers.QMCSampler, samplers.NSGAIISampler]
)
def test_under_optuna_a_trial_holds_only_its_own_parameters(sampler):
    space = search_spaces.everything()
    study = optuna.create_study(sampler=sampler(seed=0))
    study.optimize(lambda trial: lt.parse_policy(space.define_by_run(trial)["policy"]).lr(5, 10), n_trials=40)
    for trial in study.trials:
        if trial.params["function"] != "composite":
            owners = {name.partition(".")[0] for name in trial.params if "." in name}
            assert owners <= {trial.params["function"], "WARMUP"}
    assert len({trial.params["function"] for trial in study.trials}) > 5


def test_a_bad_range_is_explained():
    with pytest.raises(lt.InputError, match="0 < low <= high"):
        search_spaces.cyclic(lr_range=(0.1, 0.01))


@pytest.mark.parametrize(("name", "table"), TABLES.items())
def test_each_of_the_papers_tables_is_a_named_space(name, table):
    space = load_space(f"paper-{name}")
    assert len(space.policies) * max(1, len(space.optimizers)) == len(table.rows)
    for policy in space.policies:
        policy.rescaled(space.steps, 100).check(100)
