"""Held-out integrals with known values: measure on these, never tune on them.

Each integrand maps an (n, d) array to n finite values. None is a product of one-variable functions.
"""

from collections.abc import Callable
from itertools import product
from math import exp, factorial, gamma, pi, sqrt

import numpy as np
from problems import Problem, cube
from scipy import integrate, special


def quad(f: Callable[[float], float], low: float, high: float, points: list[float] | None = None) -> float:
    return integrate.quad(f, low, high, points=points, epsabs=0, epsrel=1e-12, limit=400)[0]


def bell(centre: np.ndarray | float, sigma: np.ndarray | float) -> np.ndarray:
    """The integral of exp(-((x - centre) / sigma)^2 / 2) over [0, 1]."""
    return sigma * sqrt(2 * pi) * (special.ndtr((1 - centre) / sigma) - special.ndtr(-centre / sigma))


def over_corners(antiderivative: Callable[[np.ndarray], np.ndarray], a: np.ndarray) -> float:
    """The integral of g(a . x) over the unit cube, from a len(a)-fold antiderivative of g."""
    corners = np.array(list(product((0, 1), repeat=len(a))))
    return float((-1.0) ** (len(a) - corners.sum(axis=1)) @ antiderivative(corners @ a) / a.prod())


def chirp() -> Problem:
    def f(x: np.ndarray) -> np.ndarray:
        u, v = x.T
        return np.exp(-0.83 * u) * np.cos(0.37 + 2.9 * u**2 + (1.13 + 4.7 * u) * v)

    # The integral over v is a difference of sines.
    def line(u: float) -> float:
        phase, rate = 0.37 + 2.9 * u**2, 1.13 + 4.7 * u
        return exp(-0.83 * u) * (np.sin(phase + 1.27 * rate) - np.sin(phase - 0.41 * rate)) / rate

    return Problem("chirp_2d", f, [(-0.19, 1.63), (-0.41, 1.27)], quad(line, -0.19, 1.63))


def multiquadric() -> Problem:
    a, centre, power = np.array([7.3, 2.9, 13.1]), np.array([0.317, 0.683, 0.141]), 0.73

    # q^-p is the integral of t^(p-1) exp(-tq) / gamma(p) over t > 0, which factorises; here t = exp(s).
    def laplace(s: float) -> float:
        return exp(power * s - exp(s)) * bell(centre, (2 * exp(s) * a) ** -0.5).prod()

    exact = quad(laplace, -50, 5) / gamma(power)
    return Problem("multiquadric_3d", lambda x: (1 + (x - centre) ** 2 @ a) ** -power, cube(3), exact)


def rotors() -> Problem:
    coupling, twist = np.array([0.93, 1.41, 0.57, 1.19]), np.array([0.31, -1.07, 2.23, 0.59])
    # Expand each link of the ring in Bessel functions: only terms of equal order survive.
    n = np.arange(-20, 21)
    exact = special.iv(n[:, None], coupling).prod(axis=1) @ np.cos(n * twist.sum())
    return Problem(
        "rotors_4d",
        lambda x: np.exp(np.cos(2 * pi * (x - np.roll(x, 1, axis=1)) + twist) @ coupling),
        cube(4),
        float(exact),
    )


def bilinear() -> Problem:
    a, b = np.array([1.73, -2.41, 0.89, 3.07]), np.array([-0.61, 1.37, 0.43, -1.93])
    # For a fixed first coordinate the integrand is a product of exponentials.
    exact = quad(lambda t: exp(-1.9 * t**2) * special.exprel(b + a * t).prod(), 0, 1)
    return Problem(
        "bilinear_5d",
        lambda x: np.exp(x[:, 1:] @ b + x[:, 0] * (x[:, 1:] @ a) - 1.9 * x[:, 0] ** 2),
        cube(5),
        exact,
    )


