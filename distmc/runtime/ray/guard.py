"""Keeping a Ray that distmc starts on loopback, behind a token, and from calling out.

Ray has no public switch for some of this. Where a later Ray lacks a private one that matters, none is started.
"""

import importlib
import os
import secrets
import site
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from distmc.errors import RunError

REAL_HOME = "DISTMC_REAL_HOME"
HOMES = ("HOME", "USERPROFILE")  # Windows reads the second.
# A head asks cloud metadata addresses for its provider, unless its home holds this file.
BOOTSTRAP = "ray_bootstrap_config.yaml"


@contextmanager
def environment(changes: Mapping[str, str | None]) -> Iterator[None]:
    """Set these variables for a while. None removes one."""

    def apply(values: Mapping[str, str | None]) -> None:
        for name, value in values.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    before = {name: os.environ.get(name) for name in changes}
    apply(changes)
    try:
        yield
    finally:
        apply(before)


def set_up(stack: ExitStack, home: str) -> dict[str, str]:
    """Guard this process until `stack` closes. Returns the variables that Ray's processes must start with."""
    import ray

    constants = _private("ray._private.ray_constants")
    if not hasattr(constants, "ENABLE_RAY_CLUSTER"):
        raise _refusal(ray.__version__, "keep it on loopback")
    reporters = Path(str(ray.__file__)).parent.glob("dashboard/modules/*/*usage*.py")
    if not any(BOOTSTRAP.encode() in source.read_bytes() for source in reporters):
        raise _refusal(ray.__version__, "keep it from calling cloud metadata addresses")
    Path(home, BOOTSTRAP).write_text("{}\n")

    # Ray read these two switches when it was imported, which the caller may have done.
    for name in ("ENABLE_RAY_CLUSTER", "RAY_ENABLE_UV_RUN_RUNTIME_ENV"):
        if hasattr(constants, name):
            stack.callback(setattr, constants, name, getattr(constants, name))
            setattr(constants, name, False)

    stack.callback(_forget_token)
    stack.enter_context(environment({"RAY_AUTH_TOKEN": secrets.token_hex(32)}))
    _forget_token()
    return {
        **dict.fromkeys(HOMES, home),
        REAL_HOME: os.path.expanduser("~"),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9",
    }


def _private(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        return None


def _forget_token() -> None:
    """Make Ray read its token again. If it cannot be made to, only the first Ray of a process starts."""
    with suppress(AttributeError):
        _private("ray._raylet").AuthenticationTokenLoader.instance().reset_cache()


def _refusal(version: str, aim: str) -> RunError:
    return RunError(
        f"distmc will not start Ray {version}, since it cannot {aim}. Install Ray 2.61 or a newer distmc, start Ray "
        "yourself with ray.init(), or pass workers=None"
    )
