"""Model problems for examples, tests and benchmarks. They use NumPy and SciPy.

Grids have `side` by `side` interior points on the unit square, with spacing h. `rng` is a seed or a
generator.

>>> from aaa_array import gallery, root
>>> problem = gallery.bratu(30)
>>> root(problem.fun, problem.x0, M=gallery.fast_poisson(30)).success
True
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from ._vectors.arrays import Host

__all__ = [
    "MapProblem",
    "Problem",
    "bratu",
    "burgers",
    "convection_diffusion",
    "elastic_net",
    "elasticity",
    "fast_poisson",
    "gaussian_mixture",
    "h_equation",
    "helmholtz",
    "lasso",
    "logistic_regression",
    "markov_chain",
    "poisson",
    "rigid_motions",
    "sinkhorn",
    "stokes",
]


@dataclass(frozen=True)
class Problem:
    """``fun(x) = 0``, with the start `x0`, and the Jacobian ``jac(x)`` as a dense or sparse matrix."""

    fun: Callable[[Host], Host]
    x0: Host
    jac: Callable[[Host], Any]


@dataclass(frozen=True)
class MapProblem:
    """``x = func(x)``, with a start `x0` from which Picard iteration converges."""

    func: Callable[[Host], Host]
    x0: Host


def _line(side: int, stencil: tuple[float, float, float]) -> Any:
    return scipy.sparse.diags_array(stencil, offsets=(-1, 0, 1), shape=(side, side))


def _on_grid(side: int, stencil: tuple[float, float, float]) -> Any:
    """A three-point stencil along each axis of a square grid, summed."""
    line = _line(side, stencil)
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))


def poisson(side: int) -> Any:
    """h^2 times -Laplacian on the unit square, with side^2 interior points and zero boundary values."""
    return _on_grid(side, (-1.0, 2.0, -1.0))


def convection_diffusion(side: int, speed: float = 20.0) -> Any:
    """h^2 times -Laplacian + speed (d/dx + d/dy), by central differences. Not symmetric."""
    drift = speed / (2 * (side + 1))
    return _on_grid(side, (-1 - drift, 2.0, -1 + drift))


def helmholtz(side: int, shift: float = 300.0) -> Any:
    """h^2 times -Laplacian - shift. Symmetric, and indefinite for a shift above 2 pi^2."""
    return _on_grid(side, (-1.0, 2 - shift / (2 * (side + 1) ** 2), -1.0))


def _nodes(cells: Sequence[int]) -> Host:
    """The coordinates of the corners of a box of unit cells, one to a row."""
    return np.indices([count + 1 for count in cells]).reshape(len(cells), -1).T


def elasticity(cells: Sequence[int], poisson_ratio: float = 0.3) -> Any:
    """The stiffness of a box of unit cells in 2-D (plane strain) or 3-D, clamped on its first face.

    The elements are multilinear, and Young's modulus is 1. The displacements of a node are consecutive.
    """
    d, nodes = len(cells), _nodes(cells)
    corners, shear = _nodes([1] * d), 1 / (2 + 2 * poisson_ratio)
    points = 0.5 + (corners - 0.5) / np.sqrt(3)  # Gauss's
    hats = np.where(corners, points[:, None], 1 - points[:, None])  # by point, corner and axis
    slopes = hats.prod(axis=2, keepdims=True) / hats * (2 * corners - 1)
    pairs = np.einsum("qai,qbj->aibj", slopes, slopes) / len(points)
    local = 2 * poisson_ratio / (1 - 2 * poisson_ratio) * pairs + pairs.transpose(0, 3, 2, 1)
    local = shear * (local + np.einsum("akbk,ij->aibj", pairs, np.eye(d))).reshape(d * len(corners), -1)
    numbers = np.ravel_multi_index((nodes[(nodes < cells).all(axis=1), None] + corners).T, np.add(cells, 1)).T
    places = (d * numbers[:, :, None] + np.arange(d)).astype(np.int32).reshape(-1, len(local), 1)
    values, rows, columns = (part.ravel() for part in np.broadcast_arrays(local, places, places.mT))
    clamped = d * np.count_nonzero(nodes[:, 0] == 0)
    return scipy.sparse.csr_array((values, (rows, columns)))[clamped:, clamped:]


def rigid_motions(cells: Sequence[int]) -> Host:
    """The translations and rotations of ``elasticity(cells)``, one to a column: its near-null space."""
    nodes = _nodes(cells)
    nodes, axes = nodes[nodes[:, 0] > 0], np.eye(len(cells))
    turns = [np.outer(nodes @ a, b) - np.outer(nodes @ b, a) for a, b in itertools.combinations(axes, 2)]
    return np.column_stack([np.tile(axis, len(nodes)) for axis in axes] + [turn.ravel() for turn in turns])


def stokes(side: int, dimensions: int = 2, speed: float = 0.0) -> Any:
    """Flow in a closed box on a staggered grid: the velocities axis by axis, then the pressures.

    The first pressure is left out, which fixes their constant. With a `speed` it is Oseen's problem, in a
    wind along the diagonal as in `convection_diffusion`.
    """
    drift = speed / (2 * side)
    across = scipy.sparse.diags_array([-1.0, 1.0], offsets=(0, 1), shape=(side - 1, side))
    momenta, gradients = [], []
    for axis in range(dimensions):
        steps = [across if k == axis else scipy.sparse.eye_array(side) for k in range(dimensions)]
        lines = [_line(step.shape[0], (-1 - drift, 2.0, -1 + drift)) for step in reversed(steps)]
        momenta.append(functools.reduce(scipy.sparse.kronsum, lines))
        gradients.append(functools.reduce(functools.partial(scipy.sparse.kron, format="csr"), steps))
    gradient = scipy.sparse.vstack(gradients, format="csr")[:, 1:]
    blocks = [[scipy.sparse.block_diag(momenta), gradient], [gradient.T, None]]
    return scipy.sparse.csr_array(scipy.sparse.block_array(blocks))


def _divide_modes(eigenvalues: Host, v: Host) -> Host:
    from scipy.fft import dstn

    modes = dstn(v.reshape(eigenvalues.shape), type=1, norm="ortho") / eigenvalues
    return dstn(modes, type=1, norm="ortho", overwrite_x=True).ravel()


def fast_poisson(side: int) -> LinearOperator:
    """The inverse of ``poisson(side)`` by sine transforms, in O(n log n) a product."""
    line = 4 * np.sin(np.pi * np.arange(1, side + 1) / (2 * (side + 1))) ** 2
    product = functools.partial(_divide_modes, line[:, None] + line)
    return LinearOperator((side**2, side**2), product, product, dtype=float)


def bratu(side: int, heat: float = 6.0) -> Problem:
    """-Laplacian u = heat exp(u), times h^2. There is no solution for a heat above about 6.81."""
    laplacian, source = poisson(side), heat / (side + 1) ** 2
    return Problem(
        lambda u: laplacian @ u - source * np.exp(u),
        np.zeros(side**2),
        lambda u: laplacian - scipy.sparse.diags_array(source * np.exp(u)),
    )


def burgers(side: int, speed: float = 20.0) -> Problem:
    """-Laplacian u + speed u (u_x + u_y) = load, times h^2, with the solution sin(pi x) sin(pi y)."""
    laplacian = poisson(side)
    slope = convection_diffusion(side, speed) - laplacian
    wave = np.sin(np.pi * np.arange(1, side + 1) / (side + 1))
    solution = np.outer(wave, wave).ravel()
    load = laplacian @ solution + solution * (slope @ solution)
    return Problem(
        lambda u: laplacian @ u + u * (slope @ u) - load,
        np.zeros(side**2),
        lambda u: laplacian + scipy.sparse.diags_array(slope @ u) + scipy.sparse.diags_array(u) @ slope,
    )


def h_equation(n: int, albedo: float = 0.99) -> Problem:
    """Chandrasekhar's H-equation by the midpoint rule. J is dense, and singular at the root for albedo 1."""
    nodes = np.arange(0.5, n)
    kernel = albedo / (2 * n) / (1 + nodes / nodes[:, None])
    return Problem(
        lambda h: h - 1 / (1 - kernel @ h),
        np.ones(n),
        lambda h: np.eye(n) - kernel / ((1 - kernel @ h) ** 2)[:, None],
    )


