"""A time limit on a call of the user's function."""

import faulthandler
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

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


@contextmanager
def alarm(seconds: float, may_exit: bool) -> Iterator[None]:
    """A signal interrupts Python code and waits, but not compiled code. With `may_exit`, that ends the process."""
    try:
        with ExitStack() as stack:
            if may_exit:  # Its watchdog needs no GIL.
                faulthandler.dump_traceback_later(seconds + GRACE, exit=True, file=sys.__stderr__ or 2)
                stack.callback(faulthandler.cancel_dump_traceback_later)
            if can_ring():
                stack.callback(signal.signal, signal.SIGALRM, signal.signal(signal.SIGALRM, _ring) or signal.SIG_DFL)
                stack.callback(signal.setitimer, signal.ITIMER_REAL, 0)
                signal.setitimer(signal.ITIMER_REAL, seconds)
            yield
    except _Rang as rang:
        raise TimedOut(f"a call did not end within its timeout of {seconds:.3g} s") from rang
