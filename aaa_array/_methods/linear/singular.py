"""Whether a solve has stalled because A is singular, shown by a null vector.

The system A s = -A z always has a solution, so z + s is the part of z in the null space. If there is none, it
is the error of that solve, and A does not annihilate it.
"""

from collections.abc import Callable

import numpy as np

from ..._problem.point import Point
from ..._problem.scaled import ScaledProblem
from ..._problem.scaling import matrix_scales
from ..._problem.system import LinearSystem
from ..._vectors.arrays import Array
from ..._vectors.maps import Map
from .variants import KrylovSolve

# A z is rounding error at this many roundings of its terms.
_ROUNDINGS = 8
# Each solve gains half of the digits, and the first may only find the null space.
_SOLVES = 4
# They may take this many products more than the run has so far.
_SPARE_PRODUCTS = 50
# They are given up when this share of those has not halved a residual.
_IDLE = 0.1


def _terms(
    problem: ScaledProblem, rng: np.random.Generator, system: LinearSystem, matrix: Map
) -> Callable[[Array], Array]:
    """The size of the terms in each row of A z. It is equilibrated, or bad scaling would look singular."""
    space, xp = problem.space, problem.space.xp
    if not matrix.entries:
        size = space.peak(matrix.apply(space.signs(rng)))
        return lambda z: size * space.peak(z)
    columns = matrix_scales(system, problem.start, is_first=True)[1]
    rows = xp.abs(system.matrix.magnitudes().apply(space.cast(columns)))
    return lambda z: rows * space.peak(z / columns)


def null_vector(
    problem: ScaledProblem,
    rng: np.random.Generator,
    matrix: Map,
    guess: Array,
    begin: Callable[[Point], KrylovSolve],
) -> Array | None:
    """Of unit length, or None if none is found. `begin` starts a solve from a point."""
    space, system, z = problem.space, problem.system, guess
    assert isinstance(system, LinearSystem)
    terms, budget = _terms(problem, rng, system, matrix), 2 * problem.spent + _SPARE_PRODUCTS
    for solves in range(_SOLVES + 1):
        if not space.tiny < (length := space.norm(z)) < 1 / space.tiny:
            break
        z = z / length
        image = space.copy(matrix.apply(space.copy(z)))
        if not space.anywhere(~(space.xp.abs(image) <= _ROUNDINGS * space.eps * terms(z))):
            return z
        point = problem.with_merit(Point(z, image, *[space.norm(image)] * 2))
        if solves == _SOLVES or problem.spent >= budget or not space.tiny < point.merit < 1 / space.tiny:
            break
        solve, tolerance = begin(point), space.eps_1_4**2 * point.merit
        while problem.spent < budget and solve.idle <= _IDLE * budget and not solve.has_ended(tolerance):
            solve.update(1, tolerance)
        z = z + solve.step()[0]
        solve.close()
        budget = budget if solve.idle <= _IDLE * budget else 0
    return None
