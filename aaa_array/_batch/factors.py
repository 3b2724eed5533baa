"""Each member's inverse Jacobian as low-rank factors U Q^T, with J U = Q and Q orthonormal."""

from .._vectors.arrays import Array
from .layout import Layout

# A pair is dropped if less than this many roundings of its image is new.
LEAST_NEW = 100


def add_pair(layout: Layout, u: Array, q: Array, count: int, s: Array, y: Array) -> tuple[Array, ...]:
    """Take in the pair y = J s after `count` others, in place of the oldest if the blocks are full.

    Returns the blocks, which may be the old ones changed, and their new vectors.
    """
    space, size = layout.space, q.shape[0]
    used = size if space.compiles_shapes or space.copies_strided else min(count, size)
    whole = length = layout.norm(y)
    for attempt in range(2 if count else 0):  # Gram-Schmidt: twice is enough
        needs = length < space.eps_1_4 * whole
        if attempt and not layout.anyone(needs):
            break
        weights = layout.dots(q[:used, ...], y)
        weights = weights * layout.number(needs) if attempt else weights
        s, y = s - layout.combine(u[:used, ...], weights), y - layout.combine(q[:used, ...], weights)
        length = layout.norm(y)
    scale = layout.finite(layout.number(length > LEAST_NEW * space.eps * whole) / length)
    s, y = s * scale, y * scale
    return space.with_row(u, count % size, s), space.with_row(q, count % size, y), s, y
