"""Checkpoints: a result file with more columns, which hold what the problem was and the state to go on from."""

import json
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from distmc import files
from distmc.checkpoints import codec
from distmc.errors import InputError
from distmc.results import rows, storage
from distmc.results.result import Result
from distmc.runtime.job import Job
from distmc.runtime.run import State

logger = logging.getLogger("distmc")
CHECKPOINT_VERSION = 1
INTERVAL = 10.0
SHARE = 1 / 80  # Of the run's time, unless the caller sets the interval. With the last write it stays under 2%.


def serialise(job: Job, state: State, result: Result) -> bytes:
    text, numbers = codec.encode(state)
    table = result.to_arrow()
    extra = {
        "checkpoint_version": pa.array([CHECKPOINT_VERSION], pa.int32()),
        "problem": pa.array([json.dumps(rows.jsonable(job.identity()))]),
        "state": pa.array([text], pa.large_string()),
        "state_numbers": pa.array([numbers], pa.large_binary()),
    }
    for name, column in extra.items():
        table = table.append_column(name, column)
    return storage.as_parquet(table, compression="none", use_dictionary=False, write_statistics=False)


class Checkpoint:
    def __init__(self, path: Path, interval: float | None) -> None:
        self.path, self.interval = path, interval
        self.due = time.monotonic() + (min(INTERVAL, 1.0) if interval is None else interval)
        self.saved_work = -1
        self.problem: str | None = None  # Why the last write failed.

    def resume(self, job: Job) -> tuple[Job, State | None]:
        """The job with the stored seed, and the stored state. A file of another problem is refused."""
        if not self.path.exists():
            return job, None
        with storage.reading(self.path):
            table = storage.read(self.path)
            if "checkpoint_version" not in table.column_names:
                raise InputError(f"{self.path} is a result, not a checkpoint: name another file")
            row = table.select(["checkpoint_version", "problem", "state", "state_numbers"]).to_pylist()[0]
            storage.check_version(self.path, row["checkpoint_version"], CHECKPOINT_VERSION)
            stored, state = json.loads(row["problem"]), codec.decode(row["state"], row["state_numbers"])
            if not isinstance(state, State):
                raise TypeError("its state is not that of a run")
            if not job.options.seed_given:
                job = replace(job, options=replace(job.options, rng=int(stored["seed"])))
            ours = rows.jsonable(job.identity())
            self.compare(stored, ours | {"args": stored["args"]} if job.options.force_resume else ours)
        logger.info("continuing from %s, at %d evaluations", self.path, state.agenda.n_evals)
        return job, state

    def compare(self, stored: dict[str, Any], ours: dict[str, Any]) -> None:
        differences = [
            f"{name} was {_brief(stored.get(name))} and is now {_brief(value)}"
            for name, value in ours.items()
            if stored.get(name) != value
        ]
        if differences:
            raise InputError(f"{self.path} belongs to another run: {'; '.join(differences)}. Name another file")

    def update(self, snapshot: Callable[[], bytes | None], work: int, final: bool = False) -> None:
        """Write the file if it is due and there is new work. A failure leaves the last good file."""
        began = time.monotonic()
        if not final and (began < self.due or work == self.saved_work):
            return
        if (content := snapshot()) is None:
            return
        try:
            # Under the lock one scratch name is safe, and a killed run leaves only one file behind.
            with files.replacing(self.path, self.path.with_name(f".{self.path.name}.tmp")) as file:
                file.write(content)
            self.saved_work, self.problem = work, None
        except OSError as error:
            self.problem = f"the checkpoint {self.path} could not be brought up to date: {error.strerror}"
            logger.warning(self.problem)
        ended = time.monotonic()
        self.due = ended + (max(INTERVAL, (ended - began) / SHARE) if self.interval is None else self.interval)


def _brief(value: Any) -> str:
    text = json.dumps(value).strip('"')
    return text if len(text) < 80 else f"{text[:76]} ..."


@contextmanager
def opened(path: Path | None, interval: float | None) -> Iterator[Checkpoint | None]:
    """Hold the checkpoint for one run. The system frees the lock if the process dies."""
    if path is None:
        yield None
        return
    from filelock import FileLock, Timeout

    files.check_writable(path)
    path = path.resolve()
    lock = FileLock(path.with_name(f".{path.name}.lock"), timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"{path} is in use by another run: wait for it to end, or name another file") from None
    try:
        yield Checkpoint(path, interval)
    finally:
        lock.release()
