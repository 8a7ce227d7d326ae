"""Each release, taken from git, is stopped at many moments of many jobs. Today's code goes on from every such file.

    pytest -m slow tests/checkpoints/test_releases.py -k "0.1.0 and evidence"

A new release needs a line in `RELEASES`, and perhaps one in `release_writer.checkpoint_of`.
"""

import functools
import io
import os
import shutil
import subprocess
import sys
import tarfile
import traceback
import warnings
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from release_jobs import JOBS, JOBS_OF_0_1, Recorder
from support import FALSE_ALARM, ROOT, as_other_code, assert_holds

import distmc
from distmc.checkpoints.fingerprint import MOST_POINTS as RECHECKED

pytestmark = pytest.mark.slow

RELEASES = {"0.1.0": ("4d8acf5", JOBS_OF_0_1), "0.2.0": ("dcd0dac", JOBS)}
CASES = [(release, name) for name in JOBS for release, (_, jobs) in RELEASES.items() if name in jobs]
MOST_FILES = 60  # Of one case.
FALSE_ALARM_A_FILE = FALSE_ALARM / (len(CASES) * MOST_FILES)  # So that FALSE_ALARM holds for all of them together.
# Of the error and of the evaluations, to those of the worse of two undisturbed runs: the release's and today's.
MOST_RATIO = 2
# These methods' errors vary by a few percent between seeds. Losing a third of their points would show.
STEADY_METHODS, MOST_STEADY_RATIO = ("plain", "stratified", "subdivision", "miser", "vegas"), 1.2


class Release:
    """A process that runs a release's own source, from a folder of its own."""

    def __init__(self, commit, folder, stack):
        self.folder = folder
        with tarfile.open(fileobj=io.BytesIO(archive(commit))) as source:
            source.extractall(folder, filter="data")
        self.process = stack.enter_context(
            subprocess.Popen(
                [sys.executable, Path(__file__).with_name("release_writer.py"), folder / "files"],
                env=os.environ | {"PYTHONPATH": f"{folder}{os.pathsep}{ROOT / 'tests'}"},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
        )
        assert Path(self.process.stdout.readline()).is_relative_to(folder), "the release was not imported"

    def run(self, name):
        """Returns the folder of the job's files."""
        print(name, file=self.process.stdin, flush=True)
        assert self.process.stdout.readline().strip() == name, "the release itself failed"
        return self.folder / "files" / name


def archive(commit):
    try:
        return subprocess.run(["git", "archive", commit, "distmc"], cwd=ROOT, capture_output=True, check=True).stdout
    except (FileNotFoundError, subprocess.CalledProcessError):
        reason = f"git cannot give the released commit {commit}. In a shallow clone, run `git fetch --unshallow`"
        warnings.warn(f"its checkpoints are not tested: {reason}", stacklevel=1)  # A skip alone is easily overlooked.
        pytest.skip(reason)


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    with ExitStack() as stack:
        yield functools.cache(lambda release: Release(RELEASES[release][0], tmp_path_factory.mktemp(release), stack))


def unnamed(result):
    """With named outputs as one array."""
    if not isinstance(result.estimate, dict):
        return result
    return replace(result, estimate=np.hstack([*result.estimate.values()]), error=np.hstack([*result.error.values()]))


def n_repeated(hashes):
    return len(hashes) - len(np.unique(hashes))


@functools.cache
def undisturbed(name):
    """Today's result, and how many of its points it repeats."""
    recorder = Recorder()
    return JOBS[name](recorder), n_repeated(recorder.hashes)


def includes(details, stored):
    """A result that is handed to the user has more details than a checkpoint's, at any depth."""
    if isinstance(stored, dict):
        return all(key in details and includes(details[key], item) for key, item in stored.items())
    if isinstance(stored, list):
        return len(details) == len(stored) and all(map(includes, details, stored))
    return details == stored


def assert_opens_whole(job, path, stored):
    """Stopped again before any new value, the run shows the stored result."""

    def interrupt(*_):
        raise KeyboardInterrupt

    try:
        opened = job(lambda f: interrupt, checkpoint=path, rng=None)
    except KeyboardInterrupt as error:
        opened = error.result
    assert includes(opened.details, stored.details), (opened.details, stored.details)
    for column in ("n_evals", "guaranteed", "regions", "history", "seed", "estimate", "error"):
        assert opened.to_arrow()[column].to_string() == stored.to_arrow()[column].to_string(), column


def assert_goes_on(name, path, stored, finished, paid_for, n_usual_repeats):
    """`finished` is the release's own undisturbed result, and `paid_for` the hashes of its points up to the stop."""
    job, recorder, (today, _) = JOBS[name], Recorder(), undisturbed(name)
    result = job(recorder, checkpoint=path, rng=None)
    continued = {"release": stored.versions["distmc"], "n_evals": stored.n_evals, "n_unused": 0}
    assert result.details["continued"] == continued
    assert result.history.slice(0, len(stored.history)).to_pylist() == stored.history.to_pylist()
    assert (result.status, result.guaranteed) in [(each.status, each.guaranteed) for each in (today, finished)]
    assert result.n_evals <= min(result.options["max_evals"], MOST_RATIO * max(today.n_evals, finished.n_evals))

    if job.entry_point is not distmc.tpa:  # Its evaluations are runs, of several draws each.
        assert 0 <= len(recorder.hashes) - (result.n_evals - stored.n_evals) <= RECHECKED
        assert np.isin(recorder.hashes, paid_for).sum() <= n_usual_repeats + RECHECKED

    assert_holds(unnamed(result), job.exact, FALSE_ALARM_A_FILE)
    usual_error = np.maximum(unnamed(today).error, unnamed(finished).error) + 1e-12 * np.abs(job.exact)
    assert_kept_its_work(unnamed(result), unnamed(stored), usual_error, job.exact)


def assert_kept_its_work(result, stored, usual_error, exact):
    if result.method in STEADY_METHODS:
        most = MOST_STEADY_RATIO * usual_error
    else:
        # A run can be unlucky by any factor. If it also ends behind a right result in its file, it has lost something.
        stored_error = np.where(np.abs(stored.estimate - exact) <= stored.error, stored.error, np.inf)
        most = np.maximum(MOST_RATIO * usual_error, stored_error)
    assert np.all(result.error <= most), (result.error, usual_error, stored.error)


@pytest.mark.parametrize(("release", "name"), CASES)
def test_every_file_goes_on(release, name, released, path, monkeypatch):
    as_other_code(monkeypatch)
    folder = released(release).run(name)
    finished, hashes = distmc.load(folder / "end.ckpt"), np.load(folder / "hashes.npy")
    files, faults = sorted(folder.glob("*.ckpt")), []
    assert 1 < len(files) <= MOST_FILES and finished.versions["distmc"] == release
    # The probe and a surrogate's nodes repeat some points in any run.
    n_usual_repeats = max(n_repeated(hashes), undisturbed(name)[1])
    for file in files:
        stored = distmc.load(file)
        paid_for = hashes if file.stem == "end" else hashes[: int(file.stem.split(".")[1])]
        try:
            assert_opens_whole(JOBS[name], shutil.copy(file, path), stored)
            assert_goes_on(name, shutil.copy(file, path), stored, finished, paid_for, n_usual_repeats)
        except Exception:
            faults.append((file, traceback.format_exc()))
    if faults:
        names = ", ".join(file.name for file, _ in faults)
        pytest.fail(f"{len(faults)} of {len(files)} files in {folder} fail: {names}. The first:\n{faults[0][1]}", False)
    shutil.rmtree(folder)
