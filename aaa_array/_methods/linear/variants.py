"""The Krylov variants of a linear solve: the full memory, the short recurrence or a polynomial.

Every choice is made from counts, never from a clock, so every library and every run chooses alike.
"""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from ..._factors import small
from ..._factors.lowrank import Factors
from ..._factors.memory import Memory
from ..._vectors.arrays import Array, Host
from ..._vectors.maps import Map, compose, is_identity
from ..._vectors.polynomial import Polynomial, steps_for
from .correction import Correction
from .short import GramRecorder, ShortCorrection, shortened

# Up to this n the full memory is as quick as anything else.
_LEAST_SIZE = 100
# With cheap products, the short recurrence takes over after this many updates. Dear ones get a whole cycle.
_EARLY = 8
# A polynomial takes 1.2 to 2 times the products, which pays while one costs little more than an update:
# up to this many entries a row, and this many more for the update's fixed cost.
_SPARSE_ROW, _FIXED_COST = 40, 50_000
# An M must also read no more than this many times the entries of the matrix, as ILU(0) does and no cycle.
_LIGHT_M = 1.5
# Degrees from 12 to 24 take about the same time.
_DEGREE = 16
# A run is long if, at a compression, the rate of the last few updates leaves this many to go. Taking a
# polynomial costs about twenty.
_RECENT, _LONG = 8, 30
# Where the passes outweigh the fixed cost, a first look is taken after this many updates.
_FIRST_LOOK = 24
# With a polynomial, the residual must halve in this many times the updates that the memory holds.
_POLYNOMIAL_PATIENCE = 3


def _is_far_from_definite(memory: Memory) -> bool:
    """If one cycle finds two eigenvalues of each sign, there are too many for carried modes to cover."""
    signs = np.sign(np.linalg.eigvals(memory.projected()).real)
    return bool(min((signs > 0).sum(), (signs < 0).sum()) >= 2)


class Variants:
    """The choices of one run. What has been tried and dropped is not tried again.

    Only if it `is_free` may it leave the full memory. One that `carries` modes prefers not to.
    """

    def __init__(self, is_free: bool, carries: bool, rng: Callable[[], np.random.Generator]) -> None:
        self.may_shorten, self.may_take_polynomial, self.carries, self._rng = is_free, is_free, carries, rng
        self.wants_polynomial = False
        self.steps: Host | None = None  # of the polynomial in use
        self.spectrum: Host | None = None  # the H that it was taken from, for `scale * J`
        self.scale = 1.0

    def drop(self) -> None:
        self.may_shorten, self.steps = False, None

    def take_polynomial(self, memory: Memory, product: Map) -> None:
        """From one short cycle on a random vector. A residual may lack modes on which pi must be small."""
        space = memory.space
        self.may_take_polynomial = self.may_shorten = self.wants_polynomial = False
        memory.clear()
        memory.start_cycle(space.signs(self._rng()))
        beta = 1.0
        while memory.fresh < _DEGREE and 0 < beta < math.inf:
            beta = memory.extend(product, _DEGREE - memory.fresh, math.inf)[1]
        roots = small.harmonic_ritz_values(memory.hessenberg)
        if roots is not None:
            self.spectrum, self.scale = memory.projected(), memory.scale
            self.steps = steps_for(roots / memory.scale, not space.is_complex, space.eps)


