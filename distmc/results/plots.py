"""Pictures of a result. Matplotlib is imported only when one is drawn."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from distmc import checks
from distmc.errors import InputError
from distmc.results import posterior_plots, samples

KINDS = ("convergence", "regions", "map", "histograms", "posterior", "corner")
SOURCES = "Regions come from subdivision and the like, a map from vegas or auto, a posterior from evidence"
MOST_AXES = 8


class Plottable(samples.Sampled, Protocol):
    """The fields of a result that pictures show."""

    @property
    def history(self) -> pa.Table: ...
    @property
    def regions(self) -> pa.Table: ...
    @property
    def details(self) -> dict[str, Any]: ...
    @property
    def log(self) -> bool: ...
    @property
    def confidence(self) -> float: ...


def available(result: Plottable) -> list[str]:
    has = [len(result.history) > 0, len(result.regions) > 1, "map" in result.details, "histograms" in result.details]
    has.append(result.samples is not None)
    return [kind for kind, present in zip(KINDS, has, strict=False) if present]


def new_figure(size: tuple[float, float], managed: bool) -> Any:
    """One that pyplot knows of, if `managed`."""
    try:
        from matplotlib import figure, pyplot
    except ImportError:
        raise InputError("plots need matplotlib: pip install matplotlib, or distmc with its extra [plot]") from None
    return (pyplot.figure if managed else figure.Figure)(figsize=size, layout="constrained")


def draw(result: Plottable, kind: str | None, axes: Sequence[int | str] | None, managed: bool = True) -> Any:
    kinds = available(result) if kind is None else [checks.choice("kind", kind, KINDS)]
    if not kinds or not {"posterior" if each == "corner" else each for each in kinds} <= set(available(result)):
        has = ", ".join(available(result)) or "nothing yet"
        raise InputError(f"this result has no {kind or 'plot'}; it has: {has}. {SOURCES}")
    columns = min(len(kinds), 2)
    size = (5.6 * columns, 4.4 * -(-len(kinds) // columns))
    if kind == "corner":
        size = (1.2 + 1.5 * max(len(_variables(result, axes)), 2),) * 2
    whole = new_figure(size, managed)
    panels = [whole.add_subfigure(cell) for cell in posterior_plots.cells(whole, len(kinds), columns)]
    drawers = {
        "convergence": _convergence,
        "regions": _regions,
        "map": _map,
        "histograms": _histograms,
        "posterior": _posterior,
        "corner": _corner,
    }
    for name, panel in zip(kinds, panels, strict=False):
        drawers[name](panel, result, axes)
    return whole


def _chosen(axes: Sequence[int | str] | None, dim: int, most: int) -> list[int]:
    given = range(min(dim, most)) if axes is None else np.ravel(axes).tolist()
    if not len(given):
        raise InputError("axes is empty")
    return [checks.whole("each of axes", axis, 0, dim - 1) for axis in given]


def _named(result: Plottable, axes: Sequence[int | str] | None, dim: int, most: int) -> dict[int, str]:
    """The chosen axes, each with its name."""
    names = given if len(given := result.options.get("names") or []) == dim else [f"x[{k}]" for k in range(dim)]
    return {axis: names[axis] for axis in _chosen(_indices(axes, names), dim, most)}


def _indices(axes: Sequence[int | str] | None, names: list[str]) -> Sequence[int | str] | None:
    if axes is None:
        return None
    given = [axes] if isinstance(axes, str | int) else axes
    return [names.index(checks.choice("each name in axes", a, names)) if isinstance(a, str) else a for a in given]


def _convergence(panel: Any, result: Plottable, axes: Sequence[int | str] | None) -> None:
    n, value, error = (result.history[name].to_numpy() for name in ("n_evals", "estimate", "error"))
    top, bottom = panel.subplots(2, sharex=True)
    shown = np.isfinite(value) & np.isfinite(error)
    top.fill_between(n[shown], (value - error)[shown], (value + error)[shown], alpha=0.25, linewidth=0)
    top.plot(n, value, ".-")
    top.set(xscale="log", ylabel="ln estimate" if result.log else "estimate")
    if shown.any():
        last = value[shown][-1]
        if (reach := 2 * np.median((error + np.abs(value - last))[shown])) > 1e-9 * abs(last):
            top.set_ylim(last - 2 * reach, last + 2 * reach)
    bottom.plot(n[shown & (error > 0)], error[shown & (error > 0)], ".-")
    bottom.set(xlabel="evaluations", ylabel="error", yscale="log" if (error[shown] > 0).any() else "linear")
    panel.suptitle(f"Convergence, with the {100 * result.confidence:g}% band")


def _regions(panel: Any, result: Plottable, axes: Sequence[int | str] | None) -> None:
    from matplotlib.collections import PolyCollection

    lower, upper = (np.array(result.regions[name].to_pylist()) for name in ("lower", "upper"))
    names, ax = _named(result, axes, lower.shape[1], 2), panel.subplots()
    chosen = list(names)[:2]
    ends = np.stack([lower[:, chosen], upper[:, chosen]])
    for column in np.moveaxis(ends, 2, 0):  # An infinite side is drawn just beyond the finite ones.
        low, high = np.percentile(np.append(column[np.isfinite(column)], 0), [2, 98])
        if not np.isfinite(column).all():
            column[:] = np.clip(column, low - (high - low + 1) / 2, high + (high - low + 1) / 2)
    if len(chosen) == 1:
        ends = np.concatenate([ends, np.broadcast_to([[[0.0]], [[1.0]]], ends.shape)], axis=2)
    (x0, y0), (x1, y1) = np.moveaxis(ends, 2, 1)
    corners = np.stack([[x0, y0], [x1, y0], [x1, y1], [x0, y1]]).transpose(2, 0, 1)
    ax.add_collection(PolyCollection(list(corners), facecolors="none", edgecolors="C0", linewidths=0.3))
    ax.set(xlim=(x0.min(), x1.max()), ylim=(y0.min(), y1.max()), xlabel=names[chosen[0]])
    ax.set_ylabel(names[chosen[-1]])
    ax.yaxis.set_visible(len(chosen) > 1)
    panel.suptitle(f"{len(lower):,} regions" + (", projected" if lower.shape[1] > 2 else ""))


def _map(panel: Any, result: Plottable, axes: Sequence[int | str] | None) -> None:
    knots, density, ax = result.details["map"]["knots"], result.details["map"]["density"], panel.subplots()
    for axis, name in _named(result, axes, len(knots), MOST_AXES).items():
        ax.plot(knots[axis], density[axis], label=name)
    ax.set(xlabel="position along the axis, from 0 to 1", ylabel="density of points", xlim=(0, 1), ylim=(0, None))
    ax.legend(fontsize="small", ncols=2)
    panel.suptitle("Learned map")


def _histograms(panel: Any, result: Plottable, axes: Sequence[int | str] | None) -> None:
    shown = list(result.details["histograms"].items())[:MOST_AXES]
    for (name, filled), cell in zip(shown, posterior_plots.cells(panel, len(shown), 1 + (len(shown) > 2)), strict=True):
        edges, estimate, error = (np.array(filled[key], float) for key in ("edges", "estimate", "error"))
        bins, ax = np.isfinite(np.diff(edges)), panel.add_subplot(cell)
        edges, width = edges[np.isfinite(edges)], np.diff(edges)[bins]
        height, reach = (
            (estimate[bins] - np.log(width), error[bins])
            if result.log
            else (estimate[bins] / width, error[bins] / width)
        )
        height = np.where(np.isfinite(height), height, np.nan)
        ax.stairs(height, edges, baseline=None if result.log else 0, fill=not result.log, alpha=0.5)
        ax.errorbar(edges[:-1] + width / 2, height, np.nan_to_num(reach, posinf=0), fmt="none", color="C0")
        ax.set(xlabel=name, ylabel="ln " * result.log + "density", xlim=edges[[0, -1]])
    panel.suptitle(f"Histograms, with {100 * result.confidence:g}% errors")


def _variables(result: Plottable, axes: Sequence[int | str] | None) -> dict[str, Any]:
    variables = samples.variables(result)
    names = list(variables)
    return {names[k]: variables[names[k]] for k in _chosen(_indices(axes, names), len(names), MOST_AXES)}


def _posterior(panel: Any, result: Plottable, axes: Sequence[int | str] | None) -> None:
    assert result.log_weights is not None
    posterior_plots.marginals(panel, _variables(result, axes), np.exp(result.log_weights))
    panel.suptitle("Marginals of |f|" if "log_total_weight" in result.details else "Posterior marginals")


def _corner(panel: Any, result: Plottable, axes: Sequence[int | str] | None) -> None:
    assert result.log_weights is not None
    posterior_plots.corner(panel, _variables(result, axes), np.exp(result.log_weights))
