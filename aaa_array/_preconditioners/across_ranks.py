"""The candidates for a matrix whose rows are spread over the ranks: PETSc's, or else each rank's block."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .._vectors.maps import Map
from .._vectors.space import Space
from . import petsc
from .candidates import Lister, candidates, unsuited
from .choice import Candidate, unknown
from .entries import Entries
from .fill import estimate
from .petsc_fit import misfit
from .spread import Spread

_BY_PETSC = ("auto", "amg", "schur", "lu")
# The blocks' costs are those of one rank. This keeps them behind all of PETSc's that have not failed.
_LAST_RESORT = 1e30
# The other forms of a field split, from the most likely on.
_FORMS = {"mass": ("Laplacian",), "Laplacian": ("convection", "mass"), "convection": ("Laplacian",)}
_BLOCKS = (
    "Each rank's M sees only its own block, which takes more products. PETSc's would see all of A, with {}."
)


def _collective(like: Candidate, what: str, build: Callable[..., Map | None], *args: Any) -> Candidate:
    remark = f'"{like.name}" was PETSc\'s {what}.'
    return like._replace(
        build=lambda entries: build(entries.spread, *args), remark=remark, is_collective=True
    )


class _PetscLister(Lister):
    """Its costs are those of the whole matrix, so that the number of ranks does not change the choice."""

    def __init__(self, entries: Callable[[], Entries], space: Space, solves: float) -> None:
        super().__init__(entries, space, solves)
        self.n, self.nnz = space.total, space.sum_ranks(np.array([self.spread.rows.nnz], float)).item()
        self.update = self._update()

    @property
    def spread(self) -> Spread:
        spread = self.entries().spread
        assert spread is not None
        return spread

    def _cycles(self) -> list[str]:
        """Of these, only GAMG takes a near-null space."""
        return ["BoomerAMG"] * (petsc.has("hypre") and self.spread.modes is None) + ["GAMG"]

    def multigrid(self, name: str = "amg") -> list[Candidate]:
        pairs = zip(self.amg(), self._cycles())
        return [_collective(like._replace(name=name), cycle, petsc.multigrid, cycle) for like, cycle in pairs]

    def field_splits(self) -> list[Candidate]:
        if self.spread.constraints is None:  # all of A is F
            return self.multigrid("schur")
        (likely, unlikely), cycle, form = self.schur(), self._cycles()[0], self.spread.saddle_form
        return [
            _collective(
                unlikely if index else likely, f"field split with {cycle}", petsc.field_split, cycle, each
            )
            for index, each in enumerate((form, *_FORMS[form]))
        ]

    def direct(self) -> list[Candidate]:
        """The cost is extrapolated from each rank's block, as for a mesh in 3-D."""
        ranks = self.space.comm.Get_size()
        fill, flops = (self._fact(lambda e, k=k: estimate(e.whole.matrix, False)[k]) for k in (1, 2))  # type: ignore[misc]
        fill, flops = max(fill * ranks ** (4 / 3), self.nnz), flops * ranks**2
        like = self.lu(self._factorising(fill, flops), fill)
        found = [name for name, package in petsc.FACTORISERS.items() if petsc.has(package)]
        return [_collective(like, name, petsc.factorisation, name) for name in found[:1]]

    def stronger(self) -> Iterator[Candidate]:
        """After the simplest, for "auto"."""
        if self.spread.constraints is not None:
            listed = self.field_splits()
        else:
            is_elliptic = not self._fact(lambda entries: not entries.is_elliptic)
            listed = self.multigrid() if is_elliptic else unsuited(self.multigrid())
        if listed[0].doubt == 1:
            yield listed.pop(0)
            yield self.mesh_lu()._replace(build=unknown)
        yield from sorted(listed + self.direct(), key=lambda candidate: candidate.total(self.solves))


def across_ranks(
    name: str, entries: Callable[[], Entries], space: Space, solves: float, is_watched: bool
) -> Iterator[Candidate]:
    """As `candidates`. PETSc is not looked for while the simplest M will do."""
    blocks = partial(candidates, name, entries, space, solves)
    if name not in _BY_PETSC:
        yield from blocks(is_watched)
        return
    lister = _PetscLister(entries, space, solves)
    if has_begun := name == "auto" and is_watched:
        yield lister.simplest()
        yield min(lister.ilu0(), lister.amg()[0], key=lambda c: c.total(solves))._replace(build=unknown)
    if not (lack := misfit(space, lister.spread.rows.nnz)):
        listed: dict[str, Callable[[], Iterable[Candidate]]] = {
            "auto": lister.stronger,
            "amg": lister.multigrid,
            "schur": lister.field_splits,
            "lu": lister.direct,
        }
        yield from (found := listed[name]())
        lack = "" if found else "a PETSc that has MUMPS or SuperLU_DIST"
    remark = _BLOCKS.format(lack) if lack else "PETSc's M failed, so each rank's M sees only its own block."
    for candidate in blocks(is_watched and not has_begun):
        if candidate.name not in (None, "jacobi"):
            candidate = candidate._replace(remark=f"{candidate.remark} {remark}".strip())
        yield candidate if lack else candidate._replace(doubt=_LAST_RESORT)
