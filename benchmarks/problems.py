"""The problems of the benchmarks."""

import codecs
import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.ndimage
import scipy.sparse
from scipy.optimize import approx_fprime

from aaa_array import gallery


@dataclass
class Case:
    """`function` is v -> A v and `vector` is b; or they are F and x0. A map is given as F = x - g."""

    name: str
    function: Callable[[Any], Any]
    vector: Any
    preconditioner: Any = None
    is_symmetric: bool = False
    is_right: Callable[[Any], bool] = lambda x: True  # what an answer needs beside a small residual


def read_libsvm(path: Path) -> tuple[Any, Any]:
    """Features and labels from lines of the form `label index:value ...`."""
    labels, entries, raw = [], [], Path(path).read_bytes()
    is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for line in raw.decode("utf-16" if is_wide else "utf-8-sig").splitlines():
        if fields := line.partition("#")[0].split():
            entries += [(len(labels), *map(float, field.split(":"))) for field in fields[1:]]
            labels.append(float(fields[0]))
    if not entries:
        raise ValueError(f"{path} holds no samples")
    rows, columns, values = np.array(entries).T
    return scipy.sparse.csr_array((values, (rows.astype(int), columns.astype(int) - 1))), np.array(labels)


def linear_problems(sides: Iterable[int]) -> Iterator[Case]:
    """Grid matrices, plain and with a fast Poisson solver as M. Plain ones stop short of 10^6."""
    for side in sides:
        matrices = {
            "poisson": gallery.poisson(side),
            "convection": gallery.convection_diffusion(side, 20),
            "helmholtz": gallery.helmholtz(side),
        }
        for name, matrix in matrices.items():
            if side**2 < 10**6:
                yield _linear_case(name, matrix, None)
            if name != "poisson":  # which its own inverse solves in one step
                yield _linear_case(f"{name}, M", matrix, gallery.fast_poisson(side))


def matrix_market(folder: Path) -> dict[str, Any]:
    """Every square matrix in a folder of .mtx or .mtx.gz files."""
    matrices = {
        path.name.partition(".")[0]: scipy.sparse.csr_array(scipy.io.mmread(path, spmatrix=False)) * 1.0
        for path in sorted(Path(folder).glob("*.mtx*"))
    }
    return {name: matrix for name, matrix in matrices.items() if matrix.shape[0] == matrix.shape[1]}


def matrix_market_problems(folder: Path) -> Iterator[Case]:
    return (_linear_case(name, matrix, None) for name, matrix in matrix_market(folder).items())


def right_hand_side(matrix: Any) -> Any:
    return matrix @ np.random.default_rng(0).standard_normal(matrix.shape[0])


def is_symmetric(matrix: Any) -> bool:
    return matrix.dtype.kind == "f" and bool(abs(matrix - matrix.T).max() <= 1e-14 * abs(matrix).max())


def _linear_case(name: str, matrix: Any, preconditioner: Any) -> Case:
    return Case(name, matrix.dot, right_hand_side(matrix), preconditioner, is_symmetric(matrix))


def stencils(side: int) -> dict[str, Any]:
    flows = {f"convection {speed}": gallery.convection_diffusion(side, speed) for speed in (20, 200)}
    return {"poisson": gallery.poisson(side), **flows, "helmholtz": gallery.helmholtz(side)}


def cube(side: int, speed: float, shift: float = 0.0) -> Any:
    """The seven-point stencil of -Laplace u + speed (u_x + u_y + u_z) - shift u, times h^2."""
    h = 1 / (side + 1)
    weights = [-1 - speed * h / 2, 2 - shift * h**2 / 3, -1 + speed * h / 2]
    line = scipy.sparse.diags_array(weights, offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line, format="csr")


def _flow(side: int, speed: float) -> Any:
    """Oseen's equations for two velocities and a pressure, or with no speed Stokes's: [[K, B^T], [B, 0]]."""
    slope = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(side, side))
    same, block = scipy.sparse.eye_array(side), gallery.convection_diffusion(side, speed)
    across, along = scipy.sparse.kron(same, slope), scipy.sparse.kron(slope, same)
    return scipy.sparse.block_array([[block, None, across.T], [None, block, along.T], [across, along, None]])


def solids() -> dict[str, Any]:
    """Matrices in three dimensions, and saddle points, with n near 10^4."""
    mass = scipy.sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(21, 21))
    matrices = {
        "poisson 3-D": cube(22, 0),
        "27 points 3-D": 27 * scipy.sparse.eye_array(21**3) - functools.reduce(scipy.sparse.kron, [mass] * 3),
        "convection 5 3-D": cube(22, 5),
        "convection 100 3-D": cube(22, 100),
        "helmholtz 3-D": cube(22, 0, 200),
        "stokes": _flow(58, 0),
        "oseen": _flow(58, 40),
    }
    matrices = {name: scipy.sparse.csr_array(matrix) for name, matrix in matrices.items()}
    for matrix in matrices.values():
        matrix.eliminate_zeros()
    return matrices


