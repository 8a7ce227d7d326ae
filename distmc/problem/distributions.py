"""Distributions of scipy.stats as a domain, by inverse transform."""

import copy
import itertools
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from distmc import checks
from distmc.errors import InputError
from distmc.problem import rare_states
from distmc.problem.domain import Domain, check_dim, reference_points
from distmc.problem.multivariate_normal import MultivariateNormal
from distmc.problem.rare_states import EDGE, RareStates, Table, normal_quantiles
from distmc.sequences.streams import Stream
from distmc.statistics.remote_nans import tail_chances
from distmc.stored import Array

TAIL = 1e-6  # Further out, a quantile that SciPy finds by a search has too few digits to compare.


def _times(z: Array, matrix: Any, by_row: bool) -> Array:
    """BLAS rounds a lone row in another way. Where points may travel alone, each is therefore multiplied alone."""
    if by_row and isinstance(matrix, np.ndarray):  # A sparse product does not use BLAS.
        return (np.ascontiguousarray(z)[:, None] @ matrix.T)[:, 0]
    return z @ matrix.T


def _is_discrete(given: Any, median: Array) -> bool:
    """SciPy's newer classes have both a `pdf` and a `pmf`, and the latter never returns for a transformed variable."""
    if parts := getattr(given, "components", None):
        return all(_is_discrete(part, median) for part in parts)
    if not hasattr(given, "pmf") or any(kind.__name__ == "ContinuousDistribution" for kind in type(given).__mro__):
        return False
    return not hasattr(given, "pdf") or bool(np.any(given.pmf(median) > 0))


class Law:
    """One distribution: a variable, several with array parameters, or a multivariate normal."""

    def __init__(self, name: str, given: Any) -> None:
        self.given = given
        self.normal: MultivariateNormal | None = None
        for parameter in (*getattr(given, "args", ()), *getattr(given, "kwds", {}).values()):
            if not np.array_equal(checks.unitless(f"a parameter of {name}", parameter), np.asarray(parameter)):
                raise InputError(f"a parameter of {name} has units that cancel: convert it to a plain number")
        try:
            if type(given).__name__ == "multivariate_normal_frozen":
                self.normal = MultivariateNormal(given)
                self.dim, self.discrete = len(given.mean), False
                return
            self.inverse = "ppf" if hasattr(given, "ppf") else "icdf"
            median = np.asarray(getattr(given, self.inverse)(0.5))
        except (AttributeError, TypeError) as error:
            raise InputError(
                f"{name} must be a scipy.stats distribution with its parameters set, a multivariate normal, or a list "
                f"of them, not {given!r} ({error})"
            ) from None
        if median.ndim > 1 or not median.size or np.isnan(median).any():
            raise InputError(f"{name} has parameters that are invalid, or of more than one dimension")
        self.dim = median.size
        self.discrete = _is_discrete(given, median)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if type(self.given).__name__ == "poisson_binomial_frozen":  # Unpickled, it takes each trial for a variable.
            from scipy import stats

            self.given = stats.poisson_binom(*self.given.args, **self.given.kwds)

    @property
    def key(self) -> Any:
        """The same for two laws of one variable that are surely equal."""
        if self.dim > 1 or self.normal is not None:
            return id(self)
        family = getattr(self.given, "dist", None)
        own = getattr(sys.modules.get("scipy.stats"), str(getattr(family, "name", "")), self)  # It is slow to import.
        if type(family) is not type(own):
            return id(self.given)
        parameters = [*enumerate(self.given.args), *self.given.kwds.items()]
        return type(family), *((name, *np.ravel(value).tolist()) for name, value in parameters)

    def quantile(self, u: Array, by_row: bool = False) -> Array:
        if self.normal is not None:
            return self.given.mean + _times(special.ndtri(u), self.normal.factor, by_row)
        return getattr(self.given, self.inverse)(u)

    def log_density(self, x: Array) -> Array:
        if self.normal is not None:
            return self.normal.log_density(x)
        logs = self.given.logpmf(x) if self.discrete else self.given.logpdf(x)
        return np.reshape(logs, (len(x), -1)).sum(axis=1)

    def characteristics(self, u: Array) -> Array:
        """Quantiles at these points and far out in both tails. Few of a discrete law's move, but their masses do."""
        x = self.quantile(np.vstack([u, np.outer([TAIL, 1 - TAIL], np.ones(self.dim))]))
        table = [getattr(getattr(self.given, "dist", self.given), name, []) for name in ("xk", "pk")]
        return np.concatenate([np.ravel(part) for part in (x, self.given.logpmf(x) if self.discrete else [], *table)])


