"""A run's checkpoint and folder of evaluations: locked, matched against the job, and kept current."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distmc import files
from distmc._version import __version__
from distmc.checkpoints.file import Checkpoint
from distmc.checkpoints.fingerprint import OwnRecheck, Recheck
from distmc.checkpoints.lock import locked, locked_folder
from distmc.evaluations import folder
from distmc.evaluations.folder import Header, Writer
from distmc.evaluations.recall import Recall
from distmc.evaluations.table import matrix, to_answers
from distmc.problem.combined import Combined
from distmc.results.rows import jsonable
from distmc.runtime import edits
from distmc.runtime.coordinator import Order, Report
from distmc.runtime.job import Job
from distmc.runtime.resuming import UNSCORED, matched, resume
from distmc.runtime.state import State
from distmc.statistics.values import KnownValues

CHECKED = 8  # Points of a folder that are evaluated again.


class RunFiles:
    def __init__(
        self,
        job: Job,
        case: str | None = None,
        covered: tuple[Path, ...] = (),
        inspected: dict[int, edits.Inspected] | None = None,
        has_function: bool = True,
    ) -> None:
        """Paths within the `covered` folders need no lock of their own. The cases of a sweep share `inspected`.

        Without the function, as in a session, stored values cannot be checked against it.
        """
        self.job, self.rechecks = job, list[Recheck]()
        self.state: State | None = None
        self.checkpoint: Checkpoint | None = None
        self.writer: Writer | None = None
        self.stored: Recall | None = None
        self.source: edits.Record = {}  # Of the function as it is now.
        self.doubted: dict[str, list[edits.Record]] = {}  # The stored records that differ from it, by their place.
        self.vouches = False  # Whether the folder has yet to be told that all its values are this function's.
        self.edit_warnings: list[str] = []
        self.has_function = has_function
        if has_function and (job.options.checkpoint or job.options.evaluations):
            self.source = edits.record_of(job.problem, {} if inspected is None else inspected)
        with ExitStack() as stack:
            if (path := job.options.checkpoint) is not None:
                if path.parent not in covered:
                    files.check_writable(path)
                    stack.enter_context(locked(path := path.resolve()))
                self.open_checkpoint(path)
            if (path := job.options.evaluations) is not None:
                folder.parts(path)
                if path.parent not in covered:
                    stack.enter_context(locked_folder(path := path.resolve()))
                self.open_evaluations(path, case)
            self.locks = stack.pop_all()

    def open_checkpoint(self, path: Path) -> None:
        self.checkpoint, (self.job, self.state) = Checkpoint(path), resume(self.job, path)
        if not self.has_function:
            return
        # The file keeps the records that differ, so that every later run is warned too.
        earlier = self.compare("checkpoint", self.job.facts.get("sources", []))
        self.job = replace(self.job, facts=self.job.facts | {"sources": [*earlier, self.source]})
        if self.state is not None and self.state.fingerprint.known:
            self.rechecks.append(Recheck(known=self.state.fingerprint.known, source=str(path)))

    def open_evaluations(self, path: Path, case: str | None) -> None:
        known: list[KnownValues] = []
        sources: list[edits.Record] = []
        self.stored = Recall.of(self.read(path, known, sources))
        facts = {name: fact for name, fact in self.job.identity().items() if name not in ("sources", "session")}
        if self.has_function:
            self.check_evaluations(path, known, sources)
            facts["sources"] = [self.source | {"vouches": self.vouches}]
        self.writer = Writer(path, Header(facts, self.shaping_options()), case)

    def check_evaluations(self, path: Path, known: list[KnownValues], sources: list[edits.Record]) -> None:
        is_edited = any(edits.changed(record, self.source) for record in sources)
        self.compare("folder of evaluations", sources)
        # A folder from before there were records gets one too, so that the next edit shows.
        self.vouches = self.job.options.force_resume if is_edited else bool(known) and not sources
        if known:
            has_helpers = isinstance(self.job.problem.f, Combined)
            self.rechecks.append(OwnRecheck(known=_telling(known), source=str(path), has_helpers=has_helpers))

    def compare(self, place: str, sources: list[edits.Record]) -> list[edits.Record]:
        """Note and return the stored records that differ from the function, unless the user says that is harmless."""
        differing = [record for record in sources if edits.changed(record, self.source)]
        if not differing or self.job.options.force_resume:
            return []
        self.doubted[place] = differing
        return differing

    def shaping_options(self) -> dict:
        """Those that decide at which place a point comes."""
        return jsonable(self.job.options.describe() | {"max_time": None, "timeout": None, "release": __version__})

    def read(
        self, path: Path, known: list[KnownValues], sources: list[edits.Record]
    ) -> Iterator[tuple[pa.Table, bool]]:
        """The rows that this run may use. A few of each file's go to `known`, and its record to `sources`."""
        for header, table in folder.read(path):
            self.job = matched(self.job, _of_values(header.problem), path)
            table = table.filter(pc.is_valid(table["u"]))
            worked = table.filter(pc.is_null(table["failure"]))
            usual = worked.filter(pc.greater_equal(pc.list_element(worked["u"], 0), 0))  # Not the look at the limits.
            known += _candidates(usual, self.job) if len(usual) else []
            # Unless failures are skipped, the function may have been mended since.
            usable = table if self.job.problem.skips_failures else worked
            for record in header.problem.get("sources", []):
                if record.get("vouches"):
                    sources[:] = [record]
                elif len(usable) and record not in sources:
                    sources.append(record)
            yield usable, header.options == self.shaping_options()

    def order(self, trusted: bool = False) -> Order:
        """The state and the stored values are handed over with it."""
        order = Order(
            self.job, self.state, () if trusted or self.job.options.force_resume else self.rechecks, self.stored
        )
        self.state = self.stored = None
        return order

    def recall(self) -> Recall | None:
        """The stored values as they are now."""
        if self.writer is None:
            return None
        self.writer.flush()
        return Recall.of(self.read(self.writer.folder, [], []))

    def keep(self, report: Report) -> float | None:
        """Returns the seconds that a checkpoint took, if one was written."""
        if self.writer is not None:
            if self.vouches and report.is_verified:
                self.writer.begin()
                self.vouches = False
            self.writer.add(list(report.blocks))
            if report.checkpoint or report.result:  # A continued run would never add the rows before its checkpoint.
                self.writer.flush()
        return self.checkpoint.write(report.checkpoint) if self.checkpoint and report.checkpoint else None

    @property
    def problems(self) -> list[str]:
        """Warnings for the result, once the files are closed."""
        return self.edit_warnings + [kept.problem for kept in (self.checkpoint, self.writer) if kept and kept.problem]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with self.locks:
            if self.writer is not None:
                self.writer.flush()
        doubted, self.doubted = self.doubted, {}
        after = edits.record_of(self.job.problem, {}) if doubted else {}
        for place, stored in doubted.items():
            if text := edits.warning(place, stored, self.source, after, self.job.problem.name):
                self.edit_warnings.append(text)


