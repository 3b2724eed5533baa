"""The preconditioners that a name stands for, in the order of their likely cost.

Costs are in units of one entry of a sparse product on the vectors' device. They are round figures, right to
within a factor of two on meshes, and serve only to decide when a candidate is worth a trial.
"""

import importlib.util
import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._vectors import compiled
from .._vectors.machine import host_memory
from .._vectors.maps import Diagonal, Map, Scaling
from .._vectors.space import Space
from . import factorised
from .choice import Candidate, unknown
from .entries import Entries
from .fill import estimate
from .incomplete import incomplete
from .multigrid import multigrid, prefers_classical
from .schur import schur

NAMES = ("auto", "jacobi", "ilu0", "amg", "schur", "ilu", "lu")
# How many times quicker a GPU is than its host at sparse work. Both are bound by the speed of their memory:
# about 1,000 GB/s against 50. It is an estimate, and has not been measured.
GPU_SPEEDUP = 20
# The cost of an update beside its products: for each unknown, and in Python. The latter is a tenth with no M.
_PASSES, _FIXED = 8, 50_000
# The updates of a solve with a preconditioner that does not suit the matrix.
_SLOW_UPDATES = 100
# With this share of zeros on the diagonal, a matrix that is no saddle point needs pivots.
_HOLLOW = 0.1
# The bytes that SuperLU needs for an entry of the factors, with its room to grow; and their share of memory.
_ENTRY_BYTES, _MEMORY_SHARE = 24, 0.5
# Where the fill must be capped, it is at most this many times A's entries, and of no use below that.
_MOST_FILL, _LEAST_FILL = 30, 2
# The least that LU costs for each entry: of a narrow band, and of a large mesh.
_BAND_LU, _MESH_LU = 300, 1000
# Dropping entries below 1e-2 pays only where the whole factorisation costs more than this for each of A's.
_DEAR_LU = 4000
_NO_PYAMG = "Multigrid may have been quicker. It needs the compiled kernels, or PyAMG: pip install pyamg."


def _jacobi(entries: Entries) -> Map:
    xp, reciprocals = entries.space.xp, 1 / entries.diagonal
    is_sound = xp.isfinite(reciprocals) & (reciprocals != 0)
    return Diagonal(entries.space, xp.where(is_sound, reciprocals, xp.ones_like(reciprocals)))


def _multigrid(entries: Entries, is_second: bool) -> Map | None:
    is_classical = prefers_classical(entries.whole, entries.modes) != is_second
    return multigrid(entries.space, entries.whole, is_classical, entries.modes, entries.block_size)


def _if_finite(build: Callable[..., Map | None], **options: Any) -> Callable[[Entries], Map | None]:
    return lambda entries: build(entries, **options) if entries.is_finite else None


def unsuited(listed: list[Candidate]) -> list[Candidate]:
    """They may well fail, and are slow if they work."""
    return [candidate._replace(updates=_SLOW_UPDATES).doubted() for candidate in listed]