def banana() -> Problem:
    def crest(t: np.ndarray | float) -> np.ndarray | float:
        return 0.137 + 3.31 * (t - 0.443) ** 2

    def height(t: np.ndarray | float) -> np.ndarray | float:
        return np.exp(-0.5 * ((t - 0.529) / 0.233) ** 2)

    # Across the ridge the integrand is a Gaussian.
    return Problem(
        "banana_2d",
        lambda x: height(x[:, 0]) * np.exp(-0.5 * ((x[:, 1] - crest(x[:, 0])) / 0.0113) ** 2),
        cube(2),
        quad(lambda t: height(t) * bell(crest(t), 0.0113), 0, 1, [0.9, 0.95]),
    )


def winding_ridge() -> Problem:
    reach, rate = np.array([0.27, 0.19, 0.31, 0.23, 0.17]), np.array([3.7, 5.3, 2.9, 4.3, 6.1])
    phase, sigma = np.array([0.41, 2.33, 4.07, 1.19, 5.51]), np.array([0.053, 0.079, 0.047, 0.091, 0.067])

    def crest(t: np.ndarray | float) -> np.ndarray:
        return 0.487 + reach * np.sin(rate * t + phase)

    def f(x: np.ndarray) -> np.ndarray:
        offset = (np.delete(x, 2, axis=1) - crest(x[:, 2:3])) / sigma
        return (1 + 0.71 * x[:, 2]) * np.exp(-0.5 * (offset**2).sum(axis=1))

    # For a fixed third coordinate the integrand is a product of Gaussians.
    exact = quad(lambda t: (1 + 0.71 * t) * bell(crest(t), sigma).prod(), 0, 1)
    return Problem("winding_ridge_6d", f, cube(6), exact)


def thin_shell() -> Problem:
    centre, radius, sigma = np.array([0.473, 0.541, 0.509]), 0.331, 0.0127
    # The second moment of a Gaussian in r; the faces are 10 standard deviations beyond the shell.
    return Problem(
        "thin_shell_3d",
        lambda x: np.exp(-0.5 * ((np.linalg.norm(x - centre, axis=1) - radius) / sigma) ** 2),
        cube(3),
        4 * pi * sigma * sqrt(2 * pi) * (radius**2 + sigma**2),
    )


def oval_shell() -> Problem:
    centre = np.array([0.513, 0.471, 0.493, 0.537, 0.459, 0.521])
    axes, half = np.array([0.421, 0.367, 0.433, 0.311, 0.397, 0.353]), 0.109

    def profile(r: np.ndarray | float) -> np.ndarray:
        return np.maximum(1 - ((r - 1) / half) ** 2, 0) ** 2

    # The support lies inside the cube, so the integral is radial; the unit sphere has area pi^3.
    return Problem(
        "oval_shell_6d",
        lambda x: profile(np.linalg.norm((x - centre) / axes, axis=1)),
        cube(6),
        float(pi**3 * axes.prod() * quad(lambda r: r**5 * profile(r), 1 - half, 1 + half)),
    )


def resonances() -> Problem:
    """Two interfering Breit-Wigner amplitudes, each along its own axis, times an angular factor."""
    poles, mix = np.array([0.613 - 0.0071j, 0.283 - 0.0193j]), 1.37 * np.exp(0.83j)

    def f(x: np.ndarray) -> np.ndarray:
        amplitude = 1 / (x[:, 0] - poles[0]) + mix / (x[:, 1] - poles[1])
        return np.abs(amplitude) ** 2 * (1 + 0.79 * x[:, 2] ** 2)

    # Each amplitude integrates to a logarithm, and its squared modulus to that logarithm's imaginary part.
    logs = np.log(1 - poles) - np.log(-poles)
    squares = logs.imag / poles.imag
    total = squares[0] + abs(mix) ** 2 * squares[1] + 2 * (logs[0].conjugate() * mix * logs[1]).real
    return Problem("resonances_3d", f, [*cube(2), (-1.0, 1.0)], float(total * (2 + 2 * 0.79 / 3)))


