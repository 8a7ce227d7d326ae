"""Every candidate besides "no map" and the blend. `FACES` comes first, as the blend's second defensive part."""

from distmc.batches.plan import Plan
from distmc.methods.auto.candidates.axes import Axes
from distmc.methods.auto.candidates.base import Candidate
from distmc.methods.auto.candidates.copula import Copula
from distmc.methods.auto.candidates.faces import Faces
from distmc.methods.auto.candidates.gaussians import Gaussian, GaussianMixture
from distmc.methods.auto.candidates.piecewise import PiecewiseBuilder
from distmc.methods.auto.candidates.radial import RadialMap
from distmc.methods.auto.candidates.rotation import ActiveSubspace, Direction, PrincipalComponents
from distmc.methods.auto.candidates.tensor_train import TensorTrainBuilder
from distmc.methods.auto.candidates.triangular import TriangularMap

NO_MAP, AXES, GAUSSIAN, MIXTURE = "no map", "per-axis map", "gaussian", "gaussian mixture"
FACES, BLEND = "wider tails", "blend"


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
        ActiveSubspace(name="active subspace"),
        PiecewiseBuilder.of("high-order rule", plan, high_order=True),
        PiecewiseBuilder.of("subdivision", plan, high_order=False),
        TensorTrainBuilder(name="tensor train"),
    ]


def suited(plan: Plan) -> dict[str, Candidate]:
    """A surrogate leaves few points to sample, and none where it fits. Histograms and samples need them."""
    unwanted = (PiecewiseBuilder, TensorTrainBuilder) if plan.problem.observables else ()
    return {each.name: each for each in every(plan) if each.suits(plan) and not isinstance(each, unwanted)}
