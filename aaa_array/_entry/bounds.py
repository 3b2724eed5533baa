"""Read `bounds`, and other options that have a value for each unknown."""

import math
import numbers
from typing import Any

import numpy as np

from .._problem.box import COMPLEX_UNKNOWNS, Box
from .._vectors.arrays import Array, is_complex, library
from .._vectors.libraries import as_array
from .._vectors.space import Space
from .boundary import warn

_TWO_READINGS = (
    "With two unknowns, bounds is read as (lower, upper), but these would also fit as a (min, max) pair for "
    "each unknown. To leave no doubt, pass scipy.optimize.Bounds(lower, upper)."
)


def read_bounds(bounds: Any, space: Space, x0: Array, is_batch: bool = False) -> Box | None:
    """Checked against the start. None if nothing is bounded."""
    shape = tuple(x0.shape)
    system = shape[1:] if is_batch and x0.ndim > 1 else (space.size,)  # what pairs may be given for

    def box_of(sides: Any) -> Box:
        name, defaults = "each side of bounds", (-math.inf, math.inf)
        given = (default if side is None else side for side, default in zip(sides, defaults, strict=True))
        return Box(space, *(for_each_unknown(side, name, space, shape) for side in given))

    with space.together():
        if space.is_complex:
            raise ValueError(COMPLEX_UNKNOWNS)
        box = box_of(_sides(bounds, system))
    lower, upper, x, has_two = box.lower, box.upper, space.adopt(x0, "x0"), math.prod(system) == 2
    everywhere = space.xp.ones_like(x, dtype=space.xp.bool)
    hint = " With two unknowns they are (lower, upper), and not a pair for each unknown." * has_two
    if count := space.count(everywhere & ~(lower <= upper)):
        raise ValueError(f"bounds are crossed or NaN for {count} of {space.total} unknowns.{hint}")
    if count := space.count((x < lower) | (x > upper)):
        raise ValueError(f"x0 is outside the bounds in {count} of {space.total} unknowns.{hint}")
    other = _unzipped(bounds) if has_two and space.comm is None else None
    if other and other[0][1] != other[1][0] and box_of(np.reshape(side, system) for side in other).holds(x):
        warn(_TWO_READINGS)
    return box if space.anywhere(everywhere & ((lower > -math.inf) | (upper < math.inf))) else None


def _sides(bounds: Any, shape: tuple[int, ...]) -> Any:
    if hasattr(bounds, "lb"):
        return bounds.lb, bounds.ub
    if isinstance(bounds, tuple | list | np.ndarray):
        if len(bounds) == 2:
            return bounds
        if len(bounds) == math.prod(shape) and (sides := _unzipped(bounds)):
            return [np.reshape(side, shape) for side in sides]
    raise ValueError(
        "bounds must be a pair (lower, upper), a pair (min, max) for each unknown, or a scipy.optimize.Bounds"
    )


def _unzipped(pairs: Any) -> tuple[list[float], list[float]] | None:
    """The lower and the upper bounds, if these are pairs as `scipy.optimize.minimize` takes them."""
    if not isinstance(pairs, tuple | list | np.ndarray):
        return None
    for pair in pairs:
        is_pair = isinstance(pair, tuple | list) or (isinstance(pair, np.ndarray) and pair.ndim == 1)
        if not (is_pair and len(pair) == 2 and all(isinstance(end, numbers.Real | None) for end in pair)):
            return None
    lower = [-math.inf if low is None else float(low) for low, _ in pairs]
    return lower, [math.inf if high is None else float(high) for _, high in pairs]


def for_each_unknown(value: Any, name: str, space: Space, shape: tuple[int, ...]) -> Array:
    """A real vector, or an array with no axes. Host arrays serve on any device: Bounds holds no others."""
    xp, array = space.xp, as_array(value, name)
    given = tuple(array.shape)
    if is_complex(array.dtype):
        raise ValueError(f"{name} must be real")
    is_flat = given == (space.size,) and not _broadcasts(given, shape)
    if not (is_flat or math.prod(given) == 1 or _broadcasts(given, shape)):
        raise ValueError(f"{name} must be a number or fit the shape of x0, {shape}, but has shape {given}")
    array = space.upload(array) if library(array) == "numpy" else space.cast(space.take_in(array, name))
    if math.prod(given) == 1:
        return space.copy(xp.reshape(array, ()))
    return space.copy(space.receive(array if is_flat else xp.broadcast_to(array, shape), name))


def _broadcasts(given: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    return len(given) <= len(shape) and all(
        a in (1, b) for a, b in zip(given[::-1], shape[::-1], strict=False)
    )