def _on_sphere(rng: np.random.Generator, n: int) -> Host:
    x = rng.standard_normal(n)
    return x / np.linalg.norm(x)


def logistic_regression(features: Any, labels: Any, penalty: float = 0.01, rng: Any = 0) -> Problem:
    """The gradient step of regularised logistic regression, as in the AAA paper.

    `features` is a matrix with one sample to a row, and `labels` has two distinct values.
    """
    from scipy.special import expit

    a = features.toarray() if scipy.sparse.issparse(features) else np.asarray(features, float)
    signs = np.where(np.asarray(labels) == np.max(labels), 1.0, -1.0)
    a = a * (signs / np.linalg.norm(a, axis=1))[:, None]
    samples, n = a.shape
    step = 2 / (np.linalg.eigvalsh(a.T @ a)[-1] / (4 * samples) + penalty)

    def jac(x: Host) -> Host:
        p = expit(a @ x)
        return step * ((a.T * (p * (1 - p) / samples)) @ a + penalty * np.eye(n))

    start = _on_sphere(np.random.default_rng(rng), n)
    return Problem(lambda x: step * (expit(a @ x) @ a / samples + penalty * x), start, jac)


def elastic_net(n: int = 100, rng: Any = 0) -> Problem:
    """x minus a soft-thresholded gradient step, on n random samples, as in the AAA paper. Not smooth."""
    rng = np.random.default_rng(rng)
    a = rng.standard_normal((n, n))
    sparse_truth = rng.standard_normal(n) * (rng.random(n) < 0.1)
    pull = a.T @ (a @ sparse_truth + 0.1 * rng.standard_normal(n))
    half_penalty = 0.0005 * np.abs(pull).max()
    hessian = a.T @ a + half_penalty * np.eye(n)
    step = 1.8 / np.linalg.eigvalsh(hessian)[-1]
    threshold = step * half_penalty

    def descend(x: Host) -> Host:
        return x - step * (hessian @ x - pull)

    def fun(x: Host) -> Host:
        z = descend(x)
        return x - z + np.clip(z, -threshold, threshold)

    def jac(x: Host) -> Host:
        return np.where((np.abs(descend(x)) > threshold)[:, None], step * hessian, np.eye(n))

    return Problem(fun, _on_sphere(rng, n), jac)


