"""The fits that are on workers. One that is lost or late is done again by whoever is free."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from distmc.runtime.executor import Executor
from distmc.runtime.tasks import FitTask, Lost, Outcome
from distmc.runtime.thinking import Fit, Thoughts

LATE_TIMES = 4  # The longest fit so far.


class Flight(NamedTuple):
    run: int
    fit: Fit
    sent: float
    is_given_up: bool = False  # Then others may do it too, and the first result counts.


class FitFlights:
    def __init__(self, executor: Executor, thoughts: Thoughts, clock: Callable[[], float]) -> None:
        self.executor, self.thoughts, self.clock = executor, thoughts, clock
        self.flying: dict[int, Flight] = {}  # By ticket.
        self.are_waiting = False  # Whether the next worker that is free should get a fit.
        self.longest = 0.0

    def send(self, tickets: Iterator[int], n_idle: int) -> None:
        fits, self.are_waiting = self.thoughts.hand_out(n_idle)
        for run, fit in fits:
            ticket = next(tickets)
            self.flying[ticket] = Flight(run, fit, self.clock())
            self.executor.submit(ticket, FitTask(run, fit.pickled()))

    def land(self, ticket: int, outcome: Outcome | Lost) -> None:
        flight = self.flying.pop(ticket)
        if isinstance(outcome, Outcome):
            self.longest = max(self.longest, outcome.seconds)
        self.thoughts.settle(flight.fit, outcome.fitted if isinstance(outcome, Outcome) else None)

    def rescue(self, least_patience: float) -> None:
        """Offer late fits again, and end the copies of those that have since been done."""
        sent_before = self.clock() - max(least_patience, LATE_TIMES * self.longest)
        for ticket, flight in list(self.flying.items()):
            if flight.sent > sent_before:
                continue
            if not flight.is_given_up:
                self._give_up(ticket)
            elif flight.fit.is_done:
                self.executor.cancel(ticket)
                del self.flying[ticket]

    def recall(self, run: int) -> None:
        """Leave a run's fits to the coordinator, which has stopped listening to the workers."""
        self.thoughts.hand_out(0)
        for ticket in [ticket for ticket, flight in self.flying.items() if flight.run == run]:
            self._give_up(ticket)

    def _give_up(self, ticket: int) -> None:
        self.flying[ticket] = self.flying[ticket]._replace(is_given_up=True)
        self.thoughts.settle(self.flying[ticket].fit, None)