def _diffusion(side: int, dimensions: int, decades: float) -> Any:
    """Finite volumes, with a smooth random conductivity whose logarithm deviates by that many decades."""
    shape = (side,) * dimensions
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(shape), 3).ravel()
    slopes = _slopes(side, dimensions)
    faces = 10 ** (decades * abs(slopes) @ field / (2 * field.std()))
    return slopes.T @ scipy.sparse.diags_array(faces) @ slopes


def _slopes(side: int, dimensions: int) -> Any:
    """From the cells of a grid to all their faces."""
    step = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(side + 1, side))
    lines = [
        [step if k == axis else scipy.sparse.eye_array(side) for k in range(dimensions)]
        for axis in range(dimensions)
    ]
    kron = functools.partial(scipy.sparse.kron, format="csr")
    return scipy.sparse.vstack([functools.reduce(kron, line) for line in lines], format="csr")


def _darcy(side: int) -> Any:
    """Mixed form in 3-D, with a random resistance on each face."""
    slopes = _slopes(side, 3)
    resistances = 10 ** np.random.default_rng(0).uniform(-1, 1, slopes.shape[0])
    return scipy.sparse.block_array([[scipy.sparse.diags_array(resistances), slopes], [slopes.T, None]])


def applications() -> dict[str, Callable[[], tuple[Any, int]]]:
    """Builders of a matrix of each kind that preconditioners are for, with the unknowns of its nodes."""
    return {
        "poisson 2-D": lambda: (gallery.poisson(500), 1),
        "poisson 3-D": lambda: (cube(64, 0), 1),
        "porous 3-D": lambda: (_diffusion(56, 3, 1.0), 1),
        "time step 3-D": lambda: (cube(64, 0) + scipy.sparse.eye_array(64**3), 1),
        "convection 2-D": lambda: (gallery.convection_diffusion(450, 400), 1),
        "convection 3-D": lambda: (cube(56, 60), 1),
        "elasticity 2-D": lambda: (gallery.elasticity((500, 125)), 2),
        "elasticity 3-D": lambda: (gallery.elasticity((60, 15, 15)), 3),
        "stokes 2-D": lambda: (gallery.stokes(200), 1),
        "stokes 3-D": lambda: (gallery.stokes(28, 3), 1),
        "oseen 2-D": lambda: (gallery.stokes(180, 2, 100), 1),
        "oseen 3-D": lambda: (gallery.stokes(28, 3, 30), 1),
        "darcy 3-D": lambda: (_darcy(32), 1),
        "helmholtz 2-D": lambda: (gallery.helmholtz(300, 30_000), 1),
        "plate": lambda: (gallery.poisson(280) @ gallery.poisson(280), 1),
    }


def generated_classes(samples: int, n: int) -> tuple[Any, Any]:
    """Binary features with noisy, linearly separable labels."""
    rng = np.random.default_rng(0)
    features = (rng.random((samples, n)) < rng.uniform(0.02, 0.5, n)) * 1.0
    features[:, 0] = 1.0
    scores = features @ rng.standard_normal(n) + rng.standard_normal(samples)
    return features, scores > np.median(scores)


def nonlinear_problems(sides: Iterable[int]) -> Iterator[Case]:
    dense = {
        "H-equation 0.9": gallery.h_equation(100, 0.9),
        "H-equation 0.9999": gallery.h_equation(1000, 0.9999),
        "elastic net": gallery.elastic_net(100),
        "logistic": gallery.logistic_regression(*generated_classes(5000, 300), penalty=1e-4),
    }
    for name, problem in dense.items():
        yield Case(name, problem.fun, problem.x0)
    for side in sides:
        for name, problem in (("bratu", gallery.bratu(side)), ("burgers", gallery.burgers(side))):
            if side**2 < 10**5:  # divided by the diagonal, so that x - F is a sound step for Anderson
                yield Case(name, lambda x, fun=problem.fun: fun(x) / 4, problem.x0)
            yield Case(f"{name}, M", problem.fun, problem.x0, gallery.fast_poisson(side))


def _attracts(func: Callable[[Any], Any], x: Any) -> bool:
    return bool(abs(np.linalg.eigvals(approx_fprime(x, func))).max() < 1.001)


def map_problems() -> Iterator[Case]:
    """An answer must not have drifted, lost the total, or ended at a saddle."""

    def case(name: str, problem: gallery.MapProblem, is_right: Callable[[Any], bool]) -> Case:
        return Case(name, lambda x: x - problem.func(x), problem.x0, is_right=is_right)

    for n, stride in ((200, 1.0), (600, 0.2), (1500, 5.0)):
        yield case(f"lasso, stride {stride:g}", gallery.lasso(n, stride), lambda z: True)
    for n, blur in ((100, 0.01), (100, 0.003), (300, 0.003)):
        yield case(f"sinkhorn, blur {blur:g}", gallery.sinkhorn(n, blur), lambda u: abs(u.mean()) < np.ptp(u))
    for clusters, spacing in ((2, 1.5), (3, 2.5), (5, 4.0)):
        problem = gallery.gaussian_mixture(clusters, spacing)
        yield case(f"mixture, spacing {spacing:g}", problem, functools.partial(_attracts, problem.func))
    for n in (30, 200, 1000):
        yield case("markov chain", gallery.markov_chain(n), lambda p: abs(p.sum() - 1) < 1e-6)
