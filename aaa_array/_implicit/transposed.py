"""The backward pass: J^H w = g."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

from .._driver.result import Result
from .._entry.linear import solve
from .._entry.options import space_of, split_atol
from .._entry.pipelines import ConvergenceError, inverse
from .._factors.lowrank import LowRank
from .._vectors.arrays import Array
from .._vectors.maps import Deferred, Scaling, join_parts, split_parts
from .._vectors.space import Function, Space

# From w -> J^H w and from g, to w. All are shaped like x.
Backward = Callable[[Function, Array], Array]
SECOND_ORDER = "aaa_array.implicit does not support second derivatives: its backward pass has no gradient."


_SINGULAR = " At x, J may be singular, or the function may hide its dependence on x from the library."


def checked(result: Result, is_backward: bool = False) -> Array:
    if not result.success:
        what, advice = ("backward solve", _SINGULAR) if is_backward else ("solve", "")
        error = ConvergenceError(f"The {what} failed. {result.message}{advice}")
        error.result = result
        raise error
    return result.x


def _helper(operator: Any) -> Any:
    """The forward run's operator, if it holds an M, scales or all of J.

    Modes alone save a quarter of the products at best, for no less time, and can double them.
    """
    linear = operator._map
    return (
        None
        if isinstance(linear.built if isinstance(linear, Deferred) else linear, LowRank | Scaling)
        else operator
    )


class Transposed:
    """A `Backward`. `matrix` is A, if that has entries."""

    def __init__(self, forward: Result, options: dict[str, Any], matrix: Any = None) -> None:
        self._space = space = space_of(forward.x, "x", None)[1]
        self._matrix, self._memory, self._n = matrix, options.get("memory"), forward.inverse_jacobian.shape[0]
        with space.working():
            self._operator = _helper(forward.inverse_jacobian)
        rtol = options.get("rtol")
        if not rtol and (atol := split_atol(options.get("atol"))[0]):  # whose units are those of F, not of g
            rtol = min(atol / (forward.history[0] or 1.0), space.sqrt_eps)
        self._rtol = max(float(rtol), space.eps_3_4) if rtol else None

    def __call__(self, pull: Function, g: Array) -> Array:
        space = self._space
        with space.working():
            peak = space.peak(space.adopt(g, "the cotangent"))
        if peak == math.inf:  # which loss scaling expects to get back
            return g * math.nan
        if self._operator is not None:
            with contextlib.suppress(ConvergenceError):
                return self._solve(pull, g, self._adjoint_of(self._operator, g.reshape(self._n, -1)[:, 0]))
        return self._solve(pull, g, None)

    @staticmethod
    def _adjoint_of(operator: Any, sample: Array) -> Any:
        """An M with no adjoint is most often Hermitian, and stands in for it."""
        try:
            operator.rmatvec(sample)
        except NotImplementedError:
            return operator
        return operator.H

    def _solve(self, pull: Function, g: Array, m: Any) -> Array:
        space, shape = self._space, tuple(g.shape)
        options: dict[str, Any] = {"rtol": self._rtol, "memory": self._memory}
        if self._matrix is not None:
            columns = g.reshape(self._n, -1)
            solver = inverse(self._matrix, like=columns[:, 0], M=m and m.H, **options)
            return (solver.H @ columns).reshape(shape)

        def precondition(v: Array) -> Array:
            return (m @ v.reshape(self._n, -1)).reshape(shape)

        def on_parts(function: Function) -> Function:
            return lambda v: split_parts(space, function(join_parts(space, v).reshape(shape)).reshape(-1))

        if not space.is_complex or _is_complex_linear(space, pull, g):
            return checked(solve(pull, g, M=m and precondition, grid=True, **options), is_backward=True)
        result = solve(
            on_parts(pull), split_parts(space, g.reshape(-1)), M=m and on_parts(precondition), **options
        )
        return join_parts(space, checked(result, is_backward=True)).reshape(shape)


def _is_complex_linear(space: Space, pull: Function, g: Array) -> bool:
    along, across = (space.adopt(pull(v), "J^H w") for v in (g, 1j * g))
    return space.norm(across - 1j * along) <= space.eps_3_4 * space.norm(along)
