"""Sending the user's functions to workers, and its exceptions back.

Each part is given the `cloudpickle` to use, since Ray has a copy of its own.
"""

import io
import pickle
import threading
import traceback
from collections.abc import Sequence
from typing import Any

from distmc.errors import InputError, RunError
from distmc.problem.integrand import Problem
from distmc.runtime import modules
from distmc.runtime.tasks import Outcome

MOST_RUNS = 256  # Of a sweep, whose problems a worker keeps.
_registry_lock = threading.Lock()  # cloudpickle has one list of the modules that go by value, for all threads.


class Packer:
    """Pickles the objects that several problems share once, and each problem with references to those."""

    def __init__(self, common: Sequence[Any], cloudpickle: Any) -> None:
        self.own, self.cloudpickle = modules.own_modules(), cloudpickle
        self.common, self.places = list(common), dict[int, int]()
        try:
            self.code = self.dumps(self.common)
        except Exception as error:
            raise self.refusal(self.common, error) from error
        self.places = {id(part): place for place, part in enumerate(self.common)}

    def pack(self, problem: Problem) -> bytes:
        try:
            return self.dumps(problem)
        except Exception as error:
            raise self.refusal([problem], error) from error

    def dumps(self, value: Any) -> bytes:
        with _registry_lock:
            return self.with_own_modules(value)

    def with_own_modules(self, value: Any) -> bytes:
        cloudpickle = self.cloudpickle
        # By value, a module's globals arrive as they are now, and not as its file would set them.
        added = [m for m in self.own if m.__name__ not in {"__main__", *cloudpickle.list_registry_pickle_by_value()}]
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        try:
            return self.pickled(value)
        except Exception:
            pass  # A global such as a loaded library cannot travel, but an import on the worker makes its own.
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)
        return self.pickled(value)

    def pickled(self, value: Any) -> bytes:
        if not (places := self.places):
            return self.cloudpickle.dumps(value)

        class Referring(self.cloudpickle.CloudPickler):  # type: ignore[name-defined]
            def persistent_id(self, part: Any) -> int | None:
                return places.get(id(part))

        Referring(sink := io.BytesIO()).dump(value)
        return sink.getvalue()

    def refusal(self, parts: list[Any], error: Exception) -> InputError:
        name = parts[0].name if isinstance(parts[0], Problem) else "the function"
        parts = [each for part in parts for each in ((part.f, *part.args) if isinstance(part, Problem) else [part])]
        culprits = set().union(*map(self.culprits, parts))
        held = f" It holds {', '.join(sorted(culprits))}." if culprits else ""
        return InputError(
            f"{name} cannot be sent to the workers: {error}.{held} Build it on each worker with distmc.Factory, or "
            "run with workers=None"
        )

    def culprits(self, value: object) -> set[str]:
        """The parts of a value that cannot be pickled, in words, if they can be found."""
        return set()


class Unpacker:
    """Loads what one `Packer` made. Its classes stay apart from those that others have sent to this process."""

    def __init__(self, common: bytes, cloudpickle: Any) -> None:
        self.cloudpickle = cloudpickle
        self.classes: dict[str, type] = {}
        self.common: list[Any] = []
        self.common = self.load(common)

    def load(self, code: bytes) -> Any:
        common = self.common

        class Resolving(pickle.Unpickler):
            def persistent_load(self, place: int) -> Any:
                return common[place]

        # cloudpickle loads a class that it has met before into the earlier copy, and so overwrites its attributes.
        met = getattr(getattr(self.cloudpickle, "cloudpickle", None), "_DYNAMIC_CLASS_TRACKER_BY_ID", {})
        others = dict(met)
        met.clear()
        met.update(self.classes)
        try:
            return Resolving(io.BytesIO(code)).load()
        finally:
            self.classes = dict(met)
            met.clear()
            met.update(others)


def used(kept: dict[Any, Any], key: Any, most: int = MOST_RUNS) -> Any:
    """The value of a key in what a worker keeps. It becomes the last, and the first goes if there are too many."""
    kept[key] = kept.pop(key)
    if len(kept) > most:
        del kept[next(iter(kept))]
    return kept[key]


class PackedError(Exception):
    """An exception as bytes and text, which crosses processes that lack the user's code."""


def pack_error(error: BaseException, cloudpickle: Any) -> PackedError:
    if isinstance(error, PackedError):
        return error
    try:
        payload = cloudpickle.dumps(error)
    except Exception:
        payload = b""
    return PackedError(payload, "".join(traceback.format_exception(error)))


def pack_errors(outcome: Outcome, cloudpickle: Any) -> Outcome:
    answers = [pack_error(each, cloudpickle) if isinstance(each, BaseException) else each for each in outcome.answers]
    return outcome._replace(answers=answers)


def failed_load(error: Exception, cloudpickle: Any) -> Outcome:
    """What a worker sends back when it cannot unpack the user's code."""
    error.add_note("this happened while a worker loaded the function: are its imports installed there?")
    return Outcome([pack_error(error, cloudpickle)], [[]], 0.0)


def unpack_error(packed: BaseException) -> BaseException:
    payload, text = packed.args
    try:
        error = pickle.loads(payload)
    except Exception:
        return RunError(f"a worker raised an exception that cannot be sent back:\n{text}")
    error.__cause__ = RunError(f"the traceback on the worker was:\n\n{text}")
    return error
