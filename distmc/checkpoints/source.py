"""Checksums of all that the user's function is made of: its code, its helpers, the constants it reads, and its files.

A few values of a function cannot show an edit that changes it in a small place. These can.
"""

import functools
import inspect
import math
import os
import sys
import sysconfig
import zlib
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, MutableMapping, MutableSequence, MutableSet, Set
from dataclasses import is_dataclass
from enum import Enum
from numbers import Number
from pathlib import Path
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from distmc.checkpoints import bytecode, identity
from distmc.checkpoints.bytecode import WHOLE, checksum
from distmc.checkpoints.lookup import MISSING, call_of, fields_of, follow, function_of, in_cell, variable
from distmc.problem.external import External
from distmc.problem.factory import Factory

PATHS = sysconfig.get_paths()
INSTALLED = (PATHS["stdlib"], PATHS["purelib"], PATHS["platlib"], str(Path(__file__).parents[1]) + os.sep, "<frozen")
DEEPEST = 40  # Objects within objects.
LARGEST_FILE = 2**30  # Bytes. A larger file is known by its size and time.
MOST_ITEMS = 2**27  # A larger array, which may lie on disk, is known by its shape.
WRAPPER = "in a wrapper: "
STATE = "state"  # In place of what the function itself changes, such as a counter or a cache.


