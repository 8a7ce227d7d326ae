"""What a call of the integrand gave."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from distmc.statistics.derived import Derived
from distmc.statistics.remote_nans import RemoteNans
from distmc.statistics.scaled import Scaled
from distmc.statistics.scores import Binning
from distmc.stored import Array, Stored


@dataclass(frozen=True)
class KnownValues(Stored):
    """Points (n, d) of the unit cube and f's own values (n, m) there, by which it can be recognised."""

    u: Array
    raw: Array
    call: str = ""  # The name of the sampler, if one drew them all in one call that `u` seeded.


@dataclass(frozen=True)
class Values(Stored):
    """Checked values of shape (n, m), or their logarithms, with the Jacobian of the map from the unit cube."""

    raw: Array
    log: bool = False
    log_jacobian: Array | None = None
    n_nonfinite: int = 0
    log_corners: Array | None = None  # If some points lie within rounding of a face: see `Domain.log_boundary_volume`.
    known_values: KnownValues | None = None  # For a checkpoint.
    derived: Derived | None = None
    failed: Array | None = None  # Which points did, if the run goes on without them.
    first_failure: str = ""
    binning: Binning | None = None
    remote_nans: RemoteNans | None = None
    has_rare_states: bool = False  # Whether the Jacobian holds the weights of such states.

    @staticmethod
    def concatenate(parts: Sequence["Values"]) -> "Values":
        jacobians = [part.log_jacobian for part in parts if part.log_jacobian is not None]
        failed = [np.zeros(len(part.raw), bool) if part.failed is None else part.failed for part in parts]
        corners = [np.full(len(p.raw), -np.inf) if p.log_corners is None else p.log_corners for p in parts]
        nans = [part.remote_nans for part in parts if part.remote_nans]
        return Values(
            np.concatenate([part.raw for part in parts]),
            parts[0].log,
            np.concatenate(jacobians) if jacobians else None,
            sum(part.n_nonfinite for part in parts),
            np.concatenate(corners) if any(part.log_corners is not None for part in parts) else None,
            derived=Derived.concatenate([part.derived for part in parts]),
            failed=np.concatenate(failed) if any(part.failed is not None for part in parts) else None,
            first_failure=next((part.first_failure for part in parts if part.first_failure), ""),
            remote_nans=reduce(RemoteNans.plus, nans) if nans else None,
            has_rare_states=parts[0].has_rare_states,
            binning=parts[0].binning
            and replace(parts[0].binning, bins=np.concatenate([p.binning.bins for p in parts if p.binning])),
        )

    def __getitem__(self, rows: Array) -> "Values":
        return Values(self.raw[rows], self.log, None if self.log_jacobian is None else self.log_jacobian[rows])

    @cached_property
    def log_sizes(self) -> Array:
        """The logarithms of the magnitudes on the unit cube, which never underflow."""
        with np.errstate(divide="ignore"):
            logs = self.raw.real if self.log else np.log(np.abs(self.raw))
        return logs if self.log_jacobian is None else logs + self.log_jacobian[:, None]

    def log_boundary_mass(self, log_weight: Array | None) -> Array | float:
        """ln of the integral that some point shows to lie within rounding of a face, which makes even 1/x look finite.

        A point stands for the box from it to its corner, or for the inverse of the density that drew it if that is
        known and smaller. Otherwise a narrow peak would be taken to fill the whole of its other axes.
        """
        if self.log_corners is None:
            return -np.inf
        log_volumes = self.log_corners if log_weight is None else np.minimum(self.log_corners, log_weight)
        return (self.log_sizes + log_volumes[:, None]).max(axis=0)

    def signs(self) -> Array:
        if not self.log:
            return np.sign(self.raw)
        return np.exp(1j * self.raw.imag) if np.iscomplexobj(self.raw) else np.ones_like(self.raw)

    def scaled(self, log_weight: Array | None = None) -> Scaled:
        """The integrand on the unit cube, times a weight for each point."""
        if self.log_jacobian is not None:
            log_weight = self.log_jacobian if log_weight is None else log_weight + self.log_jacobian
        if log_weight is None:
            return Scaled.exp(self.raw) if self.log else Scaled.of(self.raw)
        log_weight = log_weight[:, None]
        if self.log:
            return Scaled.exp(self.raw + log_weight)
        if np.abs(log_weight).max() < 200:
            values = Scaled.of(self.raw)
            return Scaled.of(values.data * np.exp(log_weight)).shifted(np.maximum(values.exponent, -2000))
        with np.errstate(divide="ignore"):
            sizes = Scaled.exp(np.log(np.abs(self.raw)) + log_weight)
        return Scaled(sizes.data * np.sign(self.raw), sizes.exponent)
