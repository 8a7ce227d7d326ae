"""Result tables in Parquet and Arrow IPC files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa

from distmc import files
from distmc.errors import InputError
from distmc.results.schema import FORMAT_VERSION

IPC_SUFFIXES = (".arrow", ".feather", ".ipc")
SUFFIXES = (".parquet", ".pq", *IPC_SUFFIXES)


def check_destination(path: Path) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"cannot tell the format of {path}: end its name in .parquet or .arrow")
    files.check_writable(path)


def write(table: pa.Table, path: Path) -> None:
    check_destination(path)
    with files.replacing(path) as file:
        if path.suffix.lower() in IPC_SUFFIXES:
            with pa.ipc.new_file(file, table.schema) as writer:
                writer.write_table(table)
        else:
            write_parquet(table, file)


def write_parquet(table: pa.Table, file: BinaryIO, **options: Any) -> None:
    import pyarrow.parquet as pq

    pq.write_table(table, file, write_page_checksum=True, **options)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turns whatever a damaged file causes into an error that names it."""
    try:
        yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or f'it is damaged ({error})'}") from error
    except Exception as error:
        raise InputError(f"cannot read {path}: it is damaged ({type(error).__name__}: {error})") from error


def parse(content: bytes, path: Path) -> pa.Table:
    """The one row of a result file."""
    import pyarrow.parquet as pq

    if content.startswith(b"PAR1"):
        table = pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True).read(use_threads=False)
    elif content.startswith(b"ARROW1"):
        table = pa.ipc.open_file(content).read_all()
    else:
        raise InputError(f"{path} is not a distmc file: it is neither Parquet nor Arrow")
    table.validate(full=True)
    if "format_version" not in table.column_names:
        raise InputError(f"{path} is not a distmc result: it has no format_version column")
    if len(table) != 1:
        raise InputError(f"{path} holds {len(table)} results, not one: read it with pyarrow")
    check_version(path, table["format_version"][0].as_py(), FORMAT_VERSION)
    return table


def check_version(path: Path, found: int, newest: int) -> None:
    if found > newest:
        raise InputError(f"{path} has format version {found}, and this distmc reads up to {newest}: upgrade distmc")
