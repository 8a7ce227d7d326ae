"""Between a run's state and a checkpoint: the portable layer going out, and either layer coming back."""

import json
import logging
from collections import deque
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from distmc.batches.agenda import Agenda
from distmc.checkpoints import content, identity
from distmc.checkpoints.fingerprint import Fingerprint
from distmc.errors import InputError
from distmc.results import storage
from distmc.results.result import Result
from distmc.runtime.job import Job
from distmc.runtime.run import Run
from distmc.runtime.state import Continuation, State
from distmc.statistics.highest import HighestPoint

logger = logging.getLogger("distmc")
UNSCORED = {"samples": 0, "histograms": []}  # What a file holds if it does not say.


def portable_layer(run: Run) -> dict[str, Any]:
    state, earlier = run.state, run.state.continuation
    pending = deque([*(entry.batch for entry in state.window), *state.agenda.batches])
    plan = replace(run.plan, agenda=replace(state.agenda, batches=pending))
    work = state.solver.portable(plan) if state.solver else {}
    untold = sum(entry.n_returned for entry in state.window)
    untold += sum(len(early.values) for early in state.unclaimed.answers.values())
    return {
        "signature": state.signature,
        **state.fingerprint.portable(),
        "estimate": state.estimate,
        "first_estimate": state.first,
        "tolerance": state.tolerance,
        "n_nonfinite": state.n_nonfinite,
        "remote_nans": state.remote_nans,
        "failures": state.failures,
        "log_boundary_mass": state.log_boundary_mass,
        "highest": state.highest and state.highest.portable(),
        "diverges": state.diverges,
        "size": state.size,
        "n_continued": earlier.number if earlier else 0,
        "n_unused": (earlier.n_unused if earlier else 0) + untold + work.pop("n_unused", 0),
        "work": work if state.solver else None,
    }


def matched(job: Job, stored: dict[str, Any], path: Path) -> Job:
    """The job with the stored seed, if it has none. Another problem's file or folder is refused."""
    if not job.options.seed_given:
        job = replace(job, options=replace(job.options, rng=int(stored["seed"]), seed_given=True))
    if found := identity.differences(stored, job.identity(), job.options.force_resume):
        kind = "folder" if path.is_dir() else "file"
        raise InputError(f"{path} belongs to another run: {'; '.join(found)}. Name another {kind}")
    return job


def resume(job: Job, path: Path) -> tuple[Job, State | None]:
    """The job with the stored seed and records of the function's source, and the state to go on from."""
    if not path.exists():
        return job, None
    with storage.reading(path):
        saved = content.read(path)
        job = matched(job, UNSCORED | saved.problem | {"seed": str(saved.result.seed)}, path)
        kept = {name: saved.problem[name] for name in ("sources", "session") if name in saved.problem}
        job = replace(job, facts=job.facts | kept)
        if saved.portable is not None and saved.portable["work"] is None:  # Its method had not begun.
            return job, None
        state = saved.state if saved.portable is None else _from_portable(job, saved.result, saved.portable)
        if not isinstance(state, State):
            raise TypeError("its state is not that of a run")
        job.goal(state.signature)  # It refuses a tolerance for an output that f lacks.
    logger.info("continuing from %s, at %d evaluations", path, state.agenda.n_evals)
    return job, state


def _from_portable(job: Job, result: Result, layer: dict[str, Any]) -> State:
    continuation = Continuation(
        number=layer["n_continued"] + 1,
        release=result.versions["distmc"],
        n_evals=result.n_evals,
        n_unused=layer["n_unused"],
        details=json.dumps(result.details),
        regions={name: np.array(column) for name, column in result.regions.to_pydict().items()},
    )
    state = State(
        agenda=Agenda(n_evals=result.n_evals),
        signature=layer["signature"],
        estimate=layer["estimate"],
        first=layer["first_estimate"],
        tolerance=tuple(layer["tolerance"]),
        history=[tuple(row.values()) for row in result.history.to_pylist()],
        fingerprint=Fingerprint.restored(layer),
        n_placed=result.n_evals,
        n_nonfinite=layer["n_nonfinite"],
        remote_nans=layer["remote_nans"],
        failures=layer["failures"],
        log_boundary_mass=layer["log_boundary_mass"],
        highest=layer["highest"] and HighestPoint.restored(layer["highest"]),
        diverges=layer["diverges"],
        size=layer["size"],
        n_returned=result.n_evals + result.n_extra_evals,
        continuation=continuation,
    )
    plan = job.plan(state)
    state.solver = job.start(plan)
    plan.withdraw()  # What a new run would begin with.
    state.solver.restore(plan, layer["work"])
    return state
