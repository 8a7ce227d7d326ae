"""The integral that `distmc demo` computes: Abdul Rahman's J, in 30 dimensions."""

import math
from pathlib import Path
from typing import Any

import click
import numpy as np

import distmc
from distmc.results import plots
from distmc.runtime.ray.connection import has_ray
from distmc.stored import Array

DIM = 30
EXACT = 2 * math.log(4 / 3) * (math.e - 1) ** 16 / 2**10


def integrand(x: Array) -> Array:
    x1, x2, x3, x4 = x[:, :4].T
    head = 4 * x1 * x3**2 * np.exp(2 * x1 * x3) / (1 + x2 + x4) ** 2
    return head * np.exp(x[:, 4:20].sum(axis=1)) * x[:, 20:].prod(axis=1)


def run(flags: dict[str, Any]) -> distmc.Result:
    workers = 2 if has_ray() else None
    histograms = {"x[4] + ... + x[19]": (lambda x: x[:, 4:20].sum(axis=1), np.linspace(5, 14, 37))}
    options: dict[str, Any] = {"rtol": 1e-4, "rng": 1, "workers": workers, "progress": True} | flags
    click.echo(f"Integrating Abdul Rahman's J over [0, 1]^{DIM}.", err=True)
    return distmc.integrate(integrand, [0] * DIM, 1, histograms=histograms, **options)


def sum_up(result: distmc.Result, out: Path) -> str:
    lines = [f"{'exact':>11}: {EXACT:.6f}, which is {abs(result.estimate - EXACT):.1g} from the estimate"]
    try:
        plots.draw(result, None, None, managed=False).savefig(picture := out.with_suffix(".png"))
    except distmc.InputError as error:
        return "\n".join([*lines, f"{'saved':>11}: {out}. There is no picture: {error}"])
    return "\n".join([*lines, f"{'saved':>11}: {out}, and a picture in {picture}"])
