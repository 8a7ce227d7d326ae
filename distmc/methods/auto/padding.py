"""Training points, dealt out behind the builders' short steps so that no worker waits for the slowest call of one."""

from dataclasses import dataclass

from distmc.batches.plan import PORTION, Plan
from distmc.methods.auto.workshop import Workshop
from distmc.stored import Stored


@dataclass
class Padding(Stored):
    flying: int = 0  # Points released and not yet told.
    covered: int = 0  # What the builders had asked for at the last release.

    def behind(self, plan: Plan, workshop: Workshop) -> None:
        plenty = sum(batch.size for batch in plan.agenda.deferred) > 4 * PORTION
        portion = max(PORTION * (1 + plenty), plan.min_round)
        if not workshop.building:
            self.flying += plan.release()
        elif not self.flying or (workshop.spent != self.covered and self.flying <= portion):
            self.flying, self.covered = self.flying + plan.release(portion), workshop.spent

    def told(self, n: int) -> None:
        self.flying = max(self.flying - n, 0)
