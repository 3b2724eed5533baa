"""Inexact Newton steps for large members: updates at x until |F + J s| <= eta |F|, then a move."""

from .._vectors.arrays import Array
from .factors import add_pair
from .method import BatchMethod

# The largest forcing term.
_FORCING = 0.1
# An update that takes less than this share off the residual has stagnated.
_STAGNANT = 0.1
# One Jacobian is worth this many updates without halving the linear residual.
_INNER_PATIENCE = 100
# Trials of one step, each at this share of the last: enough to cross three decades.
_BACKTRACKS, _SHORTER = 8, 0.3


class NewtonKrylov(BatchMethod):
    attracts = False
    forcing: Array = None

    def advance(self) -> None:
        layout, xp = self.layout, self.xp
        if self.forcing is None:
            self.forcing = xp.full_like(self.merit, _FORCING)
        needed = layout.at_most(self.target / self.norm / 2, _FORCING)
        z = self._solve(xp.maximum(self.forcing, needed) * self.merit)
        if self.attracts:  # a step against the Picard one heads for a point that repels it
            self.active = self.active & (layout.dot(z, self.g) < 0)
        last, t = self.merit, self.share(z * self.columns)
        waits = self.active
        for backtracks in range(_BACKTRACKS):
            if not (self.goes_on and layout.anyone(waits)):
                break
            trial = self.attempt(z * (t * layout.number(waits)) * self.columns)
            moves = counts = waits & (trial.merit < last)
            if not backtracks:
                self.widen(is_borne_out := (t < 1) & (trial.merit <= (1 - t / 2) * last))
                counts = moves & ~is_borne_out
            self.move(moves, trial, counts)
            waits, t = waits & ~moves & self.active, t * _SHORTER
        self.active = self.active & ~waits
        self.forcing = layout.at_least(layout.at_most((self.merit / last) ** 2, _FORCING), self.space.eps_1_4)

    def _solve(self, target: Array) -> Array:
        """Each update takes J along the residual or, where that has stopped falling, along the last image."""
        layout, xp = self.layout, self.xp
        u, q = (layout.block(min(self.aims.memory, layout.n), self.x) for _ in range(2))
        width, solves = self.space.sqrt_eps * self.size, self.active
        z, residual, size, count = xp.zeros_like(self.x), self.g, self.merit, 0
        way, mark, idle = layout.finite(residual / size), size, xp.zeros_like(size)
        while self.problem.nfev + 1 < self.aims.last_evaluation and layout.anyone(solves):
            change = self.change(way * width * self.columns, solves)
            u, q, step, image = add_pair(layout, u, q, count, way, layout.finite(change / width))
            share = layout.finite(layout.dot(image, residual)) * layout.number(solves)
            z, residual, count = z - share * step, residual - share * image, count + 1
            size = layout.norm(residual)
            way = layout.where(xp.abs(share) > _STAGNANT * size, layout.finite(residual / size), image)
            idle, mark = (
                (idle + 1) * layout.number(size >= mark / 2),
                layout.where(size < mark / 2, size, mark),
            )
            solves = solves & (size > target) & (idle < _INNER_PATIENCE) & (share != 0)
        return z


class AttractedNewtonKrylov(NewtonKrylov):
    """For a map, whose answer is to be where Picard iteration goes."""

    attracts = True
