"""Ctrl-C and SIGTERM, held back while the run's state is half changed."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


class _Gate(threading.local):
    is_open = False
    held: BaseException | None = None


_gate = _Gate()


def _handle(number: int, frame: FrameType | None) -> None:
    error = KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)
    if _gate.is_open:
        _gate.is_open = False
        raise error
    _gate.held = error


def _raise_held() -> None:
    error, _gate.held = _gate.held, None
    if error is not None:
        raise error


@contextmanager
def holding_signals() -> Iterator[None]:
    """Turn the signals into KeyboardInterrupt and SystemExit, raised only inside `interruptible`, or at the end."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    was_open, _gate.is_open = _gate.is_open, False
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    before = {number: handler for number, handler in before.items() if handler not in (None, signal.SIG_IGN)}
    for number in before:
        signal.signal(number, _handle)
    try:
        yield
        _raise_held()
    finally:
        _gate.is_open, _gate.held = was_open, None
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def interruptible() -> Iterator[None]:
    _gate.is_open = True
    try:
        _raise_held()
        yield
    finally:
        _gate.is_open = False