class Inventory:
    """A walk through objects, which calls none of the user's code and collects named parts.

    Which methods matter, and which variables are only state, comes to light on the way. So the walk is repeated until
    it learns nothing new.
    """

    def __init__(self, earlier: "Inventory | None" = None) -> None:
        """It starts from what an earlier inventory has learned."""
        self.attributes: set[str] = set(earlier.attributes if earlier else ())  # Those that the code names.
        self.written: set[tuple[int, Any]] = set(earlier.written if earlier else ())  # An object's id, and a key.
        self.bulky: dict[Any, tuple[Any, str]] = {}  # Arrays by id and files by path, which are read only once.
        self.home = "__main__"  # The module of the function itself, which is followed even if it was installed.
        self.wrappers: dict[int, Any] = {}  # By id, each with the function or method that a call of it runs.
        self.owners: set[int] = set()  # The ids of objects whose methods are used.
        self.methods: dict[int, list[Any]] = {}  # For each class, by id, those that may change its objects.
        self.found: dict[str, set[str]] = defaultdict(set)
        self.waiting: deque[tuple[str, Any]] = deque()
        self.seen: dict[Any, tuple[Any, str]] = {}
        self.inner: set[Any] | None = None  # Once it turns to the wrappers: the ids and names within them.

    def parts(self, name: str, root: Any) -> dict[str, str]:
        """Each part's checksum, by a name for people.

        Wrappers are listed apart, under names of their own. So one may be added or removed, but an edit of it shows.
        """
        parts = self.walk([(name, self.unwrapped(root))])
        self.inner = (self.seen.keys() - self.wrappers.keys()) | self.owners | parts.keys()
        wrappers = [(f.__qualname__, f) for f in self.wrappers.values() if f.__name__ != "<lambda>"]
        return parts | {WRAPPER + name: digest for name, digest in self.walk(wrappers).items()}

    def settle_at(self, f: Any) -> None:
        """Count the module that defines f as the user's even if it was installed, unless distmc itself rests on it."""
        while isinstance(f := self.unwrapped(f), Factory | functools.partial):
            f = f._make if isinstance(f, Factory) else f.func
        module = _module_of(f)
        if module.partition(".")[0] not in ("distmc", "numpy", "scipy", *sys.stdlib_module_names):
            self.home = module

    def walk(self, roots: list[tuple[str, Any]]) -> dict[str, str]:
        while True:
            learned = len(self.attributes) + len(self.written) + len(self.owners)
            self.found, self.waiting, self.seen = defaultdict(set), deque(roots), {}
            self.methods = {}
            while self.waiting:
                name, value = self.waiting.popleft()
                self.found[name].add(self.describe(value, 0))
            if learned == len(self.attributes) + len(self.written) + len(self.owners):
                return {name: checksum(str(sorted(texts))) for name, texts in self.found.items()}

    def describe(self, value: Any, depth: int) -> str:
        """A text that changes if the value does. What it refers to by name is put in line, as further parts."""
        if value is None or type(value) in (bool, int, float, complex):
            return _number(value)
        key = (id(value.__func__), id(value.__self__)) if type(value) is MethodType else id(value)
        if key not in self.seen and depth < DEEPEST:
            self.seen[key] = value, "itself"
            try:
                text = self.content(value, depth + 1)
            except Exception:  # An object may answer a harmless question with anything.
                text = type(value).__name__
            self.seen[key] = value, checksum(text)
        return self.seen[key][1] if key in self.seen else "deeper"

    def content(self, value: Any, depth: int) -> str:
        kind = type(value)
        if (id(value), WHOLE) in self.written:
            return STATE
        if isinstance(value, str | os.PathLike):
            return _placeless(os.fsdecode(value))
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return self.array(value)
        if isinstance(value, np.ndarray | np.generic):
            return self.describe(value.tolist(), depth)
        if isinstance(value, dict | list | tuple | Set | deque):
            return self.container(value, depth) + (self.members(value, kind) if self.is_own(kind) else "")
        if isinstance(value, ModuleType):
            return self.module(value)
        if isinstance(value, type):
            return self.members(None, value) if self.is_own(value) else value.__name__
        if isinstance(value, External):
            return self.external(value)
        if callable(value) and self.is_only_called(value) and (inner := self.unwrapped(value)) is not value:
            return self.content(inner, depth)
        if callable(value) and (text := self.function(value, depth)) is not None:
            return text
        if kind.__module__.startswith("distmc."):
            return str(sorted({self.describe(self.unwrapped(f), depth) for f in _carried(value, set())}))
        if self.is_own(kind) or is_dataclass(kind) or isinstance(value, SimpleNamespace):
            return self.instance(value, depth)
        return self.foreign(value, depth)

    def is_own(self, thing: Any) -> bool:
        """Whether a function, class or module is the user's. A library's would change with every upgrade."""
        if isinstance(thing, FunctionType):  # Its __module__ may be that of a function that it wraps.
            module = thing.__globals__.get("__name__", "")
            return module in ("__main__", self.home) or not _is_installed(thing.__code__.co_filename)
        module = thing.__name__ if isinstance(thing, ModuleType) else str(thing.__module__)
        if module in ("__main__", self.home):
            return True
        loaded = thing if isinstance(thing, ModuleType) else sys.modules.get(module)
        if loaded is None:  # A script that was run without being imported.
            return not module.startswith("_") and "." not in module
        file = vars(loaded).get("__file__") or next(iter(vars(loaded).get("__path__", ())), "")
        return bool(file) and not _is_installed(file)

    def is_only_called(self, f: Any) -> bool:
        """Whether nothing but its own call names an attribute of f, so that it may stand for the function within it."""
        if self.inner is not None or id(f) in self.owners:
            return False
        if (call := call_of(f)) is f:
            return True
        others = self.attributes - bytecode.uses(call.__code__).attributes
        return all(inspect.getattr_static(f, name, MISSING) is MISSING for name in others)

    def unwrapped(self, f: Any) -> Any:
        """The function whose answers f only passes on. So a counter or a compiler around it is no edit."""
        for _ in range(DEEPEST):
            call = call_of(f)
            function = call.__func__ if isinstance(call, MethodType) else call
            if isinstance(function, FunctionType) and self.is_own(function):
                path = bytecode.wrapped(call)
                if path is None or (inner := follow(variable(call, path[0]), path[1:])) is MISSING:
                    break
                self.wrappers[id(f)] = call
                self.note_uses(call, {})
            elif (inner := inspect.getattr_static(f, "__wrapped__", MISSING)) is MISSING:
                break
            f = inner
        return f

    def function(self, f: Any, depth: int) -> str | None:
        """None for a library's function, and for an object with a method `__call__`."""
        if isinstance(f, functools.partial):
            self.note_uses(f.func, f.keywords)
            return self.describe([f.func, f.args, f.keywords], depth)
        is_own = self.is_own(f if isinstance(f, FunctionType) else type(f))
        if not is_own and (inner := inspect.getattr_static(f, "__wrapped__", MISSING)) is not MISSING:
            return self.describe(inner, depth)  # Under functools.cache or a compiler.
        function, owner = (f.__func__, f.__self__) if isinstance(f, MethodType) else (f, None)
        self.owners.add(id(owner))
        if not isinstance(function, FunctionType) or not self.is_own(function):
            return None if f is function else self.describe([function, owner], depth)
        code, used = function.__code__, self.note_uses(f, {})
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        held = [in_cell(cell) for cell in cells.values() if (id(cell), WHOLE) not in self.written]
        for name in sorted(used.globals & function.__globals__.keys()):
            value = function.__globals__[name]
            is_state = (id(function.__globals__), name) in self.written
            if not is_state and not name.startswith("__"):
                self.waiting.append((name, value))
        for name in sorted(used.imports):
            self.imported(name, function.__globals__.get("__package__") or "")
        if self.only_watches(f):  # Its own settings, such as when to stop, have no say in a value.
            return bytecode.digest(code)
        held += [function.__defaults__, function.__kwdefaults__, owner]
        return f"{bytecode.digest(code)} {self.describe(held, depth)} {self.fields(function, depth)}"

    def only_watches(self, f: Any) -> bool:
        """Whether f is a wrapper that touches nothing of what the function within it uses."""
        function = f.__func__ if isinstance(f, MethodType) else f
        code, used = function.__code__, bytecode.uses(function.__code__)
        if self.inner is None or bytecode.wrapped(f) is None:
            return False
        if any(write.scope == "global" and write.path[0] in self.inner for write in used.writes):
            return False
        for name in (*used.globals, *code.co_freevars, *code.co_varnames[:1]):
            value = variable(f, name)
            if id(value) not in self.inner or (isinstance(value, ModuleType) and not self.is_own(value)):
                continue
            if not callable(value) or any(follow(value, [each]) is not MISSING for each in used.attributes):
                return False
        return True

    def note_uses(self, f: Any, given: Mapping[str, Any]) -> bytecode.Uses:
        """Learn which attributes a function names, and what it changes. `given` has some of its arguments."""
        function = f.__func__ if isinstance(f, MethodType) else f
        if not isinstance(function, FunctionType):
            return bytecode.Uses(frozenset(), frozenset(), frozenset(), ())
        code, used = function.__code__, bytecode.uses(function.__code__)
        self.attributes |= used.attributes
        for scope, (name, *path), key in used.writes:
            if key is not None:
                target = follow(given[name] if name in given else variable(f, name), path)
                is_container = isinstance(target, MutableSequence | MutableMapping | MutableSet | np.ndarray)
                if target is not MISSING and (is_container or key is not WHOLE):
                    self.written.add((id(vars(target) if isinstance(target, ModuleType) else target), key))
            elif scope == "global":
                self.written.add((id(function.__globals__), name))
            elif name in code.co_freevars and function.__closure__:
                self.written.add((id(function.__closure__[code.co_freevars.index(name)]), WHOLE))
        return used

    def container(self, value: Any, depth: int) -> str:
        if isinstance(value, dict):
            pairs = [(key, item) for key, item in value.items() if (id(value), key) not in self.written]
            return str(sorted(f"{self.describe(key, depth)}:{self.describe(item, depth)}" for key, item in pairs))
        if isinstance(value, list | tuple) and len(value) > identity.MOST_ITEMS and set(map(type, value)) == {float}:
            return self.array(np.array(value))  # Far quicker than one by one.
        texts = [self.describe(item, depth) for item in value]
        return str(sorted(texts) if isinstance(value, Set) else texts)

    def array(self, value: np.ndarray) -> str:
        if value.size > MOST_ITEMS:
            return str(value.shape)
        if id(value) not in self.bulky:
            content = np.ascontiguousarray(value).reshape(-1).view(np.uint8)
            self.bulky[id(value)] = value, f"{value.shape} {checksum(content.data)}"
        return self.bulky[id(value)][1]

    def module(self, module: ModuleType) -> str:
        if self.is_own(module):
            for name in sorted(self.attributes & vars(module).keys()):
                if (id(vars(module)), name) not in self.written and not name.startswith("__"):
                    self.waiting.append((f"{module.__name__}.{name}", vars(module)[name]))
        return module.__name__

    def imported(self, name: str, package: str) -> None:
        """A module that a function imports when it is called. It may not be loaded yet, so its whole file counts."""
        if name.startswith("."):
            dots = len(name) - len(name.lstrip("."))
            name = f"{package.rsplit('.', dots - 1)[0]}.{name[dots:]}".strip(".")
        if f"the module {name}" in self.found:
            return
        for folder in sys.path:
            stem = Path(folder, *name.split("."))
            for path in (stem / "__init__.py", stem.with_name(f"{stem.name}.py")):
                if path.is_file():
                    if not _is_installed(str(path.absolute())):
                        code = compile(path.read_bytes(), path, "exec", dont_inherit=True)
                        self.found[f"the module {name}"].add(bytecode.digest(code))
                        for inner in sorted(bytecode.uses(code).imports):
                            self.imported(inner, name if path.stem == "__init__" else name.rpartition(".")[0])
                    return

    def instance(self, value: Any, depth: int) -> str:
        return self.members(value, type(value)) + self.fields(value, depth)

    def fields(self, value: Any, depth: int) -> str:
        fields = {}
        for name, item in fields_of(value):
            is_cache = isinstance(getattr(type(value), name, None), functools.cached_property)
            if (id(value), name) not in self.written and not is_cache and not name.startswith("__"):
                fields[name] = self.describe(item, depth)
        return str(sorted(fields.items()))

    def members(self, owner: Any, kind: type) -> str:
        """Put in line the methods and constants of a class that its users, or a library's base class, may call on."""
        if id(kind) not in self.methods:
            self.methods[id(kind)] = []
            own = [base for base in kind.__mro__ if self.is_own(base)]
            others = {base.__module__ for base in kind.__mro__ if base not in own} - {"builtins", "abc", "typing"}
            for base, name, member in [(each, *item) for each in own for item in vars(each).items()]:
                function, is_special = function_of(member), name.startswith("__")
                is_function = isinstance(function, FunctionType)
                is_used = (is_function and (is_special or others)) or (name in self.attributes and not is_special)
                if is_used and (id(base), name) not in self.written:
                    self.waiting.append((f"{base.__name__}.{name}", function))
                    # An object's constructor has run already, so what that sets is no state.
                    is_method = is_function and not isinstance(member, staticmethod | classmethod)
                    if is_method and (name == "__call__" or not is_special):
                        self.methods[id(kind)].append(function)
        for function in self.methods[id(kind)] if owner is not None else ():
            self.note_uses(MethodType(function, owner), {})
        return kind.__name__

    def external(self, model: External) -> str:
        self.waiting += model._ingredients().items()
        for path in model._named_files():
            if path not in self.bulky:
                self.bulky[path] = path, _of_file(path)
            self.found[f"the file {path.name}"].add(self.bulky[path][1])
        return type(model).__name__

    def foreign(self, value: Any, depth: int) -> str:
        """A library's object. Beyond its plain data it may hold anything: a generator's state, a lock, a cache."""
        if isinstance(value, Number | bytes | Enum | range) or hasattr(value, "kwds"):
            return str(identity.of_argument(value))
        if hasattr(type(value), "__array__") and math.prod(value.shape) <= MOST_ITEMS:
            return self.describe(np.asarray(value), depth)
        if type(value).__module__.startswith("scipy.interpolate"):  # A table of the user's.
            return self.fields(value, depth)
        if not callable(value):
            return type(value).__name__
        # It may hold a table, or a function of the user's, as np.vectorize and decorators do.
        held = [item for name, item in fields_of(value) if not name.startswith("_") or callable(item)]
        if isinstance(value, FunctionType):
            held += map(in_cell, value.__closure__ or ())
        texts = {self.describe(item, depth) for item in held if isinstance(item, np.ndarray) or self.runs_own(item)}
        return f"{getattr(value, '__name__', type(value).__name__)} {sorted(texts)}"

    def runs_own(self, value: Any) -> bool:
        call = call_of(value.func if isinstance(value, functools.partial) else value)
        function = call.__func__ if isinstance(call, MethodType) else call
        return isinstance(function, FunctionType) and self.is_own(function)