class Lister:
    """Every fact is the largest over the ranks, so that all list the same candidates."""

    def __init__(self, entries: Callable[[], Entries], space: Space, solves: float) -> None:
        self.entries, self.space, self.solves = entries, space, solves
        self.host = GPU_SPEEDUP if space.is_accelerated else 1
        self.n = self._fact(lambda entries: entries.space.size)
        self.is_dense = space.any_rank(entries().linear.entries == "dense")
        self.nnz = self.n**2 if self.is_dense else max(self._fact(lambda e: e.linear.to_sparse().stored), 1)
        self.update = self._update()

    def _update(self) -> float:
        return self.nnz + _PASSES * self.n + _FIXED

    def _fact(self, read: Callable[[Entries], Any]) -> Any:
        with self.space.together():
            value = read(self.entries()) if self.space.size else 0.0
        return self.space.max_ranks(np.array([value], float))[0].item()

    def simplest(self) -> Candidate:
        """Jacobi, unless the diagonal is even or has a zero. It needs no download."""
        space, diagonal = self.space, self.entries().diagonal
        total = abs(space.dot(diagonal, space.zeros() + 1))
        is_even = space.norm(diagonal) <= 1.005 * total / math.sqrt(space.total)
        made = Candidate("jacobi", _jacobi, 0.0, self.update - 0.9 * _FIXED, updates=20).doubted()
        if is_even or space.anywhere(diagonal == 0):
            return made._replace(name=None, build=lambda entries: Scaling(entries.space))
        return made

    def ilu0(self) -> Candidate:
        setup = self.host * ((15 + 1.5 * self.nnz / self.n) * self.nnz + 10 * _FIXED)
        sweeps = self.host * (self.nnz + 6 * self.n)
        return Candidate("ilu0", _if_finite(incomplete), setup, self.update + sweeps, updates=30, trial=4)

    def _cycled(self, name: str, build: Callable[..., Any], updates: float, trial: int) -> list[Candidate]:
        """The second is a try at the other coarsening, or at another form of the Schur complement."""
        setup = self.host * (60 * self.nnz + 300 * self.n + 100 * _FIXED)
        costs = setup, self.update + 2 * self.nnz + 20 * self.n + 2 * _FIXED, updates, trial
        first, second = (_if_finite(build, is_second=is_second) for is_second in (False, True))
        return [Candidate(name, first, *costs), Candidate(name, second, *costs).doubted()]

    def amg(self) -> list[Candidate]:
        return self._cycled("amg", _multigrid, updates=20, trial=15)[: 1 + (self.entries().modes is None)]

    def schur(self) -> list[Candidate]:
        return self._cycled("schur", schur, updates=50, trial=50)

    def lu(self, setup: float, fill: float) -> Candidate:
        return Candidate("lu", factorised.complete, self.host * setup, self.update + self.host * 2 * fill)

    def _factorising(self, fill: float, flops: float) -> float:
        return (40 * fill + 0.3 * flops) * (1 + self.space.is_complex)

    def mesh_lu(self) -> Candidate:
        return self.lu(_MESH_LU * self.nnz, self.nnz)

    @cached_property
    def must_pivot(self) -> bool:
        return bool(self._fact(factorised.must_pivot))

    @cached_property
    def factorisations(self) -> list[Candidate]:
        """Those that fit in memory, from the weakest on. If LU may not, every one has a cap on its fill."""
        space, nnz, must_pivot = self.space, self.nnz, self.must_pivot
        with space.together():
            own = estimate(self.entries().whole.matrix, must_pivot) if space.size else (0.0,) * 3
        ranks = space.comm.Get_size() if space.comm else 1  # they may share one machine
        room = min(_MEMORY_SHARE * host_memory() / (ranks * _ENTRY_BYTES * (1 + space.is_complex)), 2**30)
        most, fill, flops, lack = space.max_ranks(np.array([*own, -room])).tolist()
        whole = self._factorising(fill, flops)
        cap = None if most <= -lack else min(-lack / nnz, _MOST_FILL)
        if cap is not None and cap < _LEAST_FILL:
            return []

        def ilu(drop: float, setup: float, entries: float, updates: float) -> Candidate:
            build = partial(factorised.thresholded, drop=drop, most_fill=cap)
            costs = self.lu(min(whole, setup), min(fill, 2 * entries))
            return costs._replace(name="ilu", build=build, updates=updates)

        weakest = [ilu(1e-2, 1500 * nnz, 4 * nnz, 50)] * (whole > _DEAR_LU * nnz and not must_pivot)
        last = self.lu(whole, fill) if cap is None else ilu(1e-8, whole, cap * nnz, 4)
        return [*weakest, ilu(1e-4, 20_000 * nnz, 15 * nnz, 8), last]

    def _dense(self) -> Iterator[Candidate]:
        if not self.space.any_rank(4 * self.nnz * self.space.itemsize > self.space.capacity()):
            yield Candidate("lu", factorised.complete, self.n**3 / 10, self.update + self.nnz)

    def _light(self, sweeps: list[Candidate]) -> tuple[list[Candidate], list[Candidate]]:
        """The cycles and the sweeps, as far as they suit the matrix."""
        if self._fact(lambda entries: entries.constraints is not None):
            return self.schur(), unsuited(sweeps)
        if self._fact(lambda entries: np.mean(entries.whole.diagonal == 0)) > _HOLLOW:
            return [], []
        if self._fact(lambda entries: not entries.is_elliptic):
            return unsuited(self.amg()), unsuited(sweeps)
        # ILU(0) is a cheap bet before multigrid. Where that has proved slow, it is unlikely to be quicker.
        cycles = self.amg()
        return cycles, [
            c if c.total(self.solves) < cycles[0].total(self.solves) else c.doubted() for c in sweeps
        ]

    def _sparse(self) -> Iterator[Candidate]:
        """Neither the kind of the matrix nor the fill of its LU is looked into before that could matter."""
        space, remark, cost = self.space, "", lambda candidate: candidate.total(self.solves)
        has_kernels = not space.any_rank(compiled.load() is None)
        sweeps, band = [self.ilu0()] * has_kernels, self.lu(_BAND_LU * self.nnz, self.nnz)
        cheapest = min(sweeps + self.amg(), key=cost)
        yield min(cheapest, band, key=cost)._replace(build=unknown)
        limit = cost(cheapest) + 100 * _FIXED  # with the look at its kind
        if is_surveyed := cost(band) < limit and not space.is_accelerated:
            yield from (direct := [c for c in self.factorisations if c.name == "lu" and cost(c) < limit])
            if direct:
                return
        cycles, sweeps = self._light(sweeps)
        if not has_kernels and space.any_rank(importlib.util.find_spec("pyamg") is None):
            cycles, remark = [], _NO_PYAMG
        if space.is_accelerated:  # these keep the vectors on the device
            yield from cycles
            cycles = []
        light, mesh = sorted(sweeps + cycles, key=cost), self.mesh_lu()
        while light and cost(light[0]) <= cost(mesh):
            yield light.pop(0)
        if not is_surveyed:
            yield mesh._replace(build=unknown)
        # On a mesh, SuperLU's ILU can take as long as its LU, and it cannot be stopped.
        heavy = [c if c.name == "lu" or self.must_pivot else c.doubted() for c in self.factorisations]
        for candidate in sorted(light + heavy, key=cost):
            yield candidate._replace(remark=remark)
            if candidate.name == "lu":
                return

    def automatic(self, is_watched: bool) -> Iterator[Candidate]:
        if is_watched:
            yield self.simplest()
        yield from self._dense() if self.is_dense else self._sparse()
        if not is_watched:
            yield self.simplest()


def candidates(
    name: str, entries: Callable[[], Entries], space: Space, solves: float, is_watched: bool
) -> Iterator[Candidate]:
    """For about that many solves with matrices like the latest `entries`. There is at least one."""
    lister, jacobi = Lister(entries, space, solves), Candidate("jacobi", _jacobi)
    if name == "auto":
        return lister.automatic(is_watched)
    if name == "ilu0" and space.any_rank(compiled.load() is None):
        raise ImportError(
            'M="ilu0" exists only in the compiled kernels, which are not in use: either the package was '
            'installed without a C++ compiler, or AAA_ARRAY_PORTABLE is set. M="ilu" needs no kernels.'
        )
    listed: dict[str, Callable[[], list[Candidate]]] = {
        "jacobi": list,
        "ilu0": lambda: [lister.ilu0()],
        "amg": lister.amg,
        "schur": lister.schur,
        "ilu": lambda: lister.factorisations,
        "lu": lambda: [Candidate("lu", partial(factorised.complete, is_exact=True))],
    }
    return iter(listed[name]() or [jacobi])
