"""What is asked of Ray's autoscaler. `request_resources` is a mock here: no cluster really grows."""

import time

import pytest
from cases import bump
from ray.autoscaler import sdk

import distmc
from distmc.runtime.ray import autoscaling


@pytest.fixture
def requests(monkeypatch):
    made = []
    monkeypatch.setattr(sdk, "request_resources", lambda bundles: made.append(bundles))
    return made


def sizes_asked(requests, demands, workers=None, point_seconds=1.0):
    """`demands` has the workers that the round could use, by the time in seconds."""
    now = 0
    scaling = autoscaling.Autoscaling({"CPU": 1}, workers, lambda: now)
    for now, demand in demands.items():  # noqa: B007
        scaling.note(demand, point_seconds)
    return list(map(len, requests))


def test_a_request_grows_at_once_and_stays_within_workers(requests):
    assert sizes_asked(requests, {0: 10, 1: 200, 2: 205, 3: 5000}, workers=300) == [10, 200, 300]


def test_nodes_are_held_across_a_barrier_and_given_back_later(requests):
    assert sizes_asked(requests, {0: 100, 10: 1, 60: 100, 70: 4, 200: 4, 61 + autoscaling.HOLD: 4}) == [100, 4]


def test_they_are_held_longer_for_points_that_take_hours(requests):
    assert sizes_asked(requests, {0: 100, 3600: 1, 7200: 100}, point_seconds=3600) == [100]


def test_a_refusal_is_logged_once_and_ends_no_run(monkeypatch, caplog):
    monkeypatch.setattr(sdk, "request_resources", lambda bundles: 1 / 0)
    sizes_asked([], {0: 10, 1: 100})
    assert caplog.text.count("could not be asked") == 1


def test_a_run_asks_for_its_rounds_width_and_withdraws_at_its_end(requests, ray_running):
    def f(x):
        time.sleep(0.01)
        return bump(x)

    options = {"rtol": 0, "max_evals": 128, "method": "qmc", "eval_cost": 1, "resources": {"CPU": 0.5}}
    import ray

    distmc.integrate(f, [0] * 3, 1, address=ray.get_runtime_context().gcs_address, workers=3, **options)
    assert requests[0] == [{"CPU": 0.5}] * 3 and requests[-1] == []


def test_a_ray_that_distmc_started_is_asked_for_nothing(requests, ray_running):
    distmc.integrate(bump, [0] * 3, 1, rtol=0, max_evals=128, method="qmc", workers=2)
    assert not requests
