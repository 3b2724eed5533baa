"""The factor list as a fixed linear map: what every method hands out."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._vectors.arrays import Array, Host
from .._vectors.maps import Map, Scaling, compose, is_identity
from .._vectors.rows import Rows, allocate
from .._vectors.space import Function
from . import small


class LowRank(Map):
    """alpha I + L K R^H, where L and R are the rows of `left` and `right` from `start` on."""

    def __init__(self, alpha: complex, left: Rows, core: Host, right: Rows, start: int = 0) -> None:
        super().__init__(left.space)
        self.alpha, self.left, self.core, self.right, self.start = alpha, left, core, right, start

    @cached_property
    def _forward(self) -> Function:
        return self.left.relay(self.start, self.core, self.right)

    @cached_property
    def _backward(self) -> Function:
        return self.right.relay(self.start, self.core.conj().T, self.left)

    def apply(self, v: Array) -> Array:
        return self.alpha * v + self._forward(v) if self.core.size else self.alpha * v

    def adjoint(self, v: Array) -> Array:
        alpha = self.alpha.conjugate()
        return alpha * v + self._backward(v) if self.core.size else alpha * v


class Factors(NamedTuple):
    """Directions U and their images Y = scale J M U, as weights on the rows from `start` on.

    If U may miss the largest eigenvalues, `spectrum` is a small matrix that has them.
    """

    rows: Rows
    start: int
    u: Host
    y: Host
    scale: float
    spectrum: Host | None = None


def inverse_model(factors: Factors, preconditioner: Map) -> Map:
    """C with C Y = M U, from rows that are not used again.

    With c = H^-1 U^H v, it is C v = M (U c + (v - Y c) / sigma). When J and M are Hermitian, the form
    that projects on both sides is Hermitian too, and positive definite if they are.
    """
    rows, start, u, y = factors[:4]
    space, stop = rows.space, start + len(u)
    if not u.size:
        return preconditioner
    gram = rows.gram(start, stop, rows, start, stop)
    lengths = np.sqrt(np.abs((u.T @ gram @ u).diagonal()))
    if not (np.isfinite(gram).all() and lengths.all()):
        return preconditioner
    u, y = u / lengths, y / lengths
    h = u.T @ gram @ y
    spectrum = np.linalg.eigvals(h if factors.spectrum is None else factors.spectrum)
    largest = spectrum[np.argmax(np.abs(spectrum))]
    sigma = float(abs(largest)) / 2 * (-1 if largest.real < 0 else 1)
    if not sigma:
        return preconditioner

    right, metric = rows, gram
    if not is_identity(preconditioner):
        right = allocate(space, rows.count)
        for i in range(start, stop):
            right.put(i, preconditioner.apply(space.copy(rows.get(i))))
        metric = right.gram(start, stop, rows, start, stop)
    h_two_sided = u.T @ metric @ y
    # Differences of F leave errors near sqrt(eps) in H; the Hermitian form stays valid well above that.
    hermitian = small.is_hermitian(metric, space.eps) and small.is_hermitian(h_two_sided, space.eps**0.6)
    if hermitian:
        h = (h_two_sided + h_two_sided.conj().T) / 2
    else:
        right, metric = rows, gram
    yy = y.conj().T @ metric @ y
    weights = small.guarded_inverse(h, np.sqrt(np.abs(yy.diagonal())), space.eps) @ u.T  # v -> c
    core = (u - y / sigma) @ weights
    if hermitian:
        core += weights.conj().T @ (yy @ weights - y.conj().T) / sigma
        core = (core + core.conj().T) / 2
    low_rank = LowRank(1 / sigma, rows, core, right, start)
    return compose(preconditioner, compose(Scaling(space, factors.scale), low_rank))
