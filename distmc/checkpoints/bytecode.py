"""What a function's compiled code does, read without running it.

Bytecode is what really runs, even if its file has been edited since, and it exists where there is no file. It has no
comments and no layout. It differs between minor versions of Python.
"""

import dis
import inspect
import zlib
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType, FunctionType, MethodType
from typing import Any, NamedTuple

# These depend on the layout, or on what else was compiled with the function.
IGNORED = {"NOP", "EXTENDED_ARG", "RESUME", "PUSH_NULL", "PRECALL", "NOT_TAKEN", "COPY_FREE_VARS", "MAKE_CELL"}
SCOPES = {"FAST": "local", "DEREF": "cell", "GLOBAL": "global", "NAME": "global"}
MUTATORS = {"append", "appendleft", "extend", "insert", "add", "update", "setdefault", "pop", "popleft", "clear"}
CLASS_NOTES = ("__doc__", "__qualname__", "__firstlineno__")  # A class body stores these constants.
WHOLE = object()  # In place of a key: all of a container.


class Step(NamedTuple):
    """An instruction, in terms that the versions of Python share as far as they can."""

    kind: str  # load, store, attribute, constant, label, or the instruction's own name.
    value: Any = None
    scope: str = ""  # Of a variable: local, cell or global.
    start: Any = None  # The line and column at which its expression begins.

    @property
    def meaning(self) -> tuple[str, Any]:
        return self.kind, self.value


class Write(NamedTuple):
    """The code sets `key` of the object at `path`: a variable and its attributes. With no key, the variable itself."""

    scope: str
    path: tuple[str, ...]
    key: Any = None


class Uses(NamedTuple):
    """Of a function, and of the code within it."""

    globals: frozenset[str]
    attributes: frozenset[str]
    imports: frozenset[str]  # A relative one has its dots.
    writes: tuple[Write, ...]


def checksum(content: str | bytes | memoryview) -> str:
    return f"{zlib.crc32(content.encode(errors='backslashreplace') if isinstance(content, str) else content):08x}"


@lru_cache(maxsize=4096)
def _steps(code: CodeType) -> tuple[Step, ...]:
    instructions = list(dis.get_instructions(code))
    jumps = {*dis.hasjrel, *dis.hasjabs}
    targets = sorted({each.argval for each in instructions if each.opcode in jumps})
    steps = []
    for each in instructions:
        if each.offset in targets:
            steps.append(Step("label", targets.index(each.offset)))
        name, value, words = each.opname, each.argval, each.opname.split("_")
        start = each.positions and (each.positions.lineno, each.positions.col_offset)
        if name in IGNORED:
            continue
        if each.opcode in jumps:
            steps.append(Step(name, targets.index(value)))
        elif words[0] in ("LOAD", "STORE") and words[1] in SCOPES:  # One instruction may stand for two.
            kinds = [word.lower() for word in words if word in ("LOAD", "STORE")]
            variables = value if isinstance(value, tuple) else (value,)
            steps += [Step(*pair, SCOPES[words[1]], start) for pair in zip(kinds, variables, strict=False)]
        elif name in ("LOAD_ATTR", "LOAD_METHOD"):
            steps.append(Step("attribute", value, start=start))
        elif name in ("LOAD_CONST", "LOAD_SMALL_INT"):
            steps.append(Step("constant", value))
        else:
            steps.append(Step(name, code.co_consts[each.arg or 0] if each.opcode in dis.hasconst else value, "", start))
    return tuple(steps)


def _parameters(code: CodeType) -> list[str]:
    """Those that can be given by position, as a call would pass them on."""
    names = list(code.co_varnames[: code.co_argcount])
    n_named = code.co_argcount + code.co_kwonlyargcount
    has_rest = bool(code.co_flags & inspect.CO_VARARGS)
    if has_rest:
        names.append(f"*{code.co_varnames[n_named]}")
    if code.co_flags & inspect.CO_VARKEYWORDS:
        names.append(f"**{code.co_varnames[n_named + has_rest]}")
    return names


@lru_cache(maxsize=4096)
def digest(code: CodeType) -> str:
    """It does not change with comments, docstrings, layout, or the name of the function or its file."""

    def shown(value: Any) -> str:
        if isinstance(value, CodeType):
            return digest(value)
        return str(sorted(map(repr, value))) if isinstance(value, frozenset) else repr(value)

    steps = _steps(code)
    unsaid = {k for k, step in enumerate(steps[1:]) if step.kind == "store" and step.value in CLASS_NOTES}
    lines = [f"{step.kind} {shown(step.value)}" for k, step in enumerate(steps) if k not in unsaid]
    return checksum("\n".join([*_parameters(code), *lines]))


