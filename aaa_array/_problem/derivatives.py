"""J at a point, from whichever of A, jac, jvp and vjp the user gave, or else from differences."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._vectors.arrays import Array, Host
from .._vectors.maps import Functions, IdentityMinus, Map, OwnRows
from .difference_jacobian import DifferenceProducts, difference_matrix
from .differences import NONLINEARITY, Differences
from .operators import as_map
from .point import Point
from .system import Counts, LinearSystem, System


class _Counted(Map):
    """A Jacobian whose products are counted."""

    def __init__(self, inner: Map, counts: Counts) -> None:
        super().__init__(inner.space)
        self.inner, self.counts, self.entries = inner, counts, inner.entries
        self.stored, self.fused = (
            inner.stored,
            inner.fused and inner.fused._replace(tally=counts.add_products),
        )

    def apply(self, v: Array) -> Array:
        self.counts.njvp += 1
        return self.inner.apply(v)

    def adjoint(self, v: Array) -> Array:
        result = self.inner.adjoint(v)
        self.counts.nvjp += 1
        return result

    def to_host(self) -> Any:
        return self.inner.to_host()

    def to_sparse(self) -> Any:
        return self.inner.to_sparse()

    def own_rows(self) -> OwnRows | None:
        return self.inner.own_rows()

    def to_dense(self) -> Array:
        return self.inner.to_dense() if self.entries else super().to_dense()


def jacobian_at(differences: Differences, point: Point, unit_directions: bool = False) -> Map:
    """Promising `unit_directions` saves differences a norm."""
    system = differences.system
    if isinstance(system, LinearSystem):
        return _Counted(system.matrix, system.counts)
    if system.has_derivative:
        products = _given(system, point.x)
    else:
        adjoint = _given(system, point.x).adjoint if system.equations.vjp else None
        products = Functions(system.space, DifferenceProducts(differences, point, unit_directions), adjoint)
    return products if system.sparsity is None else _with_pattern(differences, point, products)


class _Guided(Functions):
    """Products with J, and a sparse matrix near it that is formed only if M is to be built."""

    def __init__(self, products: Map, form: Callable[[], Map]) -> None:
        super().__init__(products.space, products.apply, products.adjoint)
        self._form = form

    def stand_in(self) -> Map:
        return self._form()


def _with_pattern(differences: Differences, point: Point, products: Map) -> Map:
    system, space = differences.system, differences.space
    sparsity = system.sparsity
    if system.has_derivative:
        return _Guided(products, lambda: sparsity.matrix(products.apply, space.zeros() + 1))
    if not sparsity.is_whole:
        return _Guided(products, lambda: sparsity.jacobian(differences, point))
    matrix = sparsity.jacobian(differences, point)
    return _Counted(matrix, system.counts) if sparsity.is_whole else _Guided(products, lambda: matrix)


def host_jacobian(differences: Differences, point: Point, typical: Host) -> Host:
    """All of a small J. Differences also stand in where the given one is not finite."""
    space = differences.space
    if differences.system.has_derivative or differences.system.forms_matrix:
        given = jacobian_at(differences, point)
        if given.entries and space.comm is None:
            entries = given.to_host()
            jacobian = np.array(entries if given.entries == "dense" else entries.toarray(), space.host_dtype)
        else:
            jacobian = np.array([space.gather(given.apply(space.unit(j))) for j in range(space.total)]).T
        if np.isfinite(jacobian).all():
            return jacobian
    return difference_matrix(differences, point, typical)


def is_contradicted(differences: Differences, point: Point, rng: np.random.Generator) -> bool:
    """Whether one product with the given J misses a reliable difference by half of its length."""
    space = differences.space
    shift = differences.random_shift(point, rng)
    change, second = differences.first_and_second(point, shift)
    size = space.norm(change)
    if not space.norm(second) < NONLINEARITY * size < math.inf:
        return False
    return size / 2 < space.norm(jacobian_at(differences, point).apply(shift) - change) < math.inf


def _given(system: System, x: Array) -> Map:
    equations, user, call = system.equations, system.user_space, system.call

    def here() -> Array:
        return system.to_user(system.space.copy(x))

    def wrapped(product: Callable[[Array], Any], name: str) -> Callable[[Array], Array]:
        return lambda v: user.adopt(product(user.hand_over(v, system.shape)), name)

    def product(function: Callable[..., Any], name: str) -> Callable[[Array], Array]:
        return wrapped(lambda v: call(function, here(), v, *equations.args), name)

    given = Map(user)
    if equations.has_jac:
        given = as_map(system.call_jac(x), user, "jac(x)", call)
    elif equations.jac == "autodiff":
        assert user.linearise is not None
        products = call(user.linearise, system.call_fun, here())
        given = Functions(user, *(wrapped(partial(call, part), "the derivative") for part in products))
    system.counts.njev += equations.jac is not None
    if equations.jvp or equations.vjp:
        jvp = product(equations.jvp, "the result of jvp") if equations.jvp else given.apply
        vjp = product(equations.vjp, "the result of vjp") if equations.vjp else given.adjoint
        given = Functions(user, jvp, vjp)
    given = system.inward(_Counted(given, system.counts))
    return IdentityMinus(given) if system.is_map else given
