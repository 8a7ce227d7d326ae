"""Adaptive Monte Carlo integration, with the same bits on one core or a Ray cluster."""

from distmc._version import __version__
from distmc.api import discrete_sum, expect, integrate, mean
from distmc.bayes import evidence, tpa
from distmc.errors import InputError, IntegrationWarning, RunError
from distmc.methods.chains.nested import Nested
from distmc.methods.chains.tempering import Tempering
from distmc.methods.miser import Miser
from distmc.methods.plain import Plain
from distmc.methods.qmc import QMC
from distmc.methods.stratified import Stratified
from distmc.methods.subdivision import Subdivision
from distmc.methods.vegas import Vegas
from distmc.options import Progress
from distmc.problem.factory import Factory
from distmc.problem.program import Program
from distmc.problem.techniques import Antithetic, Binned, Conditioning, Controls, Difference, Sensitivity
from distmc.problem.umbridge_model import UMBridge
from distmc.rejection import Rejection
from distmc.reliability import probability
from distmc.results.result import Result, load
from distmc.results.sweep import Sweep
from distmc.runtime.session import local_ray
from distmc.sessions import Session
from distmc.sweeps import sweep

__all__ = [
    "QMC",
    "Antithetic",
    "Binned",
    "Conditioning",
    "Controls",
    "Difference",
    "Factory",
    "InputError",
    "IntegrationWarning",
    "Miser",
    "Nested",
    "Plain",
    "Program",
    "Progress",
    "Rejection",
    "Result",
    "RunError",
    "Sensitivity",
    "Session",
    "Stratified",
    "Subdivision",
    "Sweep",
    "Tempering",
    "UMBridge",
    "Vegas",
    "__version__",
    "discrete_sum",
    "evidence",
    "expect",
    "integrate",
    "load",
    "local_ray",
    "mean",
    "probability",
    "sweep",
    "tpa",
]
