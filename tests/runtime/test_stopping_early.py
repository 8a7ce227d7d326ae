import os
import signal
import time

import pytest
from support import assert_holds

import distmc
from distmc.runtime import progress

ENDLESS = {"method": "plain", "rtol": 1e-9, "max_evals": 10**6, "rng": 0}


def slow(x):
    time.sleep(1e-4 * len(x))
    return x[:, 0]


pytestmark = pytest.mark.usefixtures("ray_running")
anywhere = pytest.mark.parametrize("workers", [None, 2])


@anywhere
@pytest.mark.parametrize(("number", "kind"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)])
def test_a_signal_leaves_the_result_so_far(workers, number, kind):
    def interrupt(report):
        if report.n_evals > 2000:
            os.kill(os.getpid(), number)

    before = signal.getsignal(number)
    with pytest.raises(kind) as caught:
        distmc.integrate(slow, 0, 1, workers=workers, progress=interrupt, **ENDLESS)
    assert caught.value.result.status == "interrupted"
    assert caught.value.result.estimate == pytest.approx(0.5, abs=0.05)
    assert signal.getsignal(number) == before


@anywhere
def test_max_time(workers):
    with pytest.warns(distmc.IntegrationWarning, match="max_time"):
        assert distmc.integrate(slow, 0, 1, max_time=1, workers=workers, **ENDLESS).status == "max_time"


def test_the_bar_goes_to_stderr_and_can_be_turned_off(monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY", 0)
    distmc.integrate(slow, 0, 1, method="plain", rtol=0.02, progress=True)
    out, err = capsys.readouterr()
    assert not out and "±" in err and "sampling" in err and "nan" not in err
    distmc.integrate(slow, 0, 1, method="plain", rtol=0.02, progress=False)
    assert capsys.readouterr() == ("", "")


@anywhere
@pytest.mark.parametrize("method", ["auto", "plain", "qmc"])
def test_a_run_stopped_within_its_first_round_has_an_estimate(method, workers):
    def dear(x):
        time.sleep(0.02)
        return x[0]

    def interrupt(report):
        if report.n_evals > 20:
            raise KeyboardInterrupt

    options = {"method": method, "rtol": 0, "max_evals": 10**4, "vectorized": False, "rng": 0}
    with pytest.raises(KeyboardInterrupt) as caught:
        distmc.integrate(dear, 0, 1, workers=workers, progress=interrupt, **options)
    assert caught.value.result.n_evals > 10 and "first round" in caught.value.result.warnings[0]
    assert_holds(caught.value.result, 0.5)