def _carried(value: Any, seen: set[int]) -> Iterator[Any]:
    """The user's functions within an object of distmc's own, such as a domain, whose form may change with a release."""
    if id(value) in seen or isinstance(value, type):
        return
    seen.add(id(value))
    if isinstance(value, dict | list | tuple):
        items = value.values() if isinstance(value, dict) else value
    elif type(value).__module__.startswith("distmc.") and not isinstance(value, External):
        items = [item for _, item in fields_of(value)]
    else:
        items = ()
        if isinstance(value, External) or (callable(value) and not _module_of(value).startswith("distmc.")):
            yield value
    for item in items:
        yield from _carried(item, seen)


def _module_of(f: Any) -> str:
    return str((f if isinstance(f, FunctionType | MethodType) else type(f)).__module__)


def _is_installed(file: str) -> bool:
    return file.startswith(INSTALLED) or "site-packages" in file or "dist-packages" in file


def _number(value: complex | None) -> str:
    """2 and 2.0 are the same."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return hex(value) if isinstance(value, int) else repr(value)


def _placeless(text: str) -> str:
    """An absolute path without its folders, so that a project may be moved."""
    if os.path.isabs(text) and os.path.isdir(text):
        return "a folder"
    if os.path.isabs(text) and os.path.isdir(os.path.dirname(text)) and os.path.dirname(text) != os.sep:
        return os.path.basename(text)
    return text


def _of_file(path: Path) -> str:
    try:
        if (status := path.stat()).st_size > LARGEST_FILE:
            return f"{status.st_size} {int(status.st_mtime)}"
        crc = 0
        with path.open("rb") as file:
            while block := file.read(2**20):
                crc = zlib.crc32(block, crc)
        return f"{crc:08x}"
    except OSError:
        return "unreadable"
