"""A polynomial in a map, as its preconditioner (Loe and Morgan).

With pi(B) the product of (I - B / theta) over some roots, B p(B) = I - pi(B). Each root is one step

    y+ = a B y + b y + c y-

from y = v to y = pi(B) v, where y- is the y before. A conjugate pair takes two steps with real weights.
"""

import numpy as np

from .arrays import Array, Host
from .maps import Map

# A root at which the other factors exceed this gets a copy, and one more for each 1 / eps beyond that.
_STEEP = 1e4


def _in_leja_order(roots: list[complex], is_real: bool) -> list[complex]:
    """Each root is as far as possible from those before, so that no partial product is large."""
    points = np.array(roots)
    gap = 1e-8 * np.abs(points)  # between a root and its copy
    distances = np.log(np.abs(points[:, None] - points) + gap)
    if is_real:
        distances += (points.imag != 0)[:, None] * np.log(np.abs(points[:, None].conj() - points) + gap)
    np.fill_diagonal(distances, -np.inf)
    order, total = [int(np.abs(points).argmax())], np.zeros(len(roots))
    while len(order) < len(roots):
        total += distances[order[-1]]
        order.append(int(total.argmax()))
    return [roots[index] for index in order]


def steps_for(roots: Host, is_real: bool, eps: float) -> Host:
    """The weights (a, b, c) of each step. Outlying roots are repeated, to flatten pi near them."""
    factors = np.abs(1 - roots[:, None] / roots)
    np.fill_diagonal(factors, 1.0)
    excess = np.log(np.maximum(factors, eps)).sum(axis=1) - np.log(_STEEP)
    copies = 1 + np.ceil(np.maximum(excess, 0) / -np.log(100 * eps)).astype(int)
    repeated = [complex(root) for root in np.repeat(roots, copies) if not is_real or root.imag >= 0]
    steps: list[tuple[complex, complex, complex]] = []
    for root in _in_leja_order(repeated, is_real):
        if is_real and root.imag:
            steps += [(1 / abs(root), -2 * root.real / abs(root), 0), (1 / abs(root), 0, 1)]
        else:
            steps.append((-1 / root, 1, 0))
    return np.array(steps, complex).real.copy() if is_real else np.array(steps, complex)


class Polynomial(Map):
    """B p(B), for a B whose products are new arrays."""

    def __init__(self, inner: Map, steps: Host) -> None:
        super().__init__(inner.space)
        self.inner, self._steps = inner, steps.tolist()
        if inner.fused:
            self.fused = inner.fused._replace(steps=steps)

    def _step(self, step: list[complex], y: Array, before: Array) -> Array:
        image = self.inner.apply(y)
        image *= step[0]
        image += before if step[2] else y if step[1] == 1 else step[1] * y
        return image

    def apply(self, v: Array) -> Array:
        y = before = v
        for step in self._steps:
            before, y = y, self._step(step, y, before)
        return v - y

    def preconditioned(self, v: Array) -> Array:
        """p(B) v. After each root or pair y is v - B u, and u has lost a y in the last step of each."""
        y = before = v
        u = self.space.zeros()
        del v
        for step, following in zip(self._steps, self._steps[1:]):
            if not following[2]:
                u -= step[0] * y
            before, y = y, self._step(step, y, before)
        u -= self._steps[-1][0] * y
        return u
