"""A time limit on a call of the user's function."""

import faulthandler
import math
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from distmc.errors import RunError

GRACE = 2.0  # Seconds for the call to give way, before its process is ended.


class TimedOut(RunError):
    """A call outran its time limit."""


class _Rang(BaseException):
    """No `except Exception` in the user's code catches it."""


def can_ring() -> bool:
    return hasattr(signal, "SIGALRM") and threading.current_thread() is threading.main_thread()


def _ring(*_: object) -> None:
    raise _Rang


class _Limit(NamedTuple):
    seconds: float
    may_exit: bool

    def start(self) -> None:
        if self.may_exit:  # Its watchdog needs no GIL.
            faulthandler.dump_traceback_later(self.seconds + GRACE, exit=True, file=sys.__stderr__ or 2)
        if can_ring():
            signal.setitimer(signal.ITIMER_REAL, self.seconds)

    def stop(self) -> None:
        if self.may_exit:
            faulthandler.cancel_dump_traceback_later()
        if can_ring():
            signal.setitimer(signal.ITIMER_REAL, 0)


_limit = ContextVar[_Limit | None]("limit", default=None)


@contextmanager
def alarm(seconds: float, may_exit: bool) -> Iterator[None]:
    """A signal interrupts Python code and waits, but not compiled code. With `may_exit`, that ends the process."""
    limit = _Limit(seconds, may_exit)
    try:
        with ExitStack() as stack:
            if can_ring():
                stack.callback(signal.signal, signal.SIGALRM, signal.signal(signal.SIGALRM, _ring) or signal.SIG_DFL)
            stack.callback(_limit.reset, _limit.set(limit))
            stack.callback(limit.stop)
            limit.start()
            yield
    except _Rang as rang:
        raise TimedOut(f"a call did not end within its timeout of {seconds:.3g} s") from rang


def time_limit() -> float:
    """The seconds that the present call may take."""
    limit = _limit.get()
    return math.inf if limit is None else limit.seconds


@contextmanager
def excused() -> Iterator[None]:
    """For a wait that is not the point's fault. After it, the call has its whole time limit again."""
    limit = _limit.get()
    if limit is not None:
        limit.stop()
    yield
    if limit is not None:
        limit.start()
