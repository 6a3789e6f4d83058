import math
from dataclasses import replace

import pytest
from toys import record

from lrbench_tune.display.wording import policy_name
from lrbench_tune.policies.fitting import policy_near_rates


@pytest.mark.parametrize("steps_done", [1500, 30])
def test_a_scripts_schedule_is_named_by_the_highest_rate_that_it_used(steps_done):
    rates = [3e-4 * min((step + 1) / 30, 1 if step < 30 else math.cos(step / 1000)) for step in range(steps_done)]
    own = replace(record("FIX(k=1)", steps=1500), policy=policy_near_rates([*rates, 0]))
    assert policy_name(replace(own, observed=True)) == "its own schedule, up to 0.0003"
