"""Independent draws that are each the mean over a small Sobol' net, less a control of known integral."""

from dataclasses import dataclass

import numpy as np

from distmc.batches.draws import Draws, Ends
from distmc.problem.domain import ALMOST_ONE
from distmc.samplers.base import Points
from distmc.sequences import sobol
from distmc.statistics.scaled import Scaled
from distmc.statistics.values import Values
from distmc.stored import Array
from distmc.surrogates.spline import Spline


@dataclass(frozen=True, kw_only=True)
class NetDraws(Draws):
    """Each net has a digital shift of its own, and each point is uniform in its cell. So it is uniform in the cube."""

    net: int = 1  # Its points: a power of two.
    control: Spline | None = None
    exponent: Array | None = None  # The control's units.

    @property
    def per_draw(self) -> int:
        return self.net

    def points(self) -> Points:
        dim, bits = self.sampler.inputs, self.net.bit_length() - 1
        columns = (sobol.directions(dim)[:, :bits] >> np.uint64(sobol.DIGITS - bits)).astype(np.int64)
        cells = np.bitwise_xor.reduce(columns[:, None] * (np.arange(self.net)[:, None] >> np.arange(bits) & 1), axis=2)
        shifts = self.stream.generator("shifts", self.start).integers(self.net, size=(dim, self.size // self.net, 1))
        u = ((cells[:, None] ^ shifts).reshape(dim, -1).T + self.stream.uniform(self.size, dim, self.start)) / self.net
        return Points(np.minimum(u, ALMOST_ONE))

    def ends(self, own: Ends) -> Ends:
        if self.control is None:
            return own
        (least, most), integral = self.control.extremes(), self.control.integral()
        return Ends(own.low - most + integral, own.high - least + integral, own.exponent)

    def drawn(self, points: Points, values: Values) -> Scaled:
        terms = values.scaled()
        if self.control is not None and self.exponent is not None:
            corrected = terms.at(self.exponent) - self.control(points.u) + self.control.integral()
            terms = Scaled(corrected, np.repeat(self.exponent, corrected.shape[1]))
        return Scaled(terms.data.reshape(-1, self.net, terms.data.shape[1]).mean(axis=1), terms.exponent)