def _of_values(facts: dict) -> dict:
    """Stored values can fill other histograms."""
    values = {name: each for name, each in facts.get("values", {}).items() if not name.startswith("the observable")}
    return {name: fact for name, fact in facts.items() if name not in UNSCORED} | {"values": values}


def _candidates(worked: pa.Table, job: Job) -> list[KnownValues]:
    """Rows spread over a file, each with the file's highest value."""
    highest = []
    if worked["value"].null_count == 0:
        values = worked["value"].to_numpy()
        highest = [np.nan_to_num(values if job.problem.log else np.abs(values), nan=-np.inf, posinf=-np.inf).argmax()]
    parts = [worked.take([row, *highest]) for row in np.unique(np.linspace(0, len(worked) - 1, CHECKED).astype(int))]
    known = [KnownValues(matrix(part["x"]), to_answers(part).values) for part in parts]
    return [part for part in known if np.isfinite(part.raw).all()]


def _telling(known: list[KnownValues]) -> list[KnownValues]:
    """Points from all over the run. The last has those with the extreme values behind it."""
    width = min(part.raw.shape[1] for part in known)
    u, raw = np.concatenate([part.u for part in known]), np.concatenate([part.raw[:, :width] for part in known])
    firsts = np.cumsum([0] + [len(part.u) for part in known[:-1]])
    spread = np.unique(firsts[np.linspace(0, len(firsts) - 1, CHECKED - 2).astype(int)])
    parts = [[row] for row in spread]
    parts[-1] += np.setdiff1d([raw[:, 0].real.argmax(), raw[:, 0].real.argmin()], spread).tolist()
    return [KnownValues(u[rows], raw[rows]) for rows in parts]
