"""Pictures of weighted samples."""

from typing import Any

import numpy as np

from distmc.statistics.weights import effective_size
from distmc.stored import Array

SHOWN = 0.001, 0.999  # Quantiles.
CONTOURS = 0.68, 0.95  # The shares of the mass within them.


def cells(figure: Any, count: int, columns: int) -> list[Any]:
    """Places for so many panels. The last takes the rest of its row."""
    grid = figure.add_gridspec(-(-count // columns), columns)
    return [grid[k // columns, k % columns : k % columns + 1 if k < count - 1 else None] for k in range(count)]


def marginals(panel: Any, variables: dict[str, Array], w: Array) -> None:
    places = cells(panel, len(variables), 1 if len(variables) < 4 else 2)
    for (name, x), cell in zip(variables.items(), places, strict=True):
        _histogram(ax := panel.add_subplot(cell), x, w)
        ax.set_xlabel(name)
        ax.locator_params(axis="x", nbins=3)


def corner(panel: Any, variables: dict[str, Array], w: Array) -> None:
    """Each variable's marginal with its median and 68% interval, and below those each pair's."""
    grid = panel.subplots(len(variables), len(variables), sharex="col", squeeze=False)
    for i, (name, y) in enumerate(variables.items()):
        for j, x in enumerate(variables.values()):
            if j > i:
                grid[i, j].remove()
            elif j < i:
                _contours(grid[i, j], x, y, w)
                grid[i, j].tick_params(labelleft=not j)
                grid[i, j].locator_params(axis="y", nbins=4)
        _histogram(grid[i, i], y, w)
        low, middle, high = _quantiles(y, w, (0.16, 0.5, 0.84))
        digits = int(np.clip(np.log10((abs(middle) + 1e-300) / (high - low + 1e-300)) + 3, 3, 10))
        grid[i, i].set_title(f"{middle:.{digits}g}\n+{high - middle:.2g} −{middle - low:.2g}", fontsize="small")
        grid[i, i].title.set_in_layout(not i)  # The others lie over empty panels, and must not part the rows.
        grid[i, 0].set_ylabel(name if i else "")
        grid[-1, i].set_xlabel(name)
        grid[-1, i].locator_params(axis="x", nbins=4)
        grid[-1, i].tick_params(axis="x", labelrotation=45)


def _quantiles(x: Array, w: Array, levels: tuple[float, ...]) -> Array:
    rows = np.isfinite(x)
    return np.quantile(x[rows], levels, weights=w[rows], method="inverted_cdf") if rows.any() else np.zeros(len(levels))


def _span(x: Array, w: Array) -> tuple[float, float]:
    low, high = _quantiles(x, w, SHOWN)
    margin = 0.0 if high - low > 1e-12 * abs(high) else 0.5 + 1e-9 * abs(high)
    return low - margin, high + margin


def _bins(w: Array, power: float) -> int:
    return int(np.clip(3 * effective_size(w) ** power, 10, 60))


def _histogram(ax: Any, x: Array, w: Array) -> None:
    heights, edges = np.histogram(x, _bins(w, 1 / 3), _span(x, w), weights=w)
    ax.stairs(heights, edges, fill=True, alpha=0.7)
    ax.set(xlim=_span(x, w), yticks=[])


def _contours(ax: Any, x: Array, y: Array, w: Array) -> None:
    from scipy.ndimage import gaussian_filter

    rows = np.isfinite(x) & np.isfinite(y)
    mass, *edges = np.histogram2d(x[rows], y[rows], _bins(w, 0.32), (_span(x, w), _span(y, w)), weights=w[rows])
    mass = gaussian_filter(mass, 0.9)
    falling = np.sort(mass, axis=None)[::-1]
    levels = falling[np.searchsorted(np.cumsum(falling), np.array(CONTOURS) * falling.sum())]
    centres, levels = [(edge[1:] + edge[:-1]) / 2 for edge in edges], np.unique([*levels, 2 * falling[0] + 1e-300])
    ax.contourf(*centres, mass.T, levels, colors=["#a9cbe4", "#3f8cc1"])
    ax.set_ylim(_span(y, w))