def _correlation_root(correlation: Any, dim: int) -> Array:
    try:
        matrix = np.array(correlation, dtype=float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape != (dim, dim) or not np.isfinite(matrix).all():
        raise InputError(f"correlation must be a {dim} by {dim} matrix of finite numbers, one row for each variable")
    if not (np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)):
        raise InputError("correlation must be symmetric, with ones on its diagonal: is it a covariance?")
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        least = np.linalg.eigvalsh(matrix)[0]
        raise InputError(f"correlation must be positive definite, but it has the eigenvalue {least:.2g}") from None


def _sparse_root(correlation: Any, dim: int) -> Any:
    """The same for a sparse matrix. Only the variables that are correlated with another take dense arithmetic."""
    from scipy import sparse

    if correlation.shape != (dim, dim):
        raise InputError(f"correlation must be a {dim} by {dim} matrix, one row for each variable")
    matrix, root = sparse.csr_array(correlation), sparse.eye_array(dim, format="lil")
    used = np.union1d(*(matrix - root).nonzero())
    if len(used):
        root[np.ix_(used, used)] = _correlation_root(matrix[used][:, used].toarray(), len(used))
    return root.tocsr()


class Joint:
    """Distributions side by side: independent, or with correlated normal quantiles (a Gaussian copula)."""

    def __init__(self, name: str, given: Any, correlation: Any = None) -> None:
        self.laws = [Law(name, part) for part in (given if isinstance(given, Sequence) else [given])]
        if not self.laws:
            raise InputError(f"{name} is empty")
        self.ends = np.cumsum([law.dim for law in self.laws])
        self.dim = check_dim(int(self.ends[-1]))
        self.discrete = np.repeat([law.discrete for law in self.laws], [law.dim for law in self.laws])
        # SciPy takes far longer over a call than over a point, so equal laws share one.
        groups: dict[Any, tuple[Law, list[int]]] = {}
        for law, end in zip(self.laws, self.ends.tolist(), strict=True):
            groups.setdefault(law.key, (law, []))[1].extend(range(end - law.dim, end))
        self.groups = list(groups.values())
        self.root: Any = None
        if correlation is not None:
            self.root = (_sparse_root if hasattr(correlation, "tocsr") else _correlation_root)(correlation, self.dim)
        if self.root is not None and any(law.normal is not None for law in self.laws):
            raise InputError("correlation goes with marginal distributions, and a multivariate normal has its own")

    def quantile(self, u: Array, by_row: bool = False) -> Array:
        if self.root is not None:
            u = special.ndtr(_times(normal_quantiles(u), self.root, by_row))
        u, x = np.clip(u, EDGE, 1 - EDGE), np.empty(u.shape, order="F")
        for law, columns in self.groups:
            x[:, columns] = law.quantile(u[:, columns], by_row)
        return x

    def log_density(self, x: Array) -> Array:
        parts = np.split(x, self.ends[:-1], axis=1)
        return np.sum([law.log_density(part) for law, part in zip(self.laws, parts, strict=True)], axis=0)

    def tables(self) -> dict[int, Table]:
        """By axis, those of the discrete variables that may have rare states outside their tails."""
        found: dict[int, Table] = {}
        for law, columns in self.groups:
            tables = rare_states.tables_of(law.given, law.dim) if law.discrete else []
            found |= {axis: table for axis, table in zip(columns, itertools.cycle(tables)) if table is not None}
        return found

    def characteristics(self) -> Array:
        return np.concatenate([law.characteristics(reference_points(law.dim)) for law in self.laws])