def oblique_resonance() -> Problem:
    a, mass, width = np.array([0.83, -0.59, 1.13, 0.47]), 0.677, 0.0173

    # The integrand is Im(1 / z) / width, and z^3 log(z) / 6 is a fourfold antiderivative of 1 / z.
    def antiderivative(s: np.ndarray) -> np.ndarray:
        z = s - mass - 1j * width
        return (z**3 * np.log(z)).imag / (6 * width)

    return Problem(
        "oblique_resonance_4d",
        lambda x: 1 / ((x @ a - mass) ** 2 + width**2),
        cube(4),
        over_corners(antiderivative, a),
    )


def simplex() -> Problem:
    edges = np.array([0.937, 0.811, 0.983, 0.719, 0.877])
    # The volume of a right-angled simplex.
    exact = float(edges.prod() / factorial(5))
    return Problem("simplex_5d", lambda x: 1.0 * (x @ (1 / edges) < 1), cube(5), exact)


def dirichlet() -> Problem:
    alpha, last = np.array([1.37, 2.19, 0.83, 1.61]), 1.73

    def f(x: np.ndarray) -> np.ndarray:
        return (np.maximum(x, 1e-300) ** (alpha - 1)).prod(axis=1) * np.maximum(1 - x.sum(axis=1), 0) ** (last - 1)

    # The multivariate beta function.
    exact = special.gamma(alpha).prod() * gamma(last) / gamma(alpha.sum() + last)
    return Problem("dirichlet_4d", f, cube(4), float(exact))


def radial_corner() -> Problem:
    power, width, height = 0.43, 1.31, 0.77

    def form(u: np.ndarray | float, v: np.ndarray | float) -> np.ndarray:
        return np.maximum(1.7 * u**2 - 1.1 * u * v + 0.61 * v**2, 1e-300) ** -power

    # The integrand is homogeneous, so the divergence theorem leaves only the two far edges.
    edges = width * quad(lambda v: form(width, v), 0, height) + height * quad(lambda u: form(u, height), 0, width)
    return Problem(
        "radial_corner_2d",
        lambda x: form(x[:, 0], x[:, 1]),
        [(0.0, width), (0.0, height)],
        edges / (2 - 2 * power),
    )


def steep_corner() -> Problem:
    """Singular at the corner (0, 1, 0, 1), steeply enough that uniform samples have infinite variance."""
    a, corner, power = np.array([0.71, 1.93, 1.19, 0.53]), np.array([0.0, 1.0, 0.0, 1.0]), 2.29
    # A power has a power as its fourfold antiderivative.
    return Problem(
        "steep_corner_4d",
        lambda x: np.maximum(np.abs(x - corner) @ a, 1e-50) ** -power,
        cube(4),
        over_corners(lambda s: s ** (4 - power) / np.prod(np.arange(1, 5) - power), a),
    )


def scattered_peaks(d: int, count: int, narrowest: float, widest: float, seed: int) -> Problem:
    """Round Gaussian peaks of unequal widths and comparable masses."""
    rng = np.random.default_rng(seed)
    centres, sigmas = rng.uniform(0.12, 0.88, (count, d)), np.geomspace(narrowest, widest, count)
    heights = rng.uniform(0.5, 1.5, count) / (sigmas * sqrt(2 * pi)) ** d

    def f(x: np.ndarray) -> np.ndarray:
        peaks = zip(heights, centres, sigmas, strict=True)
        return sum(h * np.exp(-((x - c) ** 2).sum(axis=1) / (2 * s**2)) for h, c, s in peaks)

    # Each peak is a product of error functions.
    exact = heights @ bell(centres, sigmas[:, None]).prod(axis=1)
    return Problem(f"scattered_peaks_{d}d", f, cube(d), float(exact))


