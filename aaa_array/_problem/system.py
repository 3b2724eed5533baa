"""F(x) = 0 on flat vectors, with every call of the user's code counted and insulated."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._vectors.arrays import Array, is_complex, unmasked
from .._vectors.maps import Map, OnParts, OnWhole, join_parts, split_parts
from .._vectors.space import NeedsComplex, Space
from .box import Box
from .fence import Fence
from .objective import Objective
from .operators import Caller
from .point import Point

_APART = contextlib.nullcontext()


class OutOfEvaluations(Exception):
    """The next call of the function would exceed maxfev."""


@dataclass
class Counts:
    nfev: int = 0
    njev: int = 0
    njvp: int = 0
    nvjp: int = 0

    def add_products(self, count: int) -> None:
        self.njvp += count


@dataclass(frozen=True)
class Equations:
    """What the user gave. For a fixed-point problem these describe g, and F is x - g."""

    fun: Callable[..., Any]
    args: tuple[Any, ...] = ()
    jac: Any = None
    jvp: Callable[..., Any] | None = None
    vjp: Callable[..., Any] | None = None
    is_fixed_point: bool = False
    pattern: Any = None  # of the Jacobian, as a SciPy matrix
    box: Box | None = None
    objective: Callable[..., Any] | None = None

    @property
    def has_jac(self) -> bool:
        """Whether J comes from `jac`, or beside F."""
        return self.jac is True or callable(self.jac)


class System:
    """The equations as the methods see them.

    `space` is `user_space`, unless F is complex and not holomorphic. Then it holds real and imaginary
    parts, on which J is linear.
    """

    def __init__(
        self,
        equations: Equations,
        space: Space,
        shape: tuple[int, ...],
        call: Caller,
        counts: Counts,
        maxfev: float = math.inf,
        first_value: Array = None,
    ) -> None:
        self.equations, self.shape, self.call, self.counts = equations, shape, call, counts
        self.space = self.user_space = space
        self.maxfev = maxfev
        # The function's value at the start, kept while a complex derivative may force a new start.
        self.first_value = first_value
        self._is_started = False
        self._last_x: Array = None
        self._jacobian: Any = None  # there, if the function gives it
        self.raised: Exception | None = None  # by the function
        self.has_derivative = equations.jac is not None or equations.jvp is not None
        self.sparsity: Any = None  # made from the pattern, once the space is settled
        self._name = "the result of func" if equations.is_fixed_point else "the result of fun"
        self.objective = None if equations.objective is None else Objective(self._call_objective, space)
        self.fence = Fence(equations.box, self.objective) if equations.box or self.objective else None
        self._image: Array = None

    @property
    def forms_matrix(self) -> bool:
        """Whether J comes whole, at a cost that makes it worth keeping for a step or two."""
        if self.sparsity is None or self.has_derivative:
            return self.equations.has_jac
        return self.sparsity.is_whole

    def to_user(self, v: Array) -> Array:
        """A vector in the user's shape. It may share its buffer with v."""
        if self.space is not self.user_space:
            v = join_parts(self.user_space, v)
        return self.user_space.hand_over(v, self.shape)

    def inward(self, linear: Map) -> Map:
        if self.space is self.user_space:
            return linear
        return linear.inner if isinstance(linear, OnWhole) else OnParts(self.space, linear)

    def outward(self, linear: Map) -> Map:
        return linear if self.space is self.user_space else OnWhole(self.user_space, linear)

    def call_fun(self, x: Array) -> Any:
        if self.counts.nfev >= self.maxfev:
            raise OutOfEvaluations
        self.counts.nfev += 1
        try:
            value = self.call(self.equations.fun, x, *self.equations.args)
        except Exception as error:
            self.raised = error
            raise
        if self.equations.jac is True:
            if not (isinstance(value, tuple | list) and len(value) == 2):
                raise TypeError("with jac=True the function must return a pair: its value and its Jacobian")
            value, self._jacobian = value
        return value if type(value) is np.ndarray else unmasked(value)

    def call_jac(self, x: Array) -> Any:
        """With jac=True, that of the last evaluation serves if it was at x. The next may overwrite it."""
        if self.equations.jac is not True:
            return self.call(self.equations.jac, self.to_user(self.space.copy(x)), *self.equations.args)
        if x is not self._last_x:
            self._value(x)
        return self._jacobian.copy() if hasattr(self._jacobian, "copy") else self._jacobian

    def _call_objective(self, x: Array) -> Any:
        assert self.equations.objective is not None
        try:
            return self.call(self.equations.objective, self.to_user(self.space.copy(x)), *self.equations.args)
        except Exception as error:
            self.raised = error
            raise

    def _value(self, x: Array, is_spare: bool = False) -> Array:
        """F(x) in the precision that the user's function chose, perhaps in its own buffer."""
        user, xp = self.user_space, self.space.xp
        value = None if self._is_started else self.first_value
        if self.fence and self._is_started and self.fence.bars(x):  # no method or probe can get past this
            return xp.full_like(x, math.nan)
        if value is None:
            given = x if is_spare and not self.equations.is_fixed_point else self.space.copy(x)
            value, self._last_x = (
                self.call_fun(self.to_user(given)),
                x if self.equations.jac is True else None,
            )
            with _APART if self._is_started else user.together():
                value = user.receive(value, self._name)
        turned_complex = value.dtype != user.dtype and not user.is_complex and is_complex(value.dtype)
        is_first, self._is_started = not self._is_started, True
        if is_first and not user.is_complex:
            must_restart = user.any_rank(turned_complex)
            is_kept = must_restart or self.has_derivative or self.equations.vjp
            self.first_value = user.copy(value) if is_kept else None
            if must_restart:
                raise NeedsComplex(self._name)
        if turned_complex:  # a trial point outside the domain on which F is real
            value = xp.where(xp.imag(value) == 0, xp.real(value), math.nan)
        elif value.dtype != user.dtype and not xp.isdtype(value.dtype, ("real floating", "complex floating")):
            value = user.cast(value)
        if self.space is not user:
            value = split_parts(user, user.cast(value))
        if self.objective:
            self._image = value
        return x - value if self.equations.is_fixed_point else value

    def residual(self, x: Array) -> Array:
        """F(x), valid until the next evaluation. It may overwrite x."""
        return self.space.cast(self._value(x, is_spare=True))

    def evaluate(self, x: Array, measure: Callable[[Array], float] | None = None) -> Point:
        """F(x) and its norm, which `measure` may compute on the way to something else."""
        space, value = self.space, self._value(x)
        f = space.cast(value)
        if f is value and not self.equations.is_fixed_point:
            f = space.copy(f)
        norm = (measure or space.norm)(f)
        if norm < space.tiny / space.eps:
            norm = max(norm, space.peak(value))  # casting to single precision may have flushed it to zero
            norm = norm if space.peak(x) < math.inf else math.inf  # a zero at infinity is no best point
        if self.objective is None or norm == math.inf:
            return Point(x, f, norm, norm)
        image = space.copy(space.cast(self._image))
        return Point(x, f, norm, norm, self.objective.level(x), image)

    def split(self, start: Point) -> Point:
        """From now on work with real and imaginary parts. Returns the start in that form."""
        user = self.user_space
        self.space = user.retyped(complex_=False, size=2 * user.size)
        image = None if start.image is None else split_parts(user, start.image)
        return start._replace(x=split_parts(user, start.x), f=split_parts(user, start.f), image=image)


class LinearSystem(System):
    """F(x) = A x - b."""

    def __init__(self, a: Map, b: Array, shape: tuple[int, ...], call: Caller, counts: Counts) -> None:
        super().__init__(Equations(a.apply_precisely), a.space, shape, call, counts)
        self.matrix, self.has_derivative, self.b = a, True, b

    def _value(self, x: Array, is_spare: bool = False) -> Array:
        self.counts.nfev += 1
        return self.equations.fun(self.space.copy(x)) - self.b
