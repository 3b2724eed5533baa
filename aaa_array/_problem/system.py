"""F(x) = 0 on flat vectors, with every call of the user's code counted and insulated."""

import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._vectors.arrays import Array, is_complex, unmasked
from .._vectors.maps import Map, OnParts, OnWhole, join_parts, split_parts
from .._vectors.petsc import is_petsc
from .._vectors.space import NeedsComplex, Space
from .box import Box
from .domain import is_domain_error
from .feasible import FeasibleSet
from .objective import Objective
from .operators import Caller
from .point import Point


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
        self._is_started = self._is_past_start = False  # the function, and the objective, have seen x0
        self._is_bare = space.library == "numpy" and len(shape) == 1  # a vector is as the function takes it
        self._gives_pair = equations.jac is True
        self._last_x: Array = None
        self._jacobian: Any = None  # there, if the function gives it
        self.raised: Exception | None = None  # by the function
        self.domain_error: str | None = None  # the last that counted as NaN
        self.has_derivative = equations.jac is not None or equations.jvp is not None
        self.sparsity: Any = None  # made from the pattern, once the space is settled
        self._name = "the result of func" if equations.is_fixed_point else "the result of fun"
        self.objective = None if equations.objective is None else Objective(self._unowned_call(), space)
        self.box, self.is_map = equations.box, equations.is_fixed_point
        self.feasible = FeasibleSet(self.box, self.objective) if self.box or self.objective else None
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
        if self._gives_pair:
            if not (isinstance(value, tuple | list) and len(value) == 2):
                raise TypeError("with jac=True the function must return a pair: its value and its Jacobian")
            value, self._jacobian = value
        return value if type(value) is np.ndarray else unmasked(value)

    def call_jac(self, x: Array) -> Any:
        """With jac=True, that of the last evaluation serves if it was at x. The next may overwrite it."""
        if not self._gives_pair:
            return self.call(self.equations.jac, self.to_user(self.space.copy(x)), *self.equations.args)
        if x is not self._last_x:
            self._value(x)
        # A Mat is copied as it is read.
        is_kept = hasattr(self._jacobian, "copy") and not is_petsc(self._jacobian)
        return self._jacobian.copy() if is_kept else self._jacobian

    def _unowned_call(self) -> Callable[[Array], Any]:
        """The bound method would make a reference cycle."""
        system = weakref.proxy(self)
        return lambda x: system._call_objective(x)

    def _call_objective(self, x: Array) -> Any:
        assert self.equations.objective is not None
        try:
            return self.call(self.equations.objective, self.to_user(self.space.copy(x)), *self.equations.args)
        except Exception as error:
            if self._is_past_start and self._counts_as_nan(error):
                return math.nan
            self.raised = error
            raise

    def _counts_as_nan(self, error: Exception) -> bool:
        """Not with comm, where the other ranks may be waiting inside the function."""
        if self.space.comm is not None or not is_domain_error(error):
            return False
        self.domain_error, self.raised = f"{type(error).__name__}: {error}", None
        return True

    def _value(self, x: Array, is_spare: bool = False) -> Array:
        """F(x) in the precision that the user's function chose, perhaps in its own buffer."""
        user, xp = self.user_space, self.space.xp
        if not self._is_started:
            value = self._start_value(x)
        elif self.feasible and self.feasible.excludes(x):  # no method or probe can get past this
            return xp.full_like(x, math.nan)
        else:
            given = x if is_spare and not self.is_map else self.space.copy(x)
            given = given if user is self.space and self._is_bare else self.to_user(given)
            self._last_x = x if self._gives_pair else None
            try:
                value = self.call_fun(given)
            except Exception as error:
                if error is not self.raised or not self._counts_as_nan(error):
                    raise
                self._last_x = None
                return xp.full_like(x, math.nan)
            value = user.receive(value, self._name)
        if value.dtype != user.dtype:
            if not user.is_complex and is_complex(value.dtype):  # outside the domain on which F is real
                value = xp.where(xp.imag(value) == 0, xp.real(value), math.nan)
            elif not xp.isdtype(value.dtype, ("real floating", "complex floating")):
                value = user.cast(value)
        if self.space is not user:
            value = split_parts(user, user.cast(value))
        if self.objective:
            self._image = value
        return x - value if self.is_map else value

    def _start_value(self, x: Array) -> Array:
        """The first call decides whether the problem is complex."""
        user, value = self.user_space, self.first_value
        if value is None:
            value, self._last_x = self.call_fun(self.to_user(user.copy(x))), x if self._gives_pair else None
            with user.together():
                value = user.receive(value, self._name)
        self._is_started = True
        if not user.is_complex:
            must_restart = user.any_rank(is_complex(value.dtype))
            is_kept = must_restart or self.has_derivative or self.equations.vjp
            self.first_value = user.copy(value) if is_kept else None
            if must_restart:
                raise NeedsComplex(self._name)
        return value

    def residual(self, x: Array) -> Array:
        """F(x), valid until the next evaluation. It may overwrite x."""
        return self.space.cast(self._value(x, is_spare=True))

    def evaluate(self, x: Array, measure: Callable[[Array], float] | None = None) -> Point:
        """F(x) and its norm, which `measure` may compute on the way to something else."""
        space, value = self.space, self._value(x)
        f = space.cast(value)
        if f is value and not self.is_map:
            f = space.copy(f)
        norm = (measure or space.norm)(f)
        if norm < space.tiny / space.eps:
            norm = max(norm, space.peak(value))  # casting to single precision may have flushed it to zero
            norm = norm if space.peak(x) < math.inf else math.inf  # a zero at infinity is no best point
        if self.objective is None or norm == math.inf:
            return Point(x, f, norm, norm)
        image = space.copy(space.cast(self._image))
        level, self._is_past_start = self.objective.level(x), True
        return Point(x, f, norm, norm, level, image)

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
