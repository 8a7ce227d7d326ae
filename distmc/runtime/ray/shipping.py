"""Sending the user's function to workers, and its exceptions back."""

import io
import pickle
import traceback

from ray import cloudpickle
from ray.util import inspect_serializability

from distmc.errors import InputError, RunError
from distmc.problem.integrand import Problem
from distmc.runtime.ray import modules


def pack(problem: Problem) -> tuple[modules.Sources, bytes]:
    own = modules.own_modules()
    sources = modules.gather(own)
    # By value, a module's globals arrive as they are now, and not as its file would set them.
    added = [m for m in own if m.__name__ not in {"__main__", *cloudpickle.list_registry_pickle_by_value()}]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        return sources, cloudpickle.dumps(problem)
    except Exception:
        pass  # A global such as a loaded library cannot travel, but an import on the worker makes its own.
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)
    try:
        return sources, cloudpickle.dumps(problem)
    except Exception as error:
        culprits = set().union(*(_culprits(part) for part in (problem.f, *problem.args)))
        held = f" It holds {', '.join(sorted(culprits))}." if culprits else ""
        raise InputError(
            f"{problem.name} cannot be sent to the workers: {error}.{held} Build it on each worker with "
            "distmc.Factory, or run with workers=None"
        ) from error


def _culprits(value: object) -> set[str]:
    failures = inspect_serializability(value, print_file=io.StringIO())[1]
    return {f"{failure.path[-1]!r} ({type(failure.obj).__name__})" for failure in failures}


def unpack(packed: tuple[modules.Sources, bytes]) -> Problem:
    sources, code = packed
    modules.install(sources)
    return pickle.loads(code)


class PackedError(Exception):
    """An exception as bytes and text, which crosses processes that lack the user's code."""


def pack_error(error: BaseException) -> PackedError:
    if isinstance(error, PackedError):
        return error
    try:
        payload = cloudpickle.dumps(error)
    except Exception:
        payload = b""
    return PackedError(payload, "".join(traceback.format_exception(error)))


def unpack_error(packed: BaseException) -> BaseException:
    payload, text = packed.args
    try:
        error = pickle.loads(payload)
    except Exception:
        return RunError(f"a worker raised an exception that cannot be sent back:\n{text}")
    error.__cause__ = RunError(f"the traceback on Ray was:\n\n{text}")
    return error
