"""The Parquet files of a folder of evaluations: reading them, and adding to them while others read."""

import io
import json
import logging
import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from distmc import files
from distmc.errors import InputError
from distmc.evaluations.table import FORMAT_VERSION, SCHEMA, Block, to_table
from distmc.results import storage

logger = logging.getLogger("distmc")
DELAY = 1.0  # Seconds that a row may wait for others.
MOST_GROUPS, MOST_BYTES = 64, 2**20  # In a file that is still written again with more.
HEADER = b"distmc.evaluations"


class Header(NamedTuple):
    """What every file says of the run that wrote it."""

    problem: dict[str, Any]
    options: dict[str, Any]
    format_version: int = FORMAT_VERSION


def parts(folder: Path) -> list[Path]:
    """In the order written. Anything else would spoil the folder as a dataset."""
    if not folder.is_dir():
        return []
    found = sorted(path for path in folder.iterdir() if not path.name.startswith((".", "_")))
    if odd := [path for path in found if not re.fullmatch(r"part-\d{6,}\.parquet", path.name)]:
        raise InputError(f"{folder} is not a folder of one run's evaluations, for it holds {odd[0].name}: name another")
    return found


def read(folder: Path) -> Iterator[tuple[Header, pa.Table]]:
    import pyarrow.parquet as pq

    for path in parts(folder):
        with storage.reading(path):
            file = pq.ParquetFile(pa.BufferReader(path.read_bytes()), page_checksum_verification=True)
            if HEADER not in (metadata := file.schema_arrow.metadata or {}):
                raise InputError(f"{path} holds no evaluations of distmc's: name another folder")
            header = json.loads(metadata[HEADER])
            storage.check_version(path, header["format_version"], FORMAT_VERSION)
            found = Header(**header), file.read(use_threads=False).select(SCHEMA.names).cast(SCHEMA)
        yield found


class Writer:
    """A file grows by being written again with one more row group. The earlier groups keep their offsets, so a reader
    that has its old footer can go on, and a long run leaves few files.
    """

    def __init__(self, folder: Path, header: Header, case: str | None) -> None:
        self.folder, self.case = folder, case
        self.schema = SCHEMA.with_metadata({HEADER: json.dumps(header._asdict())})
        self.number = max((int(path.stem.removeprefix("part-")) + 1 for path in parts(folder)), default=0)
        self.groups: list[pa.Table] = []
        self.waiting: list[Block] = []
        self.is_due = False  # Whether the file is wanted even with no rows.
        self.problem: str | None = None  # Why the last write failed.
        self.lock = threading.Lock()
        self.timer: threading.Timer | None = None

    def add(self, blocks: list[Block]) -> None:
        """A thread writes them, since this one may next be in a call that lasts for hours."""
        with self.lock:
            self.waiting += blocks
            if self.waiting and self.timer is None:
                self.timer = threading.Timer(DELAY, self.flush)
                self.timer.daemon = True
                self.timer.start()

    def begin(self) -> None:
        """Write the header now, though no row may follow."""
        self.is_due = True
        self.flush()

    def flush(self) -> None:
        """After a failure the rows wait for the next try."""
        with self.lock:
            if self.timer is not None:
                self.timer.cancel()
                self.timer = None
            if not (self.waiting or self.is_due):
                return
            groups = [*self.groups, to_table(self.waiting, self.case)] if self.waiting else self.groups
            try:
                size = self.write(groups)
            except OSError as error:
                if self.problem is None:
                    logger.warning("the evaluations in %s could not be brought up to date: %s", self.folder, error)
                self.problem = f"the evaluations in {self.folder} could not be brought up to date: {error.strerror}"
                return
            self.groups, self.waiting, self.problem = groups, [], None
            self.is_due = False
            if len(groups) >= MOST_GROUPS or size >= MOST_BYTES:
                self.groups, self.number = [], self.number + 1

    def write(self, groups: list[pa.Table]) -> int:
        import pyarrow.parquet as pq

        sink = io.BytesIO()
        with pq.ParquetWriter(
            sink, self.schema, use_dictionary=["failure", "stretch", "case"], write_page_checksum=True
        ) as writer:
            for group in groups:
                writer.write_table(group)
        self.folder.mkdir(exist_ok=True)
        with files.replacing(self.folder / f"part-{self.number:06}.parquet", self.folder / ".part.tmp") as file:
            return file.write(sink.getbuffer())