def student() -> Problem:
    """A Student t density whose correlations come from one common factor."""
    centre, load = np.array([0.383, 0.617, 0.457, 0.293, 0.709]), np.array([0.87, -0.79, 0.91, 0.67, -0.83])
    scale, nu = np.array([0.043, 0.071, 0.031, 0.059, 0.083]), 2.7
    common, own = scale * load, scale * np.sqrt(1 - load**2)
    cov = np.diag(own**2) + np.outer(common, common)
    precision = np.linalg.inv(cov)
    norm = gamma((nu + 5) / 2) / gamma(nu / 2) / sqrt((nu * pi) ** 5 * np.linalg.det(cov))

    def f(x: np.ndarray) -> np.ndarray:
        y = x - centre
        return norm * (1 + ((y @ precision) * y).sum(axis=1) / nu) ** (-(nu + 5) / 2)

    # Given the factor z and the gamma-distributed g, the coordinates are independent normals.
    # The trapezoid rule in z converges geometrically and is at rounding level with this step.
    z, step = np.linspace(-9, 9, 361, retstep=True)
    weights = step * np.exp(-(z**2) / 2) / sqrt(2 * pi)

    def mixture(log_g: float) -> float:
        g = exp(log_g)
        spread = sqrt(nu / (2 * g))
        inside = bell(centre + spread * np.outer(z, common), spread * own) / (spread * own * sqrt(2 * pi))
        return g ** (nu / 2) * exp(-g) / gamma(nu / 2) * (weights @ inside.prod(axis=1))

    return Problem("student_5d", f, cube(5), quad(mixture, -16, 4))


def oblique_kink(d: int) -> Problem:
    a = np.random.default_rng(6151).choice([-1.0, 1.0], d) * np.arange(1.7, d + 1) ** -1.13
    rate, shift = 5.3, 0.117

    # exp(-rate |s|) is the Fourier transform of a Lorentzian, and a uniform variable's transform is a sinc.
    # The product of sincs is below 1e-20 beyond t = 400.
    def spectrum(t: float) -> float:
        return 2 * rate / (pi * (rate**2 + t**2)) * np.cos(shift * t) * np.sinc(a * t / (2 * pi)).prod()

    return Problem(
        f"oblique_kink_{d}d",
        lambda x: np.exp(-rate * np.abs((x - 0.5) @ a - shift)),
        cube(d),
        quad(spectrum, 0, 400, [10, 30, 100]),
    )


def chain(d: int) -> Problem:
    """Every coordinate interacts with its two neighbours."""
    rng = np.random.default_rng(7723)
    centre, links = rng.uniform(0.33, 0.67, d), rng.uniform(0.6, 1.9, d - 1) * rng.choice([-1.0, 1.0], d - 1)

    def f(x: np.ndarray) -> np.ndarray:
        y = x - centre
        return (1 + links * y[:, :-1] * y[:, 1:]).prod(axis=1)

    # Integrating out the coordinates in turn always leaves p + q y in the next one.
    p, q = 1.0, 0.0
    for mean, link in zip(0.5 - centre, [*links, 0.0], strict=True):
        p, q = p + q * mean, link * (p * mean + q * (mean**2 + 1 / 12))
    return Problem(f"chain_{d}d", f, cube(d), float(p))


def fresnel(d: int) -> Problem:
    rng = np.random.default_rng(9341)
    centre, a = rng.uniform(0.1, 0.9, d), rng.permutation(3.7 * np.arange(1, d + 1) ** -0.61)
    phase = -a @ ((0.5 - centre) ** 2 + 1 / 12) + 0.47
    # The real part of a product of Fresnel integrals.
    k = np.sqrt(2 * a / pi)
    sine, cosine = np.add(special.fresnel(k * centre), special.fresnel(k * (1 - centre))) / k
    exact = (np.exp(1j * phase) * (cosine + 1j * sine).prod()).real
    return Problem(f"fresnel_{d}d", lambda x: np.cos(phase + (x - centre) ** 2 @ a), cube(d), float(exact))


PROBLEMS: list[Problem] = [
    chirp(),
    multiquadric(),
    rotors(),
    bilinear(),
    banana(),
    winding_ridge(),
    thin_shell(),
    oval_shell(),
    resonances(),
    oblique_resonance(),
    simplex(),
    dirichlet(),
    radial_corner(),
    steep_corner(),
    scattered_peaks(3, 5, 0.0131, 0.083, seed=3571),
    scattered_peaks(7, 4, 0.057, 0.127, seed=4957),
    student(),
    oblique_kink(53),
    chain(97),
    fresnel(181),
]
