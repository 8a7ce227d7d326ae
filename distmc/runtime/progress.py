"""The progress bar."""

import math
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from distmc.options import Progress, ProgressOption

DELAY = 2.0  # Seconds before a run counts as long.
LAST_STAGES = ("sampling", "proving", "")  # Nothing follows them, so their pace says when the run will end.
WATCHED, STEADY = 4.0, 0.25  # Forecasts must agree for so many seconds at least, within this share of the time left.


class TimeLeft:
    """Extrapolates the pace of a run's last stage, and answers only once that has given the same end for a while."""

    def __init__(self) -> None:
        self.first: Progress | None = None  # Of this stage.
        self.ends: deque[tuple[float, float]] = deque()  # Each forecast's time, and the end that it foresaw.

    def __call__(self, now: Progress) -> float | None:
        """In seconds, or None."""
        if self.first is None or self.first.stage != now.stage:
            self.first = now
            self.ends.clear()
        seconds, gained = now.elapsed - self.first.elapsed, now.fraction - self.first.fraction
        if now.stage not in LAST_STAGES:
            return None
        left = seconds * (1 - now.fraction) / gained if gained > 0 else math.inf
        self.ends.append((now.elapsed, now.elapsed + left))
        # Over the second half of the stage so far, since an estimate may be renewed only as the points double.
        while self.ends[0][0] < now.elapsed - seconds / 2:
            self.ends.popleft()
        ends = [end for _, end in self.ends]
        is_steady = max(ends) < min(ends) + STEADY * max(left, WATCHED)
        return left if is_steady and len(ends) > 2 and seconds / 2 >= WATCHED else None


def describe(progress: Progress) -> str:
    if progress.cases:
        news = "{:,} of {:,} cases".format(*progress.cases)
    elif math.isfinite(progress.error):
        news = f"{progress.stage}: {progress.estimate:.7g} ± {progress.error:.2g}"
    else:
        news = progress.stage
    return f"{news}, {progress.n_evals:,} evaluations"


class _Bar:
    """A line of text. It gains the bar itself, and the time left, when those can be trusted."""

    def __init__(self) -> None:
        self.bar: Any = None
        self.time_left = TimeLeft()

    def __call__(self, progress: Progress) -> None:
        left = self.time_left(progress)
        if progress.elapsed < DELAY:
            return
        from tqdm import tqdm

        if self.bar is None:
            self.bar = tqdm(total=1.0, bar_format="{desc}", leave=False, dynamic_ncols=True)
        self.bar.n = progress.fraction
        self.bar.bar_format = "{desc}" if left is None else "{desc} |{bar}| {percentage:3.0f}%"
        times = "" if left is None else f", {tqdm.format_interval(left)} left"
        self.bar.set_description_str(describe(progress) + times)


@contextmanager
def reporter(option: ProgressOption) -> Iterator[Callable[[Progress], object]]:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if callable(option):
        yield option
    elif option or (option is None and watched):
        show = _Bar()
        try:
            yield show
        finally:
            if show.bar is not None:
                show.bar.close()
    else:
        yield lambda progress: None
