"""Ray's own kills for memory. Its threshold is set a little above what the machine uses, so that nothing fills up."""

import psutil
import pytest
from processes import in_fresh_process

pytestmark = pytest.mark.slow
ROOM = 2.5e9  # Bytes, of which Ray's own processes take about a third.
SCRIPT = """
import logging, os, time
import numpy as np
import distmc

def take(gigabytes):
    held = []
    for _ in range(round(10 * gigabytes)):
        held.append(np.ones(10**8, np.uint8))
        time.sleep(0.02)
    return held

def run(before, **options):
    def f(x):
        before(x[0])
        return x[0]
    shared = dict(method="plain", vectorized=False, rtol=0, max_evals=32, on_failure="skip", rng=0)
    return distmc.integrate(f, 0, 1, **shared | options)

said, seen = [], []
logging.getLogger("distmc").addFilter(lambda record: said.append(record.getMessage()) or True)
expected = run(seen.append)
{scenario}
assert any("ran short of memory" in text or "coordinator died" in text for text in said), said
"""
SCENARIOS = {
    "together": """
def fit_only_alone(x):
    if x in seen[-6:]:
        held = take(1.1)
        time.sleep(1)

result = run(fit_only_alone, workers=3)
assert (result.estimate, result.details) == (expected.estimate, expected.details)
""",
    "alone": """
def greedy(x):
    if x == seen[-1]:
        held = take(4)
        time.sleep(10)

result = run(greedy, workers=2)
assert result.estimate == run(lambda x: 1 / float(x != seen[-1])).estimate
assert result.details["failures"]["count"] == 1 and "running out of memory" in result.warnings[-1]
""",
    "neighbour": """
held, began, flag = [], [], os.path.abspath("called")

def slow(x):
    open(flag, "a").close()
    time.sleep(0.5)

def neighbour(progress):
    if os.path.exists(flag) and not began:
        held.append(take(3))
        began.append(time.monotonic())
    if began and time.monotonic() > began[0] + 30:
        held.clear()

result = run(slow, workers=2, progress=neighbour)
assert (result.estimate, result.details) == (expected.estimate, expected.details)
""",
}


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_a_point_is_blamed_only_if_it_runs_out_of_memory_alone(scenario, tmp_path):
    memory = psutil.virtual_memory()
    if memory.available < 3 * ROOM:
        pytest.skip("needs more free memory")
    threshold = (memory.total - memory.available + ROOM) / memory.total
    in_fresh_process(SCRIPT.format(scenario=SCENARIOS[scenario]), tmp_path, RAY_memory_usage_threshold=str(threshold))
