"""Every candidate besides "no map" and the blend. `FACES` comes first, as the blend's second defensive part."""

from distmc.batches.plan import Plan
from distmc.methods.auto.candidates.active_subspace import ActiveSubspace
from distmc.methods.auto.candidates.axes import Axes
from distmc.methods.auto.candidates.base import Candidate, SurrogateBuilder
from distmc.methods.auto.candidates.copula import Copula
from distmc.methods.auto.candidates.emulated import Emulated
from distmc.methods.auto.candidates.faces import Faces
from distmc.methods.auto.candidates.gaussians import Gaussian, GaussianMixture
from distmc.methods.auto.candidates.piecewise import PiecewiseBuilder
from distmc.methods.auto.candidates.radial import RadialMap
from distmc.methods.auto.candidates.rotation import Direction, PrincipalComponents
from distmc.methods.auto.candidates.sparse_grid import SparseGridBuilder
from distmc.methods.auto.candidates.tensor_train import TensorTrainBuilder
from distmc.methods.auto.candidates.triangular import TriangularMap

NO_MAP = "no map"
FACES = "wider tails"
AXES = "per-axis map"
GAUSSIAN = "gaussian"
MIXTURE = "gaussian mixture"
BLEND = "blend"


def every(plan: Plan) -> list[Candidate]:
    return [
        Faces(name=FACES),
        Axes(name=AXES),
        Direction(name="rotated map"),
        PrincipalComponents(name="principal components"),
        Gaussian(name=GAUSSIAN),
        GaussianMixture(name=MIXTURE),
        Copula(name="copula"),
        RadialMap(name="radial map"),
        TriangularMap(name="triangular map"),
        Emulated(name="emulated"),
        ActiveSubspace.of("active subspace", plan),
        SparseGridBuilder(name="sparse grid"),
        PiecewiseBuilder.of("high-order rule", plan, high_order=True),
        PiecewiseBuilder.of("subdivision", plan, high_order=False),
        TensorTrainBuilder(name="tensor train"),
    ]


def suited(plan: Plan) -> dict[str, Candidate]:
    """New candidates for this problem, by name."""
    candidates = [each for each in every(plan) if each.suits(plan)]
    if plan.problem.observables:  # Histograms and samples need points, and a surrogate leaves few to draw.
        candidates = [each for each in candidates if not isinstance(each, SurrogateBuilder)]
    return {each.name: each for each in candidates}
