"""Preconditioners for all the ranks together, by PETSc. Every function here is collective."""

import contextlib
import ctypes
import sys
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from .._vectors.arrays import Array, Host
from .._vectors.machine import host_memory
from .._vectors.maps import Map
from .._vectors.petsc import MODULE, Operator, free_dropped, from_petsc
from .._vectors.space import Space
from . import csr
from .spread import Spread

Settings = dict[str, object]  # PETSc's options
Prepare = Callable[[Any], None]  # does to a PC what no option can

# Under it, a user's own PETSC_OPTIONS take precedence over the settings here.
_PREFIX = "aaa_array_"
# The share of a machine's memory that the factors may take. All the ranks may be on one.
_MEMORY_SHARE = 0.5

# hypre's defaults are for 2-D. These suit 3-D too: one level of aggressive coarsening saves a third of the
# time for few more updates. The cycle is symmetric, and its last level may be singular.
_BOOMERAMG: Settings = {"pc_type": "hypre"} | {
    f"pc_hypre_boomeramg_{name}": value
    for name, value in {
        "coarsen_type": "HMIS",
        "interp_type": "ext+i",
        "P_max": 4,
        "agg_nl": 1,
        "agg_num_paths": 2,
        "no_CF": 1,
        "relax_type_down": "l1-Gauss-Seidel",
        "relax_type_up": "backward-l1-Gauss-Seidel",
        "relax_type_coarse": "l1scaled-SOR/Jacobi",
    }.items()
}
_GAMG: Settings = {"pc_type": "gamg", "pc_gamg_threshold": 0.01, "mg_coarse_pc_type": "svd"}
_JACOBI: Settings = {"pc_type": "jacobi"}
CYCLES = {"BoomerAMG": _BOOMERAMG, "GAMG": _GAMG}
FACTORISERS = {"MUMPS": "mumps", "SuperLU_DIST": "superlu_dist"}


def has(package: str) -> bool:
    return bool(sys.modules[MODULE].Sys.hasExternalPackage(package))


def _comm(space: Space) -> Any:
    """petsc4py takes no subclass."""
    return sys.modules["mpi4py.MPI"].Intracomm(space.comm)


def _within(prefix: str, settings: Settings) -> Settings:
    return {prefix + name: value for name, value in settings.items()}


@contextlib.contextmanager
def _options(settings: Settings) -> Iterator[None]:
    database = sys.modules[MODULE].Options(_PREFIX)
    names = [name for name in settings if not database.hasName(name)]
    for name in names:
        database.setValue(name, settings[name])
    try:
        yield
    finally:
        for name in names:
            database.delValue(name)


def _vector(space: Space) -> Any:
    return sys.modules[MODULE].Vec().createMPI((space.size, space.total), comm=_comm(space))


def _reordered(product: Any, space: Space, matrix: Any, order: Any) -> Callable[[Any, Any], None]:
    """A product in the order of `matrix`, as one in that of the space."""
    inner, image = matrix.createVecs()
    scatter = sys.modules[MODULE].Scatter().create(_vector(space), order, inner, None)

    def apply(given: Any, result: Any) -> None:
        scatter.scatter(given, inner)
        product(inner, image)
        scatter.scatter(image, result, mode="reverse")

    return apply


class Distributed(Map):
    """A PC. Its vectors hold the unknowns `order` on this rank, unless that is None.

    hypre has no transposed cycle. So the adjoint is the same kind of PC for A^H, built at its first use.
    """

    def __init__(self, space: Space, matrix: Any, order: Any, settings: Settings, prepare: Prepare) -> None:
        super().__init__(space)
        self._matrix, self._recipe = matrix, (order, settings, prepare)
        pc = sys.modules[MODULE].PC().create(_comm(space))
        product = pc.apply if order is None else _reordered(pc.apply, space, matrix, order)
        self._operator = Operator(_vector(space), product)
        with _options(settings):
            pc.setOptionsPrefix(_PREFIX)
            pc.setOperators(matrix)
            pc.setFromOptions()
            prepare(pc)
            pc.setUp()
            # A field split sets its parts up at the first product, and a failed LU shows there, as inf.
            self.is_sound = (
                pc.getType() in ("hypre", "gamg") or np.isfinite(self.apply(space.zeros() + 1)).all()
            )

    def apply(self, v: Array) -> Array:
        return self.space.cast(self._operator.matvec(v))

    @cached_property
    def _transposed(self) -> Map:
        return Distributed(self.space, _adjoint(self._matrix), *self._recipe)

    def adjoint(self, v: Array) -> Array:
        return self._transposed.apply(v)


def _adjoint(matrix: Any) -> Any:
    adjoint = matrix.transpose(sys.modules[MODULE].Mat())
    adjoint.conjugate()
    if near := matrix.getNearNullSpace():
        adjoint.setNearNullSpace(near)
    return adjoint


def _assembled(spread: Spread, block_size: int = 1) -> Any:
    """With every diagonal entry stored. SuperLU_DIST aborts on a pattern that is singular."""
    petsc, space, rows = sys.modules[MODULE], spread.space, spread.rows
    if not spread.diagonal.all():
        entries, each = rows.tocoo(), np.arange(space.size)
        places = np.r_[entries.row, each], np.r_[entries.col, space.offset + each]
        rows = scipy.sparse.csr_array((np.r_[entries.data, 0 * each], places), rows.shape)
    indices = (part.astype(petsc.IntType, copy=False) for part in (rows.indptr, rows.indices))
    parts, sizes = (*indices, rows.data.astype(petsc.ScalarType, copy=False)), (space.size, space.total)
    matrix = petsc.Mat().createAIJ((sizes, sizes), block_size, csr=parts, comm=_comm(space))
    return _adjoint(matrix) if spread.is_adjoint else matrix


