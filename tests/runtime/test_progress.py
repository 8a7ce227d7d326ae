import math

import numpy as np
import pytest

import distmc
from distmc.runtime import driver
from distmc.runtime.progress import TimeLeft, describe


def shown(fraction, stage=lambda t: "sampling", seconds=60):
    """The time left at each tick of a run whose forecast share of the work is `fraction(t)`."""
    time_left, ticks = TimeLeft(), np.arange(0, seconds, 0.2)
    return {t: time_left(distmc.Progress(0, 1.0, 0.1, t, fraction(t), stage=stage(t))) for t in ticks}


def test_a_steady_pace_gives_the_true_time_whatever_came_before():
    left = shown(lambda t: max(t - 20, 0) / 40, lambda t: "starting" if t < 20 else "sampling")
    assert all(seconds is None for t, seconds in left.items() if t < 27)
    assert all(seconds == pytest.approx(60 - t) for t, seconds in left.items() if t > 29)


@pytest.mark.parametrize(
    "left",
    [
        shown(lambda t: 1e-8 * t, lambda t: "first round"),
        shown(lambda t: t / 1000, lambda t: "learning"),
        shown(lambda t: 0.3),
        shown(lambda t: 1e-6 * t**3),
    ],
    ids=["no estimate", "still learning", "stalled", "ever faster"],
)
def test_no_time_is_shown_that_cannot_be_trusted(left):
    assert set(left.values()) == {None}


def test_it_shows_the_stage_and_a_whole_count(monkeypatch):
    assert describe(distmc.Progress(6, math.nan, math.inf, 3, 0, stage="starting")) == "starting, 6 evaluations"
    assert describe(distmc.Progress(12288, 2.5, 0.01, 3, 0, stage="learning")) == (
        "learning: 2.5 ± 0.01, 12,288 evaluations"
    )
    monkeypatch.setattr(driver, "TICK", 0)
    seen = []
    result = distmc.integrate(lambda x: np.exp(-30 * (x**2).sum(axis=1)), [-1] * 3, 1, rng=0, progress=seen.append)
    stages = list(dict.fromkeys(each.stage for each in seen))
    assert stages == ["starting", "first round", *dict.fromkeys(result.history["stage"].to_pylist())]