class KrylovSolve:
    """One correction of x, for `matrix @ right @ s = b`. It ends early if the variant must change."""

    def __init__(
        self, variants: Variants, memory: Memory, matrix: Map, right: Map, b: Array, size: float
    ) -> None:
        self.variants, self.memory, self._matrix, self._right = variants, memory, matrix, right
        self.has_changed = False
        space = memory.space
        self._product = product = compose(matrix, right)
        stored = np.array([product.stored, matrix.stored, right.stored], float)
        self._stored, of_matrix, of_m = space.sum_ranks(stored).tolist()
        self._is_cheap = self._stored < math.inf
        if variants.wants_polynomial:
            variants.take_polynomial(memory, product)
        self._polynomial = None if variants.steps is None else Polynomial(product, variants.steps)
        self._has_own_images = self._polynomial is None
        if self._polynomial:
            memory.clear()
            memory.scale = 1.0  # its eigenvalues are about 1
        self._due = _EARLY if self._is_cheap else memory.limit
        self._may_shorten = (
            variants.may_shorten and not memory.kept and space.total > max(_LEAST_SIZE, self._due)
        )
        if self._may_shorten and not is_identity(right):
            product = GramRecorder(memory, matrix, right, self._due)
        self.solver: Correction | ShortCorrection = Correction(memory, self._polynomial or product, b, size)
        is_sparse = self._is_cheap and self._stored <= _SPARSE_ROW * space.total + _FIXED_COST
        is_sparse = is_sparse and (is_identity(right) or of_m <= _LIGHT_M * of_matrix)
        self._may_take_polynomial = variants.may_take_polynomial and is_sparse and memory.limit < space.total
        self._look = _FIRST_LOOK if memory.limit * space.total > 2 * _FIXED_COST else memory.limit
        self._floor, self._recent = space.eps * size or size, deque([size], _RECENT + 1)
        self._mark, self._marked_at = size, 0  # when it was last halved

    @property
    def is_standard(self) -> bool:
        """Whether it runs on the full memory, with no polynomial."""
        return self._polynomial is None and isinstance(self.solver, Correction)

    @property
    def variant(self) -> str:
        if self._polynomial:
            return "with a polynomial"
        return "full memory" if self.is_standard else "short recurrence"

    @property
    def update_work(self) -> float:
        """About the numbers that an update reads; inf unless its products are cheap."""
        return 2 * (self.products * self._stored + self.memory.limit * self.memory.space.total)

    @property
    def products(self) -> int:
        """For each update."""
        return 1 if self.variants.steps is None else len(self.variants.steps)

    @property
    def progress(self) -> float:
        """A measure of the residual that never rises."""
        return self.solver.residual_norm if isinstance(self.solver, Correction) else self.solver.progress

    @property
    def residual_norm(self) -> float:
        return self.solver.residual_norm

    @property
    def is_exhausted(self) -> bool:
        return self.solver.is_exhausted

    @property
    def is_finite(self) -> bool:
        return self.solver.is_finite

    @property
    def idle(self) -> int:
        """The updates since the residual was last halved."""
        return self.solver.updates - self._marked_at

    def has_ended(self, tolerance: float) -> bool:
        return self.has_changed or self.solver.is_exhausted or self.solver.has_reached(tolerance)

    def update(self, count: int, tolerance: float) -> list[float]:
        """The residuals after up to `count` more updates; none if the variant has changed."""
        solver, variants = self.solver, self.variants
        if isinstance(solver, Correction) and self._polynomial is None:
            if self._may_shorten and solver.updates >= self._due:
                self._shorten(solver)
            elif self._may_take_polynomial and (solver.updates == self._look or self.memory.is_full):
                self.has_changed = variants.wants_polynomial = self._is_long(tolerance)
            if self._may_take_polynomial and solver.updates < self._look:
                count = min(count, self._look - solver.updates)
        elif solver.updates >= (deadline := self._deadline()):
            variants.drop()
            self.has_changed = True
        elif deadline < math.inf:
            count = min(count, math.ceil(deadline) - solver.updates)
        if self.has_changed:
            return []
        count = min(count, self._due - solver.updates) if self._may_shorten else count
        norms = self.solver.update(count, tolerance)
        self._recent += norms
        for updates, norm in enumerate(norms, self.solver.updates - len(norms) + 1):
            if norm < self._mark / 2:
                self._mark, self._marked_at = norm, updates
        return norms

    def _deadline(self) -> float:
        """The updates after which the short recurrence or the polynomial has not paid."""
        n, solver = self.memory.space.total, self.solver
        if isinstance(solver, Correction):
            return self._marked_at + _POLYNOMIAL_PATIENCE * self.memory.limit
        return 2 * n if self.memory.limit == n else math.inf  # a memory that holds all of J needs only n

    def _shorten(self, correction: Correction) -> None:
        if self._is_cheap or not self.variants.carries or _is_far_from_definite(self.memory):
            self.solver = shortened(correction, self._matrix, self._right) or correction
        correction.product = self._product
        self._may_shorten, self.variants.may_shorten = False, self.solver is not correction

    def _is_long(self, tolerance: float) -> bool:
        before, now = self._recent[0], self._recent[-1]
        return _RECENT * math.log(now / max(tolerance, self._floor)) >= _LONG * math.log(before / now)

    def step(self, is_least: bool = True) -> tuple[Array, float]:
        """The step in x, and its residual by the recurrence."""
        solver = self.solver
        step, norm = (
            solver.least_step() if is_least or not isinstance(solver, Correction) else solver.galerkin_step()
        )
        return self._right.apply(self._polynomial.preconditioned(step) if self._polynomial else step), norm

    def close(self) -> None:
        """The polynomial's slow modes are J's too. Give them their images under J. No update may follow."""
        if not self._has_own_images:
            self.memory.keep_slow_modes()
            self.memory.scale = self.variants.scale
            self.memory.refresh(self._product)
            self._has_own_images = True

    def factors(self) -> Factors:
        """What the operator that is handed out is made of. It holds neither J nor the polynomial."""
        if isinstance(self.solver, ShortCorrection):
            return self.solver.recurrence.factors()
        if not self._has_own_images:  # after Ctrl-C
            self.memory.clear()
        return self.memory.factors(self.variants.spectrum if self._polynomial else None)
