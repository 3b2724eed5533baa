"""Whether a solve has stalled because A is singular, shown by a null vector.

The system A s = -A z always has a solution, so z + s is the part of z in the null space. If there is none, it
is the error of that solve, and A does not annihilate it.
"""

from collections.abc import Callable

from ..._driver.run import Run
from ..._problem.point import Point
from ..._problem.scaling import matrix_scales
from ..._problem.system import LinearSystem
from ..._vectors.arrays import Array
from ..._vectors.maps import Map
from .pace import Course

# A z is rounding error at this many roundings of its terms.
_ROUNDINGS = 8
# Each solve gains half of the digits, and the first may only find the null space.
_SOLVES = 4
# They may take this many products more than the run has so far.
_SPARE_PRODUCTS = 50
# They are given up when this share of those has not halved a residual.
_IDLE = 0.1


def _terms(run: Run, system: LinearSystem, matrix: Map) -> Callable[[Array], Array]:
    """The size of the terms in each row of A z. It is equilibrated, or bad scaling would look singular."""
    space, xp = run.space, run.space.xp
    if not matrix.entries:
        size = space.peak(matrix.apply(space.signs(run.rng)))
        return lambda z: size * space.peak(z)
    columns = matrix_scales(system, run.start, is_first=True)[1]
    rows = xp.abs(system.matrix.magnitudes().apply(space.cast(columns)))
    return lambda z: rows * space.peak(z / columns)


def null_vector(run: Run, matrix: Map, guess: Array, begin: Callable[[Point], Course]) -> Array | None:
    """Of unit length, or None if none is found. `begin` starts a solve from a point."""
    space, gate, system, z = run.space, run.gate, run.system, guess
    assert isinstance(system, LinearSystem)
    terms, budget = _terms(run, system, matrix), 2 * gate.spent + _SPARE_PRODUCTS
    for solves in range(_SOLVES + 1):
        if not space.tiny < (length := space.norm(z)) < 1 / space.tiny:
            break
        z = z / length
        image = space.copy(matrix.apply(space.copy(z)))
        if not space.anywhere(~(space.xp.abs(image) <= _ROUNDINGS * space.eps * terms(z))):
            return z
        point = gate.weigh(Point(z, image, *[space.norm(image)] * 2))
        if solves == _SOLVES or gate.spent >= budget or not space.tiny < point.merit < 1 / space.tiny:
            break
        course, tolerance = begin(point), space.loose**2 * point.merit
        while gate.spent < budget and course.idle <= _IDLE * budget and not course.has_ended(tolerance):
            course.update(1, tolerance)
        z = z + course.step()[0]
        course.close()
        budget = budget if course.idle <= _IDLE * budget else 0
    return None
