"""Telling runs their replies on threads, so that the loop goes on feeding the workers, and hands out the fits.

A fit goes to a worker that is idle. If there is none it goes to whichever is free first, a worker or the coordinator's
own core, since a worker may be minutes into a point. Short fits are quicker done than sent, so they leave only while
another run has that core.
"""

import pickle
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from distmc.batches.fitting import PROTOCOL, Fitted, Map, copied
from distmc.threads import one_thread

MOST_LOSSES = 2  # Of one fit. After them the coordinator does it itself.


class Abandoned(BaseException):
    """Ends a thought whose run has been stopped."""


@dataclass(eq=False)
class Fit:
    function: Callable[..., Any]
    row: tuple[Any, ...]
    result: Any = None
    is_done: bool = False
    is_waiting: bool = True  # For someone to take it.
    may_stay: bool = False  # Whether the coordinator may take it, once no idle worker has.
    is_here: bool = False  # Whether the coordinator has taken it.
    n_losses: int = 0

    def pickled(self) -> bytes:
        return pickle.dumps((self.function, self.row), PROTOCOL)


class Thoughts:
    """The thoughts under way. All that their threads and the loop share is guarded by `changed`."""

    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.going: list[Thought] = []
        self.has_news = False  # A thought has ended, or has new fits.
        self.is_core_taken = False  # By a fit. The GIL would let no second one gain much.

    def start(self, run: int, work: Callable[[Map], None], has_long_fits: bool) -> "Thought":
        thought = Thought(self, run, has_long_fits)
        with self.changed:
            self.going.append(thought)
        threading.Thread(target=thought.think, args=(work,), name="distmc-thought", daemon=True).start()
        return thought

    def wait(self, seconds: float) -> bool:
        """Wait for news, this long at most. Returns False if only a worker could bring any."""
        with self.changed:
            self.changed.wait_for(lambda: self.has_news or not self._is_working(), seconds)
            has_news, self.has_news = self.has_news, False
            return has_news or self._is_working()

    def _is_working(self) -> bool:
        return any(not thought.is_blocked() for thought in self.going)

    def hand_out(self, n_idle: int) -> tuple[list[tuple[int, Fit]], bool]:
        """Fits for so many idle workers, each with its run; and whether others are left that a worker could do."""
        with self.changed:
            sharing = [each for each in self.going if each.shares_fits]
            waiting = [(each.run, fit) for each in sharing for fit in each.fits if fit.is_waiting]
            offered = [(run, fit) for run, fit in waiting if fit.n_losses < MOST_LOSSES]
            for _, fit in offered[:n_idle]:
                fit.is_waiting = False
            if not all(fit.may_stay for _, fit in waiting):
                for _, fit in waiting:
                    fit.may_stay = True
                self.changed.notify_all()
            return offered[:n_idle], len(offered) > n_idle

    def settle(self, fit: Fit, pickled: bytes | None) -> None:
        """Take a worker's result. With none, the fit waits for another taker."""
        with self.changed:
            if fit.is_done:
                return
            if pickled is None:
                fit.n_losses += 1
                fit.is_waiting = not fit.is_here
            else:
                fit.result, fit.is_done, fit.is_waiting = pickle.loads(pickled), True, False
            self.changed.notify_all()


class Thought:
    """One reply being told."""

    def __init__(self, thoughts: Thoughts, run: int, has_long_fits: bool) -> None:
        self.thoughts, self.run, self.has_long_fits = thoughts, run, has_long_fits
        self.fits: list[Fit] = []  # Those that it waits for.
        self.is_fitting = False  # On the coordinator's core.
        self.is_abandoned = False
        self.ended = threading.Event()
        self.error: BaseException | None = None

    @property
    def shares_fits(self) -> bool:
        return self.has_long_fits or (self.thoughts.is_core_taken and not self.is_fitting)

    def think(self, work: Callable[[Map], None]) -> None:
        try:
            with one_thread():
                work(self.map)
        except BaseException as error:
            self.error = error
        with self.thoughts.changed:
            if not self.is_abandoned:
                self.thoughts.going.remove(self)
            self.ended.set()
            self.thoughts.has_news = True
            self.thoughts.changed.notify_all()

    def map(self, function: Callable[..., Fitted], rows: Sequence[tuple[Any, ...]], /) -> list[Fitted]:
        thoughts, fits = self.thoughts, [Fit(function, row, may_stay=not self.has_long_fits) for row in rows]
        with thoughts.changed:
            self.fits = fits
            thoughts.has_news = True
            thoughts.changed.notify_all()
        while (fit := self._take()) is not None:
            try:
                result = copied(function(*copied(fit.row)))
                fit.result, fit.is_done = result, True
            finally:
                with thoughts.changed:
                    self.is_fitting = thoughts.is_core_taken = False
                    thoughts.changed.notify_all()
        return [fit.result for fit in fits]

    def _take(self) -> Fit | None:
        """Wait for a fit to do here, or until all are done."""
        thoughts = self.thoughts
        with thoughts.changed:
            thoughts.changed.notify_all()
            thoughts.changed.wait_for(lambda: self.is_abandoned or not self.is_blocked())
            if self.is_abandoned:
                raise Abandoned
            if (fit := self._next_here()) is None:
                self.fits = []
                return None
            fit.is_waiting, fit.is_here = False, True
            self.is_fitting = thoughts.is_core_taken = True
            return fit

    def _next_here(self) -> Fit | None:
        if self.thoughts.is_core_taken:
            return None
        return next((fit for fit in self.fits if fit.is_waiting and fit.may_stay), None)

    def wait(self, seconds: float) -> None:
        """Until it has ended or has fits to hand out, and this long at most."""
        with self.thoughts.changed:
            self.thoughts.changed.wait_for(lambda: self.ended.is_set() or self.fits, seconds)

    def is_blocked(self) -> bool:
        """Whether it can do nothing until a fit comes back, or the coordinator's core is free."""
        return not (self.is_fitting or all(fit.is_done for fit in self.fits) or self._next_here())

    def abandon(self) -> None:
        """Let it end at its next fit. The state that it was changing must not be used again."""
        with self.thoughts.changed:
            if not self.ended.is_set():
                self.is_abandoned = True
                self.thoughts.going.remove(self)
                self.thoughts.changed.notify_all()
