"""F(x) = 0 on flat vectors, with every call of the user's code counted and insulated."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._vectors.arrays import Array, is_complex
from .._vectors.maps import Functions, IdentityMinus, Map, OnParts, OnWhole, join_parts, split_parts
from .._vectors.space import NeedsComplex, Space
from . import autodiff
from .operators import Caller, as_map

# Factors on the width of a difference, tried in turn while the change in F is lost in its rounding.
WIDENINGS = (1.0, 1e4, 1e8)
# A difference that multiplies the residual by this has overshot the root by as much.
_FAR_TOO_LONG = 1e3


def is_resolved(change: float, residual: float, eps: float) -> bool:
    """Whether a difference of F has kept a quarter of its digits."""
    return eps**0.75 * residual < change < math.inf


class Point(NamedTuple):
    """x, the evaluated F(x), and its norm: inf if it is not finite. The arrays are never modified."""

    x: Array
    f: Array
    norm: float


class OutOfEvaluations(Exception):
    """The next call of the function would exceed maxfev."""


@dataclass
class Counts:
    nfev: int = 0
    njev: int = 0
    njvp: int = 0
    nvjp: int = 0


@dataclass(frozen=True)
class Equations:
    """What the user gave. For a fixed-point problem these describe g, and F is x - g."""

    fun: Callable[..., Any]
    args: tuple[Any, ...] = ()
    jac: Any = None
    jvp: Callable[..., Any] | None = None
    vjp: Callable[..., Any] | None = None
    is_fixed_point: bool = False


class Counted(Map):
    """A Jacobian whose products are counted."""

    def __init__(self, inner: Map, counts: Counts) -> None:
        super().__init__(inner.space)
        self.inner, self.counts, self.entries = inner, counts, inner.entries

    def apply(self, v: Array) -> Array:
        self.counts.njvp += 1
        return self.inner.apply(v)

    def adjoint(self, v: Array) -> Array:
        result = self.inner.adjoint(v)
        self.counts.nvjp += 1
        return result

    def to_host(self) -> Any:
        return self.inner.to_host()

    def to_dense(self) -> Array:
        return self.inner.to_dense() if self.entries else super().to_dense()


class System:
    """The equations as the methods see them.

    `space` is `user_space`, unless F is complex and not holomorphic. Then it holds real and imaginary
    parts, on which J is linear.
    """

    def __init__(
        self, equations: Equations, space: Space, shape: tuple[int, ...], call: Caller, counts: Counts
    ) -> None:
        self.equations, self.shape, self.call, self.counts = equations, shape, call, counts
        self.space = self.user_space = space
        self.maxfev: float = math.inf
        self.best: Point | None = None
        self.first_value: Array = None  # of the function, if it is known already
        self.typical = 1.0  # the length below which |x| does not set the width of differences
        self.has_derivative = equations.jac is not None or equations.jvp is not None
        self._name = "the result of func" if equations.is_fixed_point else "the result of fun"

    def to_user(self, v: Array) -> Array:
        """A vector in the user's shape. It may share its buffer with v."""
        if self.space is not self.user_space:
            v = join_parts(self.user_space, v)
        return v if len(self.shape) == 1 else self.space.xp.reshape(v, self.shape)

    def inward(self, linear: Map) -> Map:
        return linear if self.space is self.user_space else OnParts(self.space, linear)

    def outward(self, linear: Map) -> Map:
        return linear if self.space is self.user_space else OnWhole(self.user_space, linear)

    def _fun(self, x: Array) -> Any:
        if self.counts.nfev >= self.maxfev:
            raise OutOfEvaluations
        self.counts.nfev += 1
        return self.call(self.equations.fun, x, *self.equations.args)

    def _value(self, x: Array) -> Array:
        """F(x) in the precision that the user's function chose, perhaps in its own buffer."""
        user, xp = self.user_space, self.space.xp
        value, self.first_value = self.first_value, None
        if value is None:
            value = user.receive(self._fun(self.to_user(self.space.copy(x))), self._name)
        turned_complex = value.dtype != user.dtype and not user.is_complex and is_complex(value.dtype)
        if self.best is None and not user.is_complex and user.any_rank(turned_complex):
            raise NeedsComplex(self._name, value)
        if turned_complex:  # a trial point outside the domain on which F is real
            value = xp.where(xp.imag(value) == 0, xp.real(value), math.nan)
        elif value.dtype != user.dtype and not xp.isdtype(value.dtype, ("real floating", "complex floating")):
            value = user.cast(value)
        if self.space is not user:
            value = split_parts(user, user.cast(value))
        return x - value if self.equations.is_fixed_point else value

    def residual(self, x: Array) -> Array:
        """F(x), valid until the next evaluation."""
        return self.space.cast(self._value(x))

    def evaluate(self, x: Array, measure: Callable[[Array], float] | None = None) -> Point:
        """F(x) and its norm, which `measure` may compute on the way to something else."""
        space, value = self.space, self._value(x)
        f = space.cast(value)
        if f is value and not self.equations.is_fixed_point:
            f = space.copy(f)
        norm = (measure or space.norm)(f)
        if norm < space.tiny / space.eps:
            norm = max(norm, space.peak(value))  # casting to single precision may have flushed it to zero
            norm = norm if space.peak(x) < math.inf else math.inf
        point = Point(x, f, norm)
        if self.best is None or norm < self.best.norm:
            self.best = point
        return point

    def split_unless_holomorphic(self, start: Point, rng: np.random.Generator) -> Point:
        """Test J(i v) = i J v near the start, with three evaluations. Returns the start, in `space`."""
        space = self.space
        length = space.norm(start.x) or 1.0
        v = space.random(rng) + 1j * space.random(rng)
        v = v * (length / space.norm(v))
        x, width = start.x + 0.1 * v, math.sqrt(space.eps)  # at 0 itself, |z|^2 z would pass
        f = space.copy(self.residual(x))
        along = self.residual(x + width * v) - f
        across = self.residual(x + 1j * width * v) - f
        if space.norm(across - 1j * along) < math.sqrt(width) * space.norm(along):
            return start
        self.space = space.retyped(complex_=False, size=2 * space.size)
        self.best = Point(split_parts(space, start.x), split_parts(space, start.f), start.norm)
        return self.best

    def jacobian(self, point: Point, unit_directions: bool = False) -> Map:
        """J at a point. Promising `unit_directions` saves differences a norm."""
        given = self._given_jacobian(point.x)
        if self.has_derivative:
            assert given is not None
            return given
        difference = self._difference(point, unit_directions)
        return Functions(self.space, difference, given.adjoint if given else None)

    def difference_width(self, point: Point) -> float:
        return math.sqrt(self.space.eps) * max(self.space.norm(point.x), self.typical)

    def probe(self, point: Point, direction: Array, measure: Callable[[Array], float]) -> tuple[Point, float]:
        """A point at a difference's distance along a unit direction, and that distance.

        At x = 0 only F can tell the scale of x, so a probe that F finds far too long lowers `typical`.
        """
        widenings = iter(WIDENINGS)
        widening = next(widenings)
        while True:
            width = widening * self.difference_width(point)
            probe = self.evaluate(point.x + width * direction, measure)
            is_long = widening == 1 and _FAR_TOO_LONG * point.norm < probe.norm
            if is_long and self.typical > self.space.tiny**0.25 and not self.space.peak(point.x):
                self.typical /= _FAR_TOO_LONG**2
                continue
            change = abs(probe.norm - point.norm)
            if change < math.inf and not is_resolved(change, point.norm, self.space.eps):
                change = self.space.norm(probe.f - point.f)
            if (
                change == math.inf
                or is_resolved(change, point.norm, self.space.eps)
                or not (widening := next(widenings, 0))
            ):
                return probe, width

    def _difference(self, point: Point, unit_directions: bool) -> Callable[[Array], Array]:
        space, width, is_settled = self.space, self.difference_width(point), False

        def change(v: Array, t: float) -> Array:
            shifted = v * t
            shifted += point.x
            return self.residual(shifted) - point.f

        def product(v: Array) -> Array:
            """The first product settles the width, and its sign at the edge of the domain."""
            nonlocal width, is_settled
            length = 1.0 if unit_directions else space.norm(v)
            if not 0 < length < math.inf:
                return v
            base = width
            for widening in WIDENINGS:
                width = base * widening
                result = change(v, width / length)
                if is_settled:
                    break
                size = space.norm(result)
                if size == math.inf and widening == 1:
                    width = -width
                    result = change(v, width / length)
                if size == math.inf or is_resolved(size, point.norm, space.eps):
                    break
            is_settled = True
            result *= length / width
            return result

        return product

    def _given_jacobian(self, x: Array) -> Map | None:
        equations, user = self.equations, self.user_space
        if not self.has_derivative and equations.vjp is None:
            return None

        def here() -> Array:
            return self.to_user(self.space.copy(x))

        def product(function: Callable[..., Any], name: str) -> Callable[[Array], Array]:
            return lambda v: user.adopt(
                self.call(function, here(), user.xp.reshape(v, self.shape), *equations.args), name
            )

        given: Map
        if callable(equations.jac):
            self.counts.njev += 1
            given = as_map(self.call(equations.jac, here(), *equations.args), user, "jac(x)", self.call)
        elif equations.jac == "autodiff":
            self.counts.njev += 1
            flat = user.xp.reshape(here(), (-1,))
            products = autodiff.PRODUCTS[user.library](lambda x: self._fun(x.reshape(self.shape)), flat)
            given = Functions(user, *products)
        else:
            given = Map(user)
        if equations.jvp or equations.vjp:
            jvp = product(equations.jvp, "the result of jvp") if equations.jvp else given.apply
            vjp = product(equations.vjp, "the result of vjp") if equations.vjp else given.adjoint
            given = Functions(user, jvp, vjp)
        given = self.inward(Counted(given, self.counts))
        return IdentityMinus(given) if equations.is_fixed_point else given


class LinearSystem(System):
    """F(x) = A x - b."""

    def __init__(self, a: Map, b: Array, shape: tuple[int, ...], call: Caller, counts: Counts) -> None:
        super().__init__(Equations(a.apply_precisely), a.space, shape, call, counts)
        self.matrix, self.has_derivative, self._b = Counted(a, counts), True, b

    def _value(self, x: Array) -> Array:
        self.counts.nfev += 1
        return self.equations.fun(self.space.copy(x)) - self._b

    def jacobian(self, point: Point, unit_directions: bool = False) -> Map:
        return self.matrix