def _built(spread: Spread, make: Callable[[], Distributed | None]) -> Map | None:
    space, made = spread.space, None
    free_dropped(_comm(space))
    if spread.is_finite:
        try:
            made = make()
        except sys.modules[MODULE].Error:
            # hypre's error would stay set, and fail every later call.
            with contextlib.suppress(AttributeError):
                ctypes.CDLL(sys.modules[MODULE].__file__).HYPRE_ClearAllErrors()
    made = None if space.any_rank(made is None or not made.is_sound) else made
    free_dropped(_comm(space))
    return made


def _node_by_node(spread: Spread) -> Any:
    """This rank's unknowns in an order that keeps the components of a node together, and on one rank.

    None if they are so already.
    """
    petsc, space, (size, by_field) = sys.modules[MODULE], spread.space, spread.numbering
    if size == 1 or not space.any_rank(by_field or space.size % size != 0):
        return None
    nodes = np.arange(space.offset // size, (space.offset + space.size) // size)[:, None]
    unknowns = nodes + np.arange(size) * (space.total // size) if by_field else size * nodes + np.arange(size)
    order = petsc.IS().createGeneral(unknowns.ravel().astype(petsc.IntType), _comm(space))
    order.setBlockSize(size)
    return order


def _keep_modes(matrix: Any, spread: Spread, modes: Host, order: Any) -> None:
    """PETSc wants them orthonormal."""
    petsc, space = sys.modules[MODULE], spread.space
    squares, turn = np.linalg.eigh(space.sum_ranks(modes.conj().T @ modes))
    is_clear, vectors = squares > np.finfo(float).eps ** 0.75 * squares[-1], []
    for mode in (modes @ (turn[:, is_clear] / np.sqrt(squares[is_clear]))).T:
        vector = _vector(space)
        vector.array[:] = mode
        if order is not None:
            given, vector = vector, matrix.createVecRight()
            petsc.Scatter().create(given, order, vector, None).scatter(given, vector)
        vectors.append(vector)
    matrix.setNearNullSpace(petsc.NullSpace().create(vectors=vectors, comm=_comm(space)))


def multigrid(spread: Spread, cycle: str) -> Map | None:
    def make() -> Distributed:
        if (order := _node_by_node(spread)) is None:
            matrix = _assembled(spread, spread.numbering[0])
        else:
            matrix = _assembled(spread).createSubMatrix(order, order)
        if spread.modes is not None:
            _keep_modes(matrix, spread, spread.modes, order)
        return Distributed(spread.space, matrix, order, CYCLES[cycle], lambda pc: None)

    return None if spread.space.anywhere(spread.diagonal == 0) else _built(spread, make)


def _fields(spread: Spread) -> list[Any]:
    """The unknowns of F, and the constraints."""
    assert spread.constraints is not None
    petsc, space = sys.modules[MODULE], spread.space
    parts = (space.offset + np.flatnonzero(mask) for mask in (~spread.constraints, spread.constraints))
    return [petsc.IS().createGeneral(part.astype(petsc.IntType), _comm(space)) for part in parts]


def _is_saddle_point(spread: Spread, matrix: Any, free: Any, bound: Any) -> bool:
    """Whether F and B G have no zero on their diagonals. hypre can crash on an empty row."""
    assert spread.constraints is not None
    b, g = (from_petsc(whole.createSubMatrix(bound, free)) for whole in (matrix, _adjoint(matrix)))
    diagonals = np.r_[spread.diagonal[~spread.constraints], csr.row_sums(b.multiply(g.conj()))]
    return not spread.space.anywhere(diagonals == 0)


def field_split(spread: Spread, cycle: str, form: str) -> Map | None:
    """Block triangular, as in `schur.py`. F is like a "mass" matrix or a "Laplacian", or has "convection"."""
    first, second = {
        "mass": (_JACOBI, CYCLES[cycle]),
        "Laplacian": (CYCLES[cycle], _JACOBI),
        "convection": (
            CYCLES[cycle],
            {"pc_type": "lsc"} | _within("lsc_", CYCLES[cycle] | {"ksp_type": "preonly"}),
        ),
    }[form]
    schur = {
        "type": "schur",
        "schur_fact_type": "upper",
        "schur_precondition": "self" if "convection" in form else "selfp",
    }
    settings = {"pc_type": "fieldsplit"} | _within("pc_fieldsplit_", dict(schur))
    for field, part in enumerate((first, second)):
        settings |= _within(f"fieldsplit_{field}_", part | {"ksp_type": "preonly"})

    def make() -> Distributed | None:
        matrix, (free, bound) = _assembled(spread), _fields(spread)
        if not _is_saddle_point(spread, matrix, free, bound):
            return None
        return Distributed(
            spread.space, matrix, None, settings, lambda pc: pc.setFieldSplitIS(("0", free), ("1", bound))
        )

    return _built(spread, make)


def factorisation(spread: Spread, package: str) -> Map | None:
    """MUMPS is told to allow for pivoting, to pass over null pivots, and to fail before the memory does."""
    room = min(_MEMORY_SHARE * host_memory() / spread.space.comm.Get_size() / 1e6, 1e9)
    settings: Settings = {"pc_type": "lu", "pc_factor_mat_solver_type": FACTORISERS[package]}
    settings |= _within("mat_mumps_icntl_", {"14": 100, "24": 1, "23": int(room)})
    return _built(
        spread, lambda: Distributed(spread.space, _assembled(spread), None, settings, lambda pc: None)
    )
