"""An external program as the integrand."""

import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from numbers import Real
from pathlib import Path
from typing import Any, SupportsIndex

import numpy as np

from distmc import checks
from distmc.errors import InputError, RunError
from distmc.files import SCRATCH, PathLike, scratch_folder
from distmc.problem import mpi, placeholders
from distmc.problem.deck import MOST_BYTES, Deck
from distmc.problem.external import CPUS, External, bound
from distmc.problem.program_output import parse
from distmc.stored import Array
from distmc.text import decode

SCRIPT_BYTES = 2**16  # Of a file, that are searched for a launch of MPI.


class Program(External):
    """A program that reads points on stdin, one a line, and writes one line of values for each on stdout.

    With `inputs` it takes one point a run instead, in a scratch folder of its own: each `{name}` in the command and in
    the template becomes that variable's value. A dict in `args` fills more such names, for either kind of program.

    A discrete variable is written as an integer, such as 3. A continuous one always has a point or an exponent.

    It runs without a shell. Files that the command names by a relative path travel with it to hosts that lack them.

    Args:
        command: The program and its arguments, as a list, or as a string to split at blanks.
        timeout: Seconds that one run may take, or None.
        call_seconds: How long a call should last. Raise it for a program that is slow to start.
        inputs: The variables' names.
        template: An input file. It is filled in, and goes into the folder (less a suffix `.template`) and to stdin.
        files: Further files that the program expects in its folder.
        output: The file in which it leaves its values, if that is not stdout.
        pattern: A regular expression whose groups are the values. By default they are the last line.
        encoding: That in which the program gets the filled template, if not UTF-8.
        env: Variables to add to its environment, such as `{"OMP_NUM_THREADS": 2}`. A value of None removes one.

    >>> square = distmc.Program(["awk", '{ printf "%.17g\\\\n", $1 * $1 }'])
    >>> round(distmc.integrate(square, 0, 3).estimate, 1)
    9.0
    >>> area = distmc.Program(["awk", "BEGIN { print {width} * {height} }"], inputs=["width", "height"])
    >>> round(distmc.integrate(area, [0, 0], 2, rtol=0, max_evals=100, rng=1).estimate)
    4
    """

    _deck: Deck | None = None
    _binding: "tuple[Program, Array] | None" = None  # The user's own Program, and which variables are discrete.

    def __init__(
        self,
        command: str | os.PathLike[str] | Sequence[Any],
        *,
        timeout: float | None = 3600,
        call_seconds: float = 2,
        inputs: Sequence[str] | None = None,
        template: PathLike | None = None,
        files: Sequence[PathLike] = (),
        output: PathLike | None = None,
        pattern: str | None = None,
        encoding: str | None = None,
        env: Mapping[str, Any] | None = None,
    ) -> None:
        try:
            words = [command] if isinstance(command, os.PathLike) else command
            self._words = [str(word) for word in (split(words) if isinstance(words, str) else words)]
        except (TypeError, ValueError) as error:
            raise InputError(f"command must be a list of words or a string, not {command!r}: {error}") from None
        if not self._words:
            raise InputError("command is empty")
        self._timeout = None if timeout is None else checks.number("timeout", timeout)
        self.call_seconds = checks.number("call_seconds", call_seconds)
        self._name, self._folder, self._files = self._words[0], os.getcwd(), dict[int, bytes]()
        self._env = _checked_env(env)
        if encoding is not None and template is None:
            raise InputError("encoding goes with a template")
        if inputs is not None:
            self._deck = Deck.of(inputs, template, files, output, pattern, encoding, self._words)
            self.takes_one_point = True
            if template is not None:
                self._words = [str(self._deck.name) if Path(word) == Path(template) else word for word in self._words]
        elif template is not None or files or output is not None or pattern is not None:
            raise InputError(
                "template, files, output and pattern go with inputs, for a program that takes one point a run"
            )
        self._launches = mpi.launches(self._command_and_scripts())

    def _ingredients(self) -> dict[str, Any]:
        parts: dict[str, Any] = {"the command": self._words, "env": self._env}
        if deck := self._deck:
            parts["the template"] = deck.text.replace("\r\n", "\n").encode(errors="surrogateescape")
            parts["inputs, output or pattern"] = [deck.inputs, deck.output, deck.pattern and deck.pattern.pattern]
            parts["the list of files"] = sorted(deck.copied)
            parts |= {f"the copy of {name}": content for name, (content, _) in deck.copied.items()}
        return parts

    def _named_files(self) -> list[Path]:
        """The executable and the files that the command names, also within a word such as --mesh=a.msh or a script."""
        pieces = [piece for word in self._words for piece in (word, *re.split(r"""[\s=,;|&<>()'"]+""", word))]
        search_path = self._env.get("PATH")
        found = []
        for piece in dict.fromkeys(pieces):
            if not piece or "\0" in piece or (self._deck and self._deck.is_own(piece)):
                continue
            if os.path.isfile(path := os.path.join(self._folder, piece)):
                found.append(Path(path))
            if not os.path.dirname(piece) and (executable := shutil.which(piece, path=search_path)):
                found.append(Path(executable))
        return found

    def _command_and_scripts(self) -> str:
        """The lines in which a launch of MPI would stand."""
        contents = [content[:SCRIPT_BYTES] for content, _ in self._deck.copied.values()] if self._deck else []
        for path in self._named_files():
            with suppress(OSError), path.open("rb") as file:
                contents.append(file.read(SCRIPT_BYTES))
        scripts = [content.decode(errors="replace") for content in contents if b"\0" not in content]
        return "\n".join([" ".join(self._words), *scripts])

    def _environment(self) -> dict[str, str]:
        env: dict[str, str | None] = dict(os.environ)
        if self._launches:
            env = mpi.UNPINNED | env
            if (cpus := CPUS.get()) > 1:
                env["OMP_NUM_THREADS"] = str(mpi.threads_per_rank(self._launches, cpus))
        return {name: value for name, value in (env | self._env).items() if value is not None}

    def _paths(self) -> dict[int, Path]:
        """The words that name something in the caller's folder, by their place."""
        words = {k: word for k, word in enumerate(self._words) if word and (k or os.path.dirname(self._name))}
        words = {k: word for k, word in words.items() if not os.path.isabs(word) and os.path.normpath(word) != "."}
        paths = {k: Path(self._folder, w) for k, w in words.items() if not (self._deck and self._deck.is_own(w))}
        return {k: path for k, path in paths.items() if os.path.exists(path)}

    def _bound(self, discrete: Array) -> "Program":
        same = object.__new__(type(self))
        vars(same).update(vars(self), _binding=(self, discrete))
        return same

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        # The cases of a sweep share the user's Program, whose files then travel once.
        return super().__reduce_ex__(protocol) if self._binding is None else (bound, self._binding)

    def __getstate__(self) -> dict[str, Any]:
        small = {k: path for k, path in self._paths().items() if path.is_file() and path.stat().st_size < MOST_BYTES}
        return vars(self) | {"_files": {k: path.read_bytes() for k, path in small.items()}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        scratch = cache(lambda: scratch_folder("distmc-program-"))  # Only a host that lacks something needs one.
        for place, content in self._files.items():
            path = Path(self._folder, self._words[place])
            if not os.path.isfile(path) or path.read_bytes() != content:
                copy = Path(scratch(), *(part.replace("..", "_up") for part in Path(self._words[place]).parts))
                copy.parent.mkdir(parents=True, exist_ok=True)
                copy.write_bytes(content)
                copy.chmod(0o700)
                self._words[place] = str(copy)
        self._folder = self._folder if os.path.isdir(self._folder) else scratch()

    def __call__(self, x: Array, parameters: Mapping[str, Any] | None = None) -> Array:
        if isinstance(x, Mapping):
            raise InputError("a Program takes its variables in order, not by name: give the prior as a list")
        points, named = self._points(x), self._parameters(parameters)
        if unused := sorted(named.keys() - names_used(self)):
            raise InputError(
                f"the program would never see {unused[0]}: write {{{unused[0]}}} in its command or template"
            )
        if self._deck is None:
            words = [placeholders.filled(word, named) for word in self._words]
            lines = "".join(" ".join(map(repr, point)) + "\n" for point in points)
            values = self._answer(words, self._folder, lines.encode(), partial(parse, n=len(points)))
        else:
            values = np.concatenate([self._at(self._deck, point, named) for point in points])
        return values if np.ndim(x) == 2 else values[0].squeeze()

    def _points(self, x: Array) -> list[list[float]]:
        """As Python's numbers, with an int for each whole value of a discrete variable."""
        points: list[list[float]] = np.atleast_2d(x).tolist()
        axes = [] if self._binding is None else np.flatnonzero(self._binding[1]).tolist()
        for point in points:
            for axis in axes:
                if float(point[axis]).is_integer():
                    point[axis] = int(point[axis])
        return points

    def _at(self, deck: Deck, point: list[float], named: dict[str, Any]) -> Array:
        if len(point) != len(deck.inputs):
            raise InputError(f"inputs has {len(deck.inputs)} names, but there are {len(point)} variables")
        named, paths = named | dict(zip(deck.inputs, point, strict=True)), self._paths()
        words = [str(paths.get(k) or placeholders.filled(word, named)) for k, word in enumerate(self._words)]
        with tempfile.TemporaryDirectory(
            prefix="distmc-", dir=os.environ.get(SCRATCH), ignore_cleanup_errors=True
        ) as own:
            return self._answer(words, own, deck.lay_out(Path(own), named), partial(deck.answer, Path(own)))

    def _answer(self, words: list[str], folder: str, stdin: bytes, read: Callable[[bytes], Array]) -> Array:
        # Files, not pipes, so that a child that the program leaves behind cannot keep us waiting.
        with tempfile.TemporaryFile() as given, tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
            given.write(stdin)
            given.seek(0)
            if (failure := self._run(words, folder, given, out, err)) is None:
                out.seek(0)
                try:
                    return read(out.read())
                except ValueError as error:
                    failure = str(error)
            err.seek(0)
            said = decode(err.read()).strip()[-4000:]
            raise RunError(f"{self._name} {failure}" + (f". Its stderr:\n{said}" if said else ""))

    def _run(self, words: list[str], folder: str, given: Any, out: Any, err: Any) -> str | None:
        """Run the program, and say how it failed if it did."""
        here = os.path.join(folder, words[0])  # Windows would look in the caller's folder.
        words = [here, *words[1:]] if os.path.dirname(words[0]) else words
        try:
            process = subprocess.Popen(words, stdin=given, stdout=out, stderr=err, cwd=folder, env=self._environment())
        except OSError as error:
            hint = f"; write ./{self._name} for a file here" if Path(self._folder, self._name).is_file() else ""
            raise InputError(
                f"cannot run {self._name}: {error.strerror}{hint * (not os.path.dirname(self._name))}"
            ) from None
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


def _checked_env(env: Any) -> dict[str, str | None]:
    if not isinstance(env, Mapping | None):
        raise InputError(f'env must be a dict such as {{"OMP_NUM_THREADS": 1}}, not {env!r}')
    for name, value in (env or {}).items():
        is_name = isinstance(name, str) and re.fullmatch("[^=\0]+", name)
        if not is_name or not isinstance(value, str | Real | os.PathLike | None) or "\0" in str(value):
            raise InputError(f"env must map names to strings, numbers or None, not {name!r} to {value!r}")
    return {name: None if value is None else str(value) for name, value in (env or {}).items()}


def names_used(program: Program) -> set[str]:
    """Those in braces, in its command and template."""
    return placeholders.named_in("\n".join([*program._words, program._deck.text if program._deck else ""]))


def split(command: str) -> list[str]:
    """At blanks outside quotes. On Windows a backslash is part of a path, and escapes nothing."""
    words = shlex.shlex(command, posix=True)
    words.whitespace_split, words.commenters = True, ""
    words.escape = "" if platform.system() == "Windows" else words.escape
    return list(words)


def _kill_descendants(pid: int) -> None:
    import psutil

    with suppress(psutil.Error):
        for child in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                child.kill()