@lru_cache(maxsize=4096)
def uses(code: CodeType) -> Uses:
    steps = _steps(code)
    inner = [uses(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    variables = {step.value for step in steps if step.kind == "load" and step.scope == "global"}
    attributes = {step.value for step in steps if step.kind in ("attribute", "IMPORT_FROM", "LOAD_SUPER_ATTR")}
    imports = set()
    for k, step in enumerate(steps):
        if step.kind == "IMPORT_NAME":
            module = "." * steps[k - 2].value + step.value
            imports |= {module, *(module + "." * bool(step.value) + name for name in steps[k - 1].value or ())}
    return Uses(
        frozenset(variables.union(*(each.globals for each in inner))),
        frozenset(attributes.union(*(each.attributes for each in inner))),
        frozenset(imports.union(*(each.imports for each in inner))),
        (*_writes(steps), *(write for each in inner for write in each.writes if write.scope != "local")),
    )


def _writes(steps: tuple[Step, ...]) -> Iterator[Write]:
    """An assignment to an item or an attribute begins at the same column as the variable that leads to it."""
    assigned = {step.start: step for step in steps if step.kind in ("STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE")}
    for k, step in enumerate(steps):
        if step.kind == "store":
            yield Write(step.scope, (step.value,))
        if step.kind != "load":
            continue
        end = k + 1
        while steps[end].kind == "attribute":
            end += 1
        path = tuple(each.value for each in steps[k:end])
        if len(path) > 1 and path[-1] in MUTATORS:
            yield Write(step.scope, path[:-1], WHOLE)
        elif (store := assigned.get(step.start)) is None:
            continue
        elif store.kind == "STORE_ATTR":
            yield Write(step.scope, path, store.value)
        else:
            has_name = steps[end].kind == "constant" and isinstance(steps[end].value, str)
            yield Write(step.scope, path, steps[end].value if has_name else WHOLE)


def _compiled(expression: str, parameters: tuple[str, ...]) -> list[tuple[str, Any]]:
    """The steps that this Python takes for an expression."""
    outer = compile(f"lambda {', '.join(parameters)}: {expression}", "", "eval")
    code = next(constant for constant in outer.co_consts if isinstance(constant, CodeType))
    return [step.meaning for step in _steps(code)[:-1]]


def wrapped(f: FunctionType | MethodType) -> tuple[str, ...] | None:
    """If all that f can return is another function's answer to its own arguments, the path to that function.

    Such a wrapper may count, log, wait or raise, but it has no say in a value. The path is a variable's name, and
    those of attributes. A parameter with a default is f's own setting, and no argument to pass on.
    """
    code, parameters = f.__code__, _parameters(f.__code__)
    n_required = code.co_argcount - len(f.__defaults__ or ())
    return _wrapped(code, (*parameters[isinstance(f, MethodType) : n_required], *parameters[code.co_argcount :]))


@lru_cache(maxsize=4096)
def _wrapped(code: CodeType, parameters: tuple[str, ...]) -> tuple[str, ...] | None:
    steps = _steps(code)
    if any(write.path[0] in [name.strip("*") for name in parameters] for write in _writes(steps)):
        return None
    if not all(name.strip("*").isidentifier() for name in parameters):
        return None
    call, crash = _compiled(f"callee_({', '.join(parameters)})", parameters)[1:], _compiled("1 / 0", ())
    meanings = [step.meaning for step in steps]

    def callees(end: int, may_be_variable: bool = True) -> set[tuple[str, ...] | None]:
        """Whose answer the steps before `end` leave. None stands for any other value."""
        last = steps[end - 1]
        if last.kind == "label":  # Several ways meet here.
            found = set() if _never_goes_on(steps[end - 2]) else callees(end - 1, may_be_variable)
            for k, step in enumerate(steps):
                if "JUMP" in step.kind and step.value == last.value and not _follows_side_effect(code, steps, k):
                    found |= callees(k, may_be_variable) if step.kind == "JUMP_FORWARD" else {None}
            return found
        if meanings[:end][-len(crash) :] == crash:
            return set()
        if meanings[:end][-len(call) :] == call:
            first = stop = end - len(call)
            while steps[first - 1].kind == "attribute":
                first -= 1
            return {tuple(step.value for step in steps[first - 1 : stop]) if steps[first - 1].kind == "load" else None}
        if may_be_variable and last.kind == "load" and last.scope == "local":  # As in y = f(x); ...; return y.
            loads = [k for k, step in enumerate(steps) if step.meaning == last.meaning]
            stores = [k for k, step in enumerate(steps) if step.meaning == ("store", last.value)]
            if stores and all(steps[k + 1].kind == "RETURN_VALUE" for k in loads):
                return set().union(*(callees(k, False) for k in stores))
        return {None}

    found: set[tuple[str, ...] | None] = set()
    for k, step in enumerate(steps):
        if step.kind.startswith("RETURN"):
            found |= callees(k) if step.kind == "RETURN_VALUE" else {None}
    path = found.pop() if len(found) == 1 else None
    assigned = {write.path if write.key is None else (*write.path, write.key) for write in _writes(steps)}
    if path is None or any(path[:n] in assigned for n in range(1, len(path) + 1)):  # It builds that function itself.
        return None
    return path


def _never_goes_on(step: Step) -> bool:
    return step.kind.startswith(("JUMP_FORWARD", "JUMP_BACKWARD", "RETURN", "RAISE", "RERAISE"))


def _follows_side_effect(code: CodeType, steps: tuple[Step, ...], k: int) -> bool:
    """Whether a jump is the `or` in `lambda x: print(x) or f(x)`, which is a lambda's only way to take two steps."""
    before = next(step for step in reversed(steps[:k]) if step.kind not in ("COPY", "TO_BOOL"))
    return code.co_name == "<lambda>" and "IF_TRUE" in steps[k].kind and before.kind.startswith("CALL")