class Distributions(Domain):
    """Points follow the proposal, if there is one, and are weighed by the ratio of the densities."""

    by_row = False
    rare: RareStates | None = None

    def __init__(
        self, distribution: Any, proposal: Any = None, name: str = "distribution", correlation: Any = None
    ) -> None:
        if correlation is not None and proposal is not None:
            raise InputError("correlation does not go with a proposal. For a rare event, use distmc.probability")
        self.name, self.target = name, Joint(name, distribution, correlation)
        self.proposal = None if proposal is None else Joint("proposal", proposal)
        self.dim, self.has_jacobian = self.target.dim, proposal is not None
        self.measure = "the probability" if proposal is None else "the proposal"
        if self.proposal is not None and not np.array_equal(self.proposal.discrete, self.target.discrete):
            raise InputError(f"proposal must have the distribution's {self.dim} variables, discrete where those are")
        self.median = self.target.quantile(np.full((1, self.dim), 0.5))
        self.tables, self.root = (self.proposal or self.target).tables(), self.target.root
        self.state_floor = rare_states.floor_for(self.tables)
        # What a result records of the distributions.
        u, joints = np.outer([0.31, 0.97], np.ones(self.dim)), filter(None, (self.target, self.proposal))
        self.landmarks = [float(f"{x:.9g}") for joint in joints for x in joint.quantile(u).sum(axis=1)]

    def map(self, u: Array) -> tuple[Array, Array | None]:
        plain, states, log_weights = (u, {}, None) if self.rare is None else self.rare.draw(u)
        x = (self.proposal or self.target).quantile(plain, self.by_row)
        for axis, column in states.items():  # A state may be too narrow for a quantile to find.
            x[:, axis] = column
        if self.proposal is None:
            return x, log_weights
        with np.errstate(invalid="ignore"):
            parts = x[:, None] if self.by_row else [x]
            log_ratio = np.concatenate([self.target.log_density(at) - self.proposal.log_density(at) for at in parts])
        outside = ~np.isfinite(log_ratio)
        x[outside], log_ratio[outside] = self.median, -np.inf  # There h need not be defined.
        return x, log_ratio if log_weights is None else log_ratio + log_weights

    def with_state_floor(self, floor: float) -> Domain:
        same = copy.copy(self)
        same.rare, same.has_jacobian = RareStates(self.tables, floor, self.root), True
        return same

    def tail_chances(self, u: Array) -> Array:
        return tail_chances(u)

    def discrete_axes(self) -> Array:
        return self.target.discrete

    def unreached(self) -> Array:
        if self.proposal is None:
            return super().unreached()
        # Draws of the target, widened to reach its tails, where a rare event lies.
        n = max(min(4096, 2**18 // self.dim), 16)
        z = special.ndtri(Stream(0).uniform(n, self.dim, "unreached")) * np.linspace(1, 3, n)[:, None]
        x = self.target.quantile(special.ndtr(z))
        rows = np.flatnonzero(self.proposal.log_density(x) == -np.inf)
        if not len(rows):
            return x[rows]
        # On each side of the proposal, the point nearest to it and the furthest.
        centre = self.proposal.quantile(np.full((1, self.dim), 0.5))
        along = (x[rows] - centre) @ (centre - self.median + 1e-9)[0]
        sides = [np.flatnonzero(side) for side in (along < 0, along >= 0) if side.any()]
        return x[rows[[side[pick(along[side])] for side in sides for pick in (np.argmin, np.argmax)]]]

    def for_lone_points(self) -> Domain:
        same = copy.copy(self)
        same.by_row = True
        return same

    def without_code(self) -> Domain:
        bare = copy.copy(self)
        del bare.target, bare.proposal
        return bare

    def characteristics(self) -> dict[str, Array]:
        joints = {self.name: self.target, "proposal": self.proposal}
        found = {name: joint.characteristics() for name, joint in joints.items() if joint}
        root = self.target.root
        return found if root is None else found | {"correlation": (reference_points(self.dim) @ root.T).ravel()}

    def describe(self) -> dict[str, Any]:
        return {"dim": self.dim, "landmarks": self.landmarks}
