"""How a program that takes one point a run gets it, and where it leaves its answer."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distmc import files
from distmc.errors import InputError
from distmc.problem import placeholders
from distmc.problem.pattern import last_match
from distmc.problem.program_output import parse, without_comment
from distmc.stored import Array
from distmc.text import decode, marked_encoding

TEMPLATE_SUFFIXES = (".template", ".tmpl", ".tpl")
MOST_BYTES = 2**26


@dataclass(frozen=True)
class Deck:
    inputs: tuple[str, ...]
    name: str | None  # Of the filled template.
    text: str
    encoding: str  # In which the program gets it.
    copied: dict[str, tuple[bytes, int]]  # Each file's content and mode.
    output: str | None
    pattern: re.Pattern[str] | None

    @staticmethod
    def of(
        inputs: Any, template: Any, copied: Any, output: Any, pattern: Any, encoding: Any, words: list[str]
    ) -> "Deck":
        if isinstance(inputs, str) or not isinstance(inputs, Sequence) or not all(isinstance(n, str) for n in inputs):
            raise InputError(f'inputs must list the names of the variables, such as ["load", "width"], not {inputs!r}')
        if len(set(inputs)) < max(len(inputs), 1):
            raise InputError(f"inputs must name each variable once, not {list(inputs)}")
        name, text = None, ""
        if template is not None:
            path = files.as_path("template", template)
            name = path.stem if path.suffix.lower() in TEMPLATE_SUFFIXES else path.name
            text = _template_text(path)
        encoding = encoding or "utf-8"
        try:
            text.encode(encoding, errors="surrogateescape")
        except (LookupError, TypeError, UnicodeError) as error:
            raise InputError(f"the template cannot be written in the encoding {encoding!r}: {error}") from None
        used = placeholders.named_in("\n".join([*words, text]))
        if unused := [each for each in inputs if each not in used]:
            where = "the command" if template is None else f"the command or in {template}"
            raise InputError(f"the program would never see {unused[0]}: write {{{unused[0]}}} in {where}")
        paths = [files.as_path("each of files", p) for p in ([copied] if isinstance(copied, str | Path) else copied)]
        copies = {path.name: (_read(path), path.stat().st_mode & 0o777) for path in paths}
        if len(copies.keys() - {name}) < len(set(paths)):
            raise InputError("the template and each of files need a name of their own, since they go into one folder")
        if output is not None and (os.path.isabs(output) or ".." in Path(output).parts or os.fspath(output) in copies):
            raise InputError(f"output must name a file that the program writes in its own folder, not {output}")
        try:
            compiled = None if pattern is None else re.compile(pattern, re.MULTILINE)
        except (re.error, TypeError) as error:
            raise InputError(f"pattern is no regular expression: {error}") from None
        return Deck(tuple(inputs), name, text, encoding, copies, output and os.fspath(output), compiled)

    def is_own(self, word: str) -> bool:
        """Whether a word of the command names a file of the run's own folder."""
        return os.path.normpath(word) in (self.name, self.output, *self.copied)

    def lay_out(self, folder: Path, values: Mapping[str, Any]) -> bytes:
        """Returns the filled template."""
        for name, (content, mode) in self.copied.items():
            (folder / name).write_bytes(content)
            (folder / name).chmod(mode | 0o600)
        content = placeholders.filled(self.text, values).encode(self.encoding, errors="surrogateescape")
        if self.name is not None:
            (folder / self.name).write_bytes(content)
        return content

    def answer(self, folder: Path, stdout: bytes) -> Array:
        """The numbers of the last line, or of the pattern's last match. Raises ValueError."""
        if self.output is not None and not (folder / self.output).is_file():
            raise ValueError(f"wrote no file {self.output}")
        text = decode(stdout if self.output is None else (folder / self.output).read_bytes()).rstrip("\x1a\0")
        if self.pattern is None:
            lines = [line for line in text.splitlines() if without_comment(line).strip()]
        else:
            values = last_match(self.pattern, "\n".join(text.splitlines()))
            lines = [" ".join(values)] if values else []
        if not lines:
            raise ValueError("wrote no values" if self.pattern is None else f"wrote no match of {self.pattern.pattern}")
        try:
            return parse(lines[-1].encode(), 1)
        except ValueError as error:
            hint = ". The last line must hold only the values, unless a pattern finds them" * (self.pattern is None)
            raise ValueError(str(error).replace(" on line 1", "").partition(". Anything")[0] + hint) from None


def _template_text(path: Path) -> str:
    """Without the marks of an editor that few programs can read: a byte-order mark, UTF-16, or lone CRs.

    The bytes of a legacy code page are kept as they are, and so is CRLF.
    """
    content = _read(path)
    encoding = marked_encoding(content) or "utf-8"
    try:
        text = content.decode(encoding, errors="surrogateescape" if encoding.startswith("utf-8") else "strict")
    except UnicodeError as error:
        raise InputError(f"{path} begins as {encoding.upper()} but is not ({error}): save it as UTF-8") from None
    text = re.sub("\r+\n", "\r\n", text.replace("\ufeff", ""))
    return re.sub("\r(?!\n)", os.linesep, text)


def _read(path: Path) -> bytes:
    try:
        if path.stat().st_size > MOST_BYTES:
            raise InputError(f"{path} is over {MOST_BYTES >> 20} MiB: let the program read it by an absolute path")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
