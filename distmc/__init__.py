"""Adaptive Monte Carlo integration, with the same bits on one core or a Ray cluster."""

from distmc._version import __version__
from distmc.api import integrate
from distmc.errors import InputError, IntegrationWarning, RunError
from distmc.methods.plain import Plain
from distmc.methods.stratified import Stratified
from distmc.methods.subdivision import Subdivision
from distmc.options import Progress
from distmc.results.result import Result, load
from distmc.runtime.session import local_ray

__all__ = [
    "InputError",
    "IntegrationWarning",
    "Plain",
    "Progress",
    "Result",
    "RunError",
    "Stratified",
    "Subdivision",
    "__version__",
    "integrate",
    "load",
    "local_ray",
]