def lasso(n: int = 400, stride: float = 1.0, rng: Any = 0) -> MapProblem:
    """ADMM for sparse regression on n / 2 random samples, with the penalty parameter 1 / stride. Not smooth.

    The unknown is the sum of the fit and the scaled multiplier.
    """
    rng = np.random.default_rng(rng)
    a = rng.standard_normal((n // 2, n)) / np.sqrt(n // 2)
    truth = np.zeros(n)
    truth[rng.choice(n, n // 10, replace=False)] = rng.standard_normal(n // 10)
    pull = stride * a.T @ (a @ truth + rng.standard_normal(n // 2) / 100)
    resolvent, threshold = np.linalg.inv(stride * a.T @ a + np.eye(n)), np.abs(pull).max() / 100

    def sweep(z: Host) -> Host:
        multiplier = np.clip(z, -threshold, threshold)
        return resolvent @ (pull + z - 2 * multiplier) + multiplier

    return MapProblem(sweep, np.zeros(n))


def sinkhorn(n: int = 100, blur: float = 0.002, rng: Any = 0) -> MapProblem:
    """Optimal transport between two clouds of n points in the plane, with entropic regularisation `blur`.

    The unknowns are the first cloud's potentials over `blur`. A constant may be added to them all.
    """
    from scipy.special import logsumexp

    sources, sinks = np.random.default_rng(rng).random((2, n, 2))
    kernel = -((sources[:, None] - sinks**2) ** 2).sum(axis=2) / blur
    return MapProblem(
        lambda u: -logsumexp(kernel - logsumexp(kernel + u[:, None], axis=0), axis=1), np.zeros(n)
    )


def gaussian_mixture(clusters: int = 3, spacing: float = 2.5, rng: Any = 0) -> MapProblem:
    """EM for normal clusters on a line, `spacing` deviations apart, with 200 samples from each.

    x holds the weights, the means and the variances. The map is NaN where one is not positive that must be.
    The start is near a saddle of the likelihood, at which all clusters are the same.
    """
    from scipy.special import softmax

    rng = np.random.default_rng(rng)
    samples = (spacing * np.arange(clusters) + rng.standard_normal((200, clusters))).reshape(-1, 1)

    def step(x: Host) -> Host:
        weights, means, variances = x.reshape(3, clusters)
        if not (weights.min() > 0 and variances.min() > 0):
            return np.full_like(x, np.nan)
        odds = np.log(weights**2 / variances) - (samples - means) ** 2 / variances
        belongs = softmax(odds / 2, axis=1)
        sizes = belongs.sum(axis=0)
        means = (belongs * samples).sum(axis=0) / sizes
        return np.concatenate(
            (sizes / len(samples), means, (belongs * (samples - means) ** 2).sum(0) / sizes)
        )

    means = samples.mean() + samples.std() * np.linspace(-0.3, 0.3, clusters)
    return MapProblem(
        step, np.concatenate((np.full(clusters, 1 / clusters), means, np.full(clusters, samples.var())))
    )


def markov_chain(n: int = 100, rng: Any = 0) -> MapProblem:
    """One step of a random walk on a ring, with random odds at each site. It keeps the total at 1."""
    back, stay, forth = np.random.default_rng(rng).dirichlet((20, 20, 20), n).T
    return MapProblem(lambda p: np.roll(back * p, -1) + stay * p + np.roll(forth * p, 1), np.full(n, 1 / n))
