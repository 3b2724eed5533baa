"""The facts about a matrix whose rows are spread over the ranks, which no rank's own block can tell."""

from functools import cached_property

import numpy as np

from .._vectors.arrays import Host
from .._vectors.distributed import RowBlock
from .._vectors.maps import OwnRows
from . import csr, saddle, schur, systems


class Spread:
    """All ranks find each fact together, when it is first asked for. The hints are those of `Entries`."""

    def __init__(self, given: OwnRows, modes: Host | None, block_size: int | None) -> None:
        self.space, self.rows, self.is_adjoint = given.space, given.matrix, given.is_adjoint
        self.modes = given.modes if modes is None else modes
        self._block_size = block_size or (given.block_size if given.block_size > 1 else None)

    @cached_property
    def diagonal(self) -> Host:
        return self.rows.diagonal(self.space.offset) if self.space.size else np.zeros(0)

    @cached_property
    def is_finite(self) -> bool:
        return not self.space.anywhere(~np.isfinite(self.rows.data))

    @cached_property
    def numbering(self) -> tuple[int, bool]:
        """The unknowns of a node, and whether they are numbered field by field."""
        space = self.space
        rows = csr.sample(space.size) if space.size else np.zeros(0, int)
        return systems.find_numbering(self.rows[rows], space.offset + rows, self._block_size, space.sum_ranks)

    @cached_property
    def constraints(self) -> Host | None:
        return saddle.spread_constraints(self.diagonal, csr.row_moduli(self.rows), self.space)

    @cached_property
    def saddle_form(self) -> str:
        """What F is like, from products with it."""
        assert self.constraints is not None
        space, is_free, whole = self.space, ~self.constraints, RowBlock(self.space, self.rows, "F")

        def times(v: Host, is_adjoint: bool = False) -> Host:
            return is_free * (whole.adjoint if is_adjoint else whole.apply)(space.cast(is_free * v))

        sizes = np.abs(whole.magnitudes().apply(space.cast(is_free * 1.0))) * is_free
        is_coupled = sizes > (1 + csr.FIXED) * np.abs(self.diagonal)
        if schur.is_like_mass(
            times, is_coupled, csr.phases(self.diagonal) * (sizes + (sizes == 0)), space.norm
        ):
            return "mass"
        v = is_coupled * space.signs(np.random.default_rng(0))
        skew = space.norm(is_coupled * (times(v) - times(v, is_adjoint=True)))
        return "convection" if skew > space.eps_1_4 * space.norm(times(v)) else "Laplacian"
