"""The dense formulas for each small member. A matrix is a block of its columns.

`changes` is J diag(widths), and `inverse` is C. The trust region bounds |slopes * s|.
"""

import numpy as np

from .._vectors.arrays import Array
from .factors import LEAST_NEW, add_pair
from .layout import Layout


class Algebra:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    def invert(self, changes: Array, widths: Array) -> Array:
        """diag(widths) U Q^T. A column that depends on those before it is left out."""
        layout, n = self.layout, self.layout.n
        u, q, inverse = (layout.block(n, widths) for _ in range(3))
        for j in range(n):
            u, q, _, _ = add_pair(layout, u, q, j, layout.unit(j), changes[j, ...])
        for j in range(n):
            inverse = layout.space.with_row(inverse, j, widths * layout.combine(u, layout.entry(q, j)))
        return inverse

    def dogleg(
        self, changes: Array, inverse: Array, widths: Array, slopes: Array, g: Array, radius: Array
    ) -> tuple[Array, Array, Array]:
        """Powell's step: down the slope of |g + J s| to its least, and on towards -C g as far as allowed.

        Also returns its length, and the residual that the model leaves.
        """
        layout, xp = self.layout, self.layout.xp
        full = -layout.combine(inverse, layout.as_weights(g))
        length = layout.norm(newton := full * slopes)
        if not layout.anyone(is_cut := length > radius):
            return full, length, xp.zeros_like(length)
        units = layout.finite(1 / (widths * slopes))
        down = layout.as_vector(layout.dots(changes, g)) * units
        image, size = layout.combine(changes, layout.as_weights(down * units)), layout.norm(down)
        corner = layout.finite(xp.minimum((size / layout.norm(image)) ** 2, radius / size))
        leg = newton + corner * down
        along, square = -corner * layout.dot(down, leg), layout.dot(leg, leg)
        room = layout.at_least(radius**2 - (corner * size) ** 2, 0.0)
        share = layout.where(is_cut, layout.finite(room / (xp.sqrt(along**2 + square * room) + along)), 1.0)
        step = share * full - ((1 - share) * corner) * (down * units * widths)
        return step, xp.minimum(length, radius), (1 - share) * layout.norm(g - corner * image)

    def update(self, inverse: Array, slopes: Array, s: Array, y: Array, is_usable: Array) -> Array:
        """Broyden's good update, C += (s - C y) t^T C / (t^T C y) with t = slopes^2 s, in place."""
        layout, test = self.layout, s * slopes * slopes
        image = layout.combine(inverse, layout.as_weights(y))
        error = layout.finite((s - image) * (layout.number(is_usable) / layout.dot(test, image)))
        inverse += error * layout.finite(layout.dots(inverse, test))
        return inverse


class CompiledAlgebra(Algebra):
    """The same by the kernels, which go through each member's numbers once."""

    def invert(self, changes: Array, widths: Array) -> Array:
        space, inverse = self.layout.space, np.empty_like(changes)
        space.kernels.invert(widths, _rows(changes), _rows(inverse), space.eps_1_4, LEAST_NEW * space.eps)
        return inverse

    def dogleg(
        self, changes: Array, inverse: Array, widths: Array, slopes: Array, g: Array, radius: Array
    ) -> tuple[Array, Array, Array]:
        found = np.empty_like(g), np.empty_like(radius), np.empty_like(radius)
        self.layout.space.kernels.dogleg(widths, _rows(changes), _rows(inverse), slopes, g, radius, *found)
        return found

    def update(self, inverse: Array, slopes: Array, s: Array, y: Array, is_usable: Array) -> Array:
        self.layout.space.kernels.broyden(slopes, _rows(inverse), s, y, self.layout.number(is_usable))
        return inverse


def _rows(block: Array) -> Array:
    return block.reshape(-1, block.shape[-1])


def algebra_for(layout: Layout) -> Algebra:
    return (CompiledAlgebra if layout.space.kernels and layout.axis == -2 else Algebra)(layout)
