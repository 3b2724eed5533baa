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
    left = np.array(roots)
    order: list[int] = []
    distances = np.log(np.abs(left))
    while len(order) < len(roots):
        order.append(int(np.nanargmax(distances)))
        root = left[order[-1]]
        distances = distances * (len(order) > 1) + np.log(np.abs(left - root) + 1e-8 * abs(root))
        if is_real and root.imag:
            distances += np.log(np.abs(left - root.conjugate()))
        distances[order] = np.nan
    return list(left[order])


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
            self.fused = inner.fused._replace(steps=steps, work=self.space.zeros(2, self.space.size))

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
        """p(B) v. Each y is a multiple of v less B u, so u takes the same steps with -y in place of B y."""
        y = before = v
        u = u_before = self.space.zeros()
        for index, (a, b, c) in enumerate(self._steps, 1):
            u_before, u = u, (u_before if c else u if b == 1 else b * u) - a * y
            if index < len(self._steps):
                before, y = y, self._step([a, b, c], y, before)
        return u
