"""The progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from distmc.options import Progress, ProgressOption

DELAY = 2.0  # Seconds before a run counts as long.


class _Bar:
    def __init__(self) -> None:
        self.bar: Any = None

    def __call__(self, progress: Progress) -> None:
        if progress.elapsed < DELAY:
            return
        from tqdm import tqdm

        if self.bar is None:
            self.bar = tqdm(total=1.0, bar_format="{percentage:3.0f}%|{bar}| {desc}", leave=False, dynamic_ncols=True)
        fraction = progress.fraction
        left = tqdm.format_interval(progress.elapsed * (1 - fraction) / fraction) if fraction else "?"
        self.bar.n = fraction
        news = f"{progress.estimate:.7g} ± {progress.error:.2g}"
        news = "{:,} of {:,} cases".format(*progress.cases) if progress.cases else news
        self.bar.set_description_str(f"{news}, {tqdm.format_sizeof(progress.n_evals)} evals, {left} left")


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
