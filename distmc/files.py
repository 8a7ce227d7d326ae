"""Writing a file so that it is either whole or as it was."""

import atexit
import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from distmc.errors import InputError

PathLike = str | os.PathLike[str]
SCRATCH = "DISTMC_SCRATCH"  # A folder that ends with the Ray node. A worker is killed, and so cannot tidy up itself.
# A scheme such as s3://, or fsspec's chain of them. pathlib leaves one slash of the two. One letter is a Windows drive.
URL = re.compile(r"\s*[a-z][a-z0-9+._-]+(::[a-z0-9+._-]+)*:[/\\]", re.IGNORECASE)


def as_path(name: str, path: PathLike, kind: str = "file") -> Path:
    """The local path that the argument `name` gives."""
    check_local(name, path)  # First, since asking a cloud library's path object for its local name downloads it.
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"{name} must be a {kind}'s path, not {path!r}")
    check_local(name, os.fspath(path))
    local = Path(path).expanduser()
    if URL.match(str(local)):  # It was written ./s3:/run, and pathlib has dropped the dot.
        return local.absolute()
    return local


def check_local(name: str, path: object) -> None:
    """Refuse a URL, which the system would take for a path through a local folder named like `s3:`."""
    if URL.match(str(path)):
        url = re.sub(r":/(?!/)", "://", str(path), count=1)
        raise InputError(
            f"{name} is the URL {url}, and distmc reads and writes only local paths: give a path on a disk or a "
            "mounted volume, and copy the files to or from remote storage yourself"
        )


def scratch_folder(prefix: str) -> str:
    """A new folder, which lasts as long as this process or its Ray node."""
    folder = tempfile.mkdtemp(prefix=prefix, dir=os.environ.get(SCRATCH))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _beside(path: Path) -> Path:
    # Readers of a folder of results pass over names that start with a dot.
    return path.with_name(f".{path.name[:200]}.{secrets.token_hex(4)}.tmp")


def check_writable(path: Path) -> None:
    """Refuse now what could not be written later."""
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    if path.exists() and not (os.access(path, os.W_OK) and path.is_file()):
        raise InputError(f"cannot write {path}: it is read-only, or not an ordinary file")
    try:
        trial = _beside(path.resolve())
        trial.touch(exist_ok=False)
        trial.unlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def make_folder(path: Path) -> None:
    """Make it if need be, and refuse it now if it could not be written to later."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot make the folder {path}: {reason}") from None
    check_writable(path / ".trial")


@contextmanager
def replacing(path: Path, scratch: Path | None = None) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete and on disk."""
    path = path.resolve()
    scratch = scratch or _beside(path)
    try:
        with scratch.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
    with suppress(OSError):  # Not every system can sync a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
