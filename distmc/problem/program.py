"""An external program as the integrand."""

import atexit
import os
import shlex
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from distmc import checks
from distmc.errors import InputError, RunError
from distmc.problem.program_output import decode, parse
from distmc.stored import Array

MOST_SHIPPED_BYTES = 2**26


class Program:
    """A program that reads points on stdin, one a line, and writes one line of values for each on stdout.

    It runs without a shell, once for each call. Files that the command names by a relative path travel with it to
    hosts that lack them.

    Args:
        command: The program and its arguments, as a list, or as a string to split at blanks.
        timeout: Seconds that one call may take, or None.
        call_seconds: How long a call should last. Raise it for a program that is slow to start.

    >>> square = distmc.Program(["awk", '{ printf "%.17g\\\\n", $1 * $1 }'])
    >>> round(distmc.integrate(square, 0, 3).estimate, 1)
    9.0
    """

    def __init__(
        self, command: str | os.PathLike[str] | Sequence[Any], *, timeout: float | None = 3600, call_seconds: float = 2
    ) -> None:
        try:
            words = [command] if isinstance(command, os.PathLike) else command
            self._words = [str(word) for word in (shlex.split(words) if isinstance(words, str) else words)]
        except (TypeError, ValueError) as error:
            raise InputError(f"command must be a list of words or a string, not {command!r}: {error}") from None
        if not self._words:
            raise InputError("command is empty")
        self._timeout = None if timeout is None else checks.number("timeout", timeout)
        self.call_seconds = checks.number("call_seconds", call_seconds)
        self._name, self._folder, self._files = self._words[0], os.getcwd(), dict[int, bytes]()

    def __getstate__(self) -> dict[str, Any]:
        paths = {place: Path(self._folder, word) for place, word in enumerate(self._words) if not os.path.isabs(word)}
        small = {
            k: path for k, path in paths.items() if os.path.isfile(path) and path.stat().st_size < MOST_SHIPPED_BYTES
        }
        return vars(self) | {"_files": {k: path.read_bytes() for k, path in small.items() if k or os.sep in self._name}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        scratch = tempfile.mkdtemp(prefix="distmc-program-")
        atexit.register(shutil.rmtree, scratch, ignore_errors=True)
        for place, content in self._files.items():
            path = Path(self._folder, self._words[place])
            if not os.path.isfile(path) or path.read_bytes() != content:
                copy = Path(scratch, path.name)
                copy.write_bytes(content)
                copy.chmod(0o700)
                self._words[place] = str(copy)
        self._folder = self._folder if os.path.isdir(self._folder) else scratch

    def __call__(self, x: Array) -> Array:
        points = np.atleast_2d(x)
        # Files, not pipes, so that a child that the program leaves behind cannot keep us waiting.
        with tempfile.TemporaryFile() as given, tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
            given.write("".join(" ".join(map(repr, point)) + "\n" for point in points.tolist()).encode())
            given.seek(0)
            failure = self._run(given, out, err)
            out.seek(0)
            try:
                values = parse(out.read(), len(points)) if failure is None else None
            except ValueError as error:
                failure = str(error)
            if failure is not None or values is None:
                err.seek(0)
                said = decode(err.read()).strip()[-4000:]
                raise RunError(f"{self._name} {failure}" + (f". Its stderr:\n{said}" if said else ""))
        return values if np.ndim(x) == 2 else values[0].squeeze()

    def _run(self, given: Any, out: Any, err: Any) -> str | None:
        """Run the program, and say how it failed if it did."""
        try:
            process = subprocess.Popen(self._words, stdin=given, stdout=out, stderr=err, cwd=self._folder)
        except OSError as error:
            hint = f"; write ./{self._name} for a file here" if Path(self._folder, self._name).is_file() else ""
            raise InputError(f"cannot run {self._name}: {error.strerror}{hint * (os.sep not in self._name)}") from None
        try:
            status = process.wait(self._timeout)
        except subprocess.TimeoutExpired:
            return f"did not end within its timeout of {self._timeout:g} s"
        finally:
            if process.returncode is None:
                _kill_descendants(process.pid)
                process.kill()
                process.wait()
        return f"was killed by signal {-status}" if status < 0 else f"ended with status {status}" if status else None


def _kill_descendants(pid: int) -> None:
    with suppress(OSError):
        for child in [
            int(word) for file in Path(f"/proc/{pid}/task").glob("*/children") for word in file.read_text().split()
        ]:
            _kill_descendants(child)
            os.kill(child, signal.SIGKILL)
