"""The backward pass, J^H w = g: what is learnt of J, and the scales and preconditioners that are tried."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .._driver.result import Result, Status
from .._entry.linear import LinearSolver
from .._entry.options import Options, space_of
from .._entry.pipelines import failure
from .._factors.lowrank import LowRank
from .._preconditioners.factorised import inverted
from .._problem.operators import Caller, UserOperator, as_map
from .._problem.scaling import BAD_SPREAD, is_uneven, positive
from .._vectors.arrays import Array
from .._vectors.maps import (
    Adjoint,
    Chain,
    Deferred,
    Diagonal,
    Functions,
    Map,
    OnParts,
    OnWhole,
    Scaling,
    compose,
    is_identity,
    join_parts,
    split_parts,
)
from .._vectors.matrices import matrix_map
from .._vectors.space import Function, Space
from .refinement import Refinement

# From w -> J^H w and from g, to w. All are shaped like x.
Backward = Callable[[Function, Array], Array]
SECOND_ORDER = "aaa_array.implicit does not support second derivatives: its backward pass has no gradient."

_INACCURATE = (
    "Some entry of the gradient could not be made accurate. At x, J may be singular to this precision, as "
    "for a map that keeps a total, or the function may hide its dependence on x from the library."
)
# Sweeps of Sinkhorn and Knopp's equilibration, and the random products that stand for one with |J|.
_SWEEPS, _PROBES = 2, 2
# Up to this n, all of J is the last resort. It takes n products, and 32 MB.
_WHOLE_SIZE = 2000
# Two products that should agree differ by about this many of their roundings, on average over the entries.
_ROUNDINGS = 4.0


def _without_modes(linear: Map) -> Map:
    """What the forward run's operator holds of an M, of scales or of all of J.

    Its low-rank part saves a quarter of the products at best, and mixes large entries into small ones.
    """
    match linear:
        case Deferred():
            return _without_modes(linear.built)
        case Chain():
            return compose(_without_modes(linear.outer), _without_modes(linear.inner))
        case OnWhole() if not is_identity(inner := _without_modes(linear.inner)):
            return OnWhole(linear.space, inner)
        case LowRank() | Scaling() | OnWhole():
            return Scaling(linear.space)
    return linear


class Transposed:
    """A `Backward`. `matrix` is A, if that has entries, and then nothing may change it."""

    def __init__(self, forward: Result, memory: int | None, matrix: Any = None) -> None:
        self._memory, self._matrix = memory, matrix
        model, whole = forward.inverse_jacobian._map, space_of(forward.x, "x", None)[1]
        self._whole, self._space = whole, model.space  # of all of x, and of one column
        with whole.working():
            self._x, helper = whole.copy(whole.adopt(forward.x, "x")), _without_modes(model)
        self._helper = None if is_identity(helper) else helper

    def __call__(self, pull: Function, g: Array) -> Array:
        shape, whole, space, x = tuple(g.shape), self._whole, self._space, self._x
        call = Caller(whole)
        with whole.working():
            g = whole.adopt(g, "the cotangent")
            if whole.peak(g) == math.inf:  # which loss scaling expects to get back
                return whole.hand_over(g * math.nan, shape)
            helper = self._helper and _adjoint_or_itself(self._helper)
            if self._matrix is None:
                helper = helper and Functions(whole, partial(_by_columns, space, helper.apply), None)
                solver = _Solver(_products(whole, pull, call, shape), helper, self._memory)
                return whole.hand_over(solver.solve(x, g), shape)
            solver = _Solver(Adjoint(as_map(self._matrix, space, "A", call)), helper, self._memory)
            return whole.hand_over(_by_columns(space, solver.solve, x, g), shape)


def _by_columns(space: Space, function: Callable[..., Array], *flat: Array) -> Array:
    columns = zip(*(v.reshape(space.size, -1).T for v in flat))
    return space.xp.stack([space.copy(function(*each)) for each in columns], axis=1).reshape(-1)


def _adjoint_or_itself(linear: Map) -> Map:
    """An M with no adjoint is most often Hermitian, and stands in for it."""
    try:
        linear.adjoint(linear.space.zeros())
    except NotImplementedError:
        return linear
    return Adjoint(linear)


def _products(space: Space, pull: Function, call: Caller, shape: tuple[int, ...]) -> Map:
    """J^H. Its adjoint comes from differentiating it once more, which few runs need."""
    assert space.linearise is not None
    linearise = space.linearise

    def as_products(function: Function) -> Map:
        return UserOperator(space, function, "the Jacobian", call, shape)

    push = Deferred(
        space, lambda: as_products(call(linearise, pull, space.hand_over(space.zeros(), shape))[1])
    )
    return Functions(space, as_products(pull).apply, push.apply)


class _Solver:
    def __init__(self, transpose: Map, helper: Map | None, memory: int | None) -> None:
        self._transpose, self._helper, self._memory = transpose, helper, memory
        self.space = space = transpose.space
        self._rng, self._ones = np.random.default_rng(0), space.xp.abs(space.zeros()) + 1
        self._precision, self._is_split = space.eps, False
        if transpose.entries:
            self._gains = self._sizes(transpose, self._ones)
        else:
            self._probe()

    def _probe(self) -> None:
        """A product may be less precise than the dtype, as under autocast, or linear only over the reals."""
        space, xp, apply = self.space, self.space.xp, self._transpose.apply
        signs = space.signs(self._rng)
        self._gains = xp.abs(image := space.copy(apply(space.copy(signs))))

        def disagreement(factor: complex) -> Array:
            other = apply(factor * signs) / factor
            shares = xp.abs(other - image) / (xp.abs(other) + self._gains)
            return space.only(xp.isfinite(shares), shares)

        self._precision = max(space.eps, float(xp.mean(disagreement(0.7))) / _ROUNDINGS)
        self._is_split = space.is_complex and space.peak(disagreement(1j)) > self._precision**0.5

    def solve(self, x: Array, g: Array) -> Array:
        if not self.space.peak(g):
            return self.space.zeros()
        for transpose, rows, m in self._attempts(x):
            refinement = Refinement(transpose, self._precision, self._gains, g)
            w, result = refinement.solve(rows, partial(self._correct, transpose, m))
            if w is not None:
                return w
        failed = dataclasses.replace(result, success=False, status=Status.STAGNATED, message=_INACCURATE)
        raise failure("The backward solve", failed)

    def _attempts(self, x: Array) -> Iterator[tuple[Map, Array, Map]]:
        """J^H, the units of its equations, and M."""
        space, transpose, identity = self.space, self._transpose, Scaling(self.space)
        is_even = not is_uneven(space, self._gains, BAD_SPREAD)
        if is_even:
            yield transpose, self._ones, self._helper or identity
        rows, columns = self._equilibrated(transpose, x)
        if self._helper:
            yield transpose, rows, self._helper
        is_scaled = is_uneven(space, columns / rows, BAD_SPREAD / 2)  # or else I keeps the spectrum
        yield transpose, rows, Diagonal(space, space.cast(columns / rows)) if is_scaled else identity
        if space.size <= _WHOLE_SIZE and not self._is_split:
            whole = matrix_map(space, transpose.to_dense())
            rows, columns = map(space.cast, self._equilibrated(whole, x))
            if inverse := inverted(matrix_map(space, whole.matrix / rows[:, None] * columns)):
                m = compose(Diagonal(space, columns), compose(inverse, Diagonal(space, 1 / rows)))
                yield whole, space.xp.abs(rows), m

    def _sizes(self, linear: Map, v: Array) -> Array:
        """|linear| v, or an estimate of it."""
        space, xp = self.space, self.space.xp
        if linear.entries:
            return xp.abs(linear.magnitudes().apply(space.cast(v)))
        return sum(xp.abs(linear.apply(space.cast(v) * space.signs(self._rng))) for _ in range(_PROBES))

    def _equilibrated(self, transpose: Map, x: Array) -> tuple[Array, Array]:
        """The units of the equations and of w. The first guess at the former is 1 / |x|."""
        space, columns = self.space, self._ones
        rows = 1 / positive(space, space.xp.abs(x))
        for _ in range(_SWEEPS):
            with contextlib.suppress(RuntimeError, TypeError, ValueError):  # F has no second derivative
                columns = 1 / positive(space, self._sizes(Adjoint(transpose), 1 / rows))
            rows = positive(space, self._sizes(transpose, columns))
        return rows, columns

    def _correct(
        self, transpose: Map, m: Map, rows: Array, residual: Array, share: float
    ) -> tuple[Array, Result]:
        """Solve R^-1 J^H s = R^-1 r with the preconditioner M R, which has the spectrum of J^H M."""
        space, rhs = self.space, residual
        if rows is not self._ones:
            rows = space.cast(rows)
            transpose, rhs = compose(Diagonal(space, 1 / rows), transpose), residual / rows
            m = compose(m, Diagonal(space, rows))
        inner = space.retyped(complex_=False, size=2 * space.size) if self._is_split else space
        if self._is_split:
            transpose, m, rhs = OnParts(inner, transpose), OnParts(inner, m), split_parts(space, rhs)
        solver = LinearSolver(transpose, inner, Options(M=m, rtol=share, memory=self._memory), 1)
        result = solver.solve(inner.hand_over(rhs), None, (inner.size,))
        step = inner.adopt(result.x, "x")
        return join_parts(space, step) if self._is_split else step, dataclasses.replace(
            result, inverse_jacobian=None
        )
