"""`solve`, for one right-hand side or a run of them."""

import copy
import dataclasses
import math
from typing import Any

import numpy as np

from .._driver.ending import Ending
from .._driver.result import Result, Status
from .._driver.run import Run
from .._preconditioners.factorised import Factorised
from .._preconditioners.preconditioner import Preconditioner
from .._problem.operators import Caller, Shape, as_map, from_pydata
from .._problem.point import Point
from .._problem.system import Counts, LinearSystem
from .._vectors.arrays import Array, is_complex
from .._vectors.libraries import as_array, is_sparse
from .._vectors.maps import Adjoint, Scaling, is_identity
from .._vectors.matrices import check_structure
from .._vectors.space import NeedsComplex, Space
from .assembly import check_feasible, given_preconditioner, linear_method
from .boundary import entry_point, warn
from .columns import in_sequence, solve_columns
from .export import export
from .options import Callback, Options, Seed, Settings, check_flag, space_of
from .ranks import collective

_TWO_READINGS = (
    "b has two axes and A is a function, so each column of b is taken as a system of its own. If b is one "
    "system on a grid, such as an image, pass grid=True. If its columns are separate, pass grid=False."
)


def has_double(a: Any, space: Space) -> bool:
    return isinstance(a, list | tuple) or space.is_wide(getattr(a, "dtype", np.dtype("f")))


def in_double(v: Array, space: Space) -> Array:
    return space.xp.astype(v, space.xp.complex128 if is_complex(v.dtype) else space.xp.float64)


class LinearSolver:
    """One matrix, prepared once. It turns complex for good when it meets complex values."""

    def __init__(
        self, a: Any, space: Space, options: Options, solves: int, grid: Shape | None = None
    ) -> None:
        self._solves, self._grid, is_reused = solves, grid, solves > 1
        self._a, self.options, self._is_reused, self._call = (
            from_pydata(a),
            options,
            is_reused,
            Caller(space),
        )
        with space.working():
            try:
                self._prepare(space)
            except NeedsComplex:
                self._prepare(space.retyped(complex_=True))

    def _prepare(self, space: Space) -> None:
        options = self.options
        check_feasible(options, space)
        self._double: LinearSolver | None = None
        self.space, self.matrix = space, as_map(self._a, space, "A", self._call, self._grid)
        is_named = isinstance(options.B0, str) or (isinstance(options.M, str) and options.M != "auto")
        if is_named and space.any_rank(not self.matrix.entries):
            name = "M" if options.B0 is None else "B0"
            raise TypeError(f"{name} by name is built from A, which must then be a dense or sparse matrix")
        self.preconditioner = given_preconditioner(options, space, self._call, self._solves, True, self._grid)
        self._method = linear_method(options, self.preconditioner, self._is_reused)

    def adjoint(self) -> "LinearSolver":
        """A solver for A^H, with the adjoint of M."""
        other, given = copy.copy(self), self.preconditioner
        other.matrix, other._double = Adjoint(self.matrix), None
        if given.name:
            preconditioner = Preconditioner(
                Scaling(self.space), given.name, None, given.solves, given.is_watched
            )
        else:
            m = given.current if is_identity(given.current) else Adjoint(given.current)
            preconditioner = Preconditioner(m, start_model=given.start_model and Adjoint(given.start_model))
        other._method = linear_method(self.options, preconditioner, self._is_reused)
        return other

    def reread(self) -> None:
        """The kernels hold the arrays that A had, and the user may have given it new ones since."""
        if not self.space.any_rank(not (self.matrix.fused and self._a.format in ("csr", "csc"))):
            self.matrix = as_map(self._a, self.space, "A", self._call)
        self._double = None

    @property
    def complete_factors(self) -> Factorised | None:
        """M, if it is a sparse LU, and no option asks for the updates of each column."""
        m, options = self.preconditioner.current, self.options
        is_plain = options.callback is None and options.maxiter != 0 and self.matrix.entries == "sparse"
        return m if is_plain and isinstance(m, Factorised) and m.is_complete else None

    def halt(self) -> None:
        self.options = dataclasses.replace(self.options, maxiter=0)

    def solve(self, b: Array, x0: Array | None, shape: tuple[int, ...]) -> Result:
        counts = Counts()
        with self.space.working():
            try:
                result = self._run(b, x0, shape, counts)
            except NeedsComplex:
                self._prepare(self.space.retyped(complex_=True))
                result = self._run(b, x0, shape, counts)
        return self._in_double(result, b, shape) if result.status is Status.STAGNATED else result

    def _in_double(self, failed: Result, b: Array, shape: tuple[int, ...]) -> Result:
        """With A in double precision and b in single, the right x may have a larger residual than 0 has.

        Then it is found in double, and rounded. The user's own M and callback expect single precision.
        """
        space, options = self.space, self.options
        is_free = options.rtol is options.atol is options.B0 is options.callback is None
        is_free = is_free and isinstance(options.M, str | None) and self._grid is None
        if space.any_rank(
            not (is_free and space.is_single and self.matrix.entries and has_double(self._a, space))
        ):
            return failed
        with space.working():
            b = space.adopt(b, "b")
            wide = space.hand_over(in_double(b, space))
        if self._double is None:
            self._double = LinearSolver(self._a, space_of(wide, "b", space.comm)[1], options, self._solves)
            self._double = self._double.adjoint() if isinstance(self.matrix, Adjoint) else self._double
        found = self._double.solve(wide, None, shape)
        if not found.success:
            return failed
        with space.working():
            system = LinearSystem(self.matrix, b, shape, self._call, Counts())
            end = system.evaluate(space.adopt(found.x, "x"))
            if end.norm == math.inf:
                return failed
            return dataclasses.replace(
                in_sequence([failed, found], found),
                x=system.to_user(end.x),
                fun=system.to_user(end.f),
                residual_norm=end.norm,
                nfev=failed.nfev + found.nfev + 1,
                message=Ending.ROUNDED.message,
                inverse_jacobian=failed.inverse_jacobian,
            )

    def _run(self, b: Array, x0: Array | None, shape: tuple[int, ...], counts: Counts) -> Result:
        space = self.space
        b = space.adopt(b, "b")
        x0 = None if x0 is None else space.adopt(x0, "x0")
        system, size = LinearSystem(self.matrix, b, shape, self._call, counts), space.norm(b)
        if x0 is None or size == 0:  # A 0 = 0 needs no product
            start = Point(space.zeros(), -b, size, size)
        else:
            start = system.evaluate(space.copy(x0))
        # n updates would do in exact arithmetic with unlimited memory; hard systems take a few times n.
        controls = self.options.controls(1000 + 20 * space.total)
        return Run(system, start, controls).execute(self._method, export)


@entry_point
@collective
def solve(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    method: str | Settings = "aaa",
    M: Any = None,
    B0: Any = None,
    memory: int | None = None,
    safeguard: bool = True,
    rtol: float | None = None,
    atol: float | None = None,
    maxiter: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    verbose: bool = False,
    rng: Seed = None,
    comm: Any = None,
    grid: bool | None = None,
) -> Result:
    """Solve A x = b.

    Each iteration is one update of the low-rank model. It costs a product with `A`, one with `M`, and two
    passes over the stored vectors. One more product evaluates the residual on which `success` rests.

    Parameters
    ----------
    A : matrix, LinearOperator or callable
        A dense or sparse matrix of the library of `b`, or of the package ``sparse``; a LinearOperator; a
        function ``v -> A v``; or a petsc4py Mat. With `comm`, it may be this rank's rows of a SciPy sparse
        matrix. One that is not in CSR form, or not of the dtype of `b`, is copied.
    b : array, sparse matrix or petsc4py Vec
        Of shape (n,), or (n, k) for k systems. Each is held to the tolerance and to `maxiter` on its own.
        They are solved in turn, each with what the last has learnt. Once `M` is a sparse LU and there is no
        callback, the rest go through its factors together, and print nothing.
    x0 : array, optional
        The start, shaped like `b`; zero by default.
    M : str or operator, optional
        As in `root`. A name needs `A` as a matrix. **Pass "auto" for any large sparse matrix.**
    memory : int, optional
        As in `root`. The default also allows two quicker variants: a short recurrence for a Hermitian `A`,
        and a polynomial preconditioner for other sparse ones, with which an iteration makes about 16
        products. A number turns both off.
    safeguard : bool
        With the default method, False shows the callback and `Result.history` the iterates of the published
        update, in place of those of least residual.
    rtol, atol : float, optional
        Success means an evaluated ``|A x - b| <= max(atol, rtol * |b|)``. If one is given, the other is 0.
        If neither is, x must also be accurate, as in `root`.
    maxiter : int, optional
        The most iterations; ``1000 + 20 * n`` by default.
    callback : callable, optional
        As in `root`. It slows each iteration, since x must be formed, which with a polynomial doubles the
        products. `verbose` and `progress` do not.
    grid : bool, optional
        With True, `b` of any shape is one system, and a function as `A` or `M` gets arrays of that shape.
        If it is not given, several columns in `b` with a function as `A` draw a warning.
    method, B0, progress, verbose, rng, comm
        As in `root`.

    Returns
    -------
    Result

    Notes
    -----
    If `A` is a matrix in double precision and `b` is in single, a solve that stagnates is repeated in double,
    and x is rounded. That needs no tolerance, no callback, and no `M` but by name.

    Examples
    --------
    >>> from aaa_array import solve
    >>> solve([[2, 1], [0, 4]], [4, 8]).x.round(6)
    array([1., 2.])
    """
    options = Options(
        method, M, B0, memory, safeguard, rtol, atol, maxiter, None, callback, progress, verbose, rng, comm
    )
    b = as_array(_densified(b), "b")
    shape = tuple(b.shape)
    is_grid = grid is not None and check_flag(grid, "grid")
    b, space = space_of(b, "b", comm, None if is_grid or not shape else shape[0])
    columns = shape[1] if len(shape) == 2 and not is_grid else 1
    with space.together():
        x0 = _checked_start(x0, shape, space, is_grid)
    if grid is None and columns > 1 and callable(A) and not hasattr(A, "shape"):
        warn(_TWO_READINGS)
    if space.any_rank(columns < space.max_ranks(np.array([columns]))[0]):
        raise ValueError("b must have the same number of columns on every rank of comm")
    if space.any_rank(x0 is not None and is_complex(x0.dtype)):
        space = space.retyped(complex_=True)
    solver = LinearSolver(A, space, options, columns, shape if is_grid else None)
    if columns == 1:
        return solver.solve(b, x0, shape)
    return solve_columns(solver, b, x0)


def _densified(b: Any) -> Any:
    b = from_pydata(b)
    if not is_sparse(b):
        return b
    if len(b.shape) == 2:
        check_structure(b, "b")
    return next(getattr(b, name) for name in ("toarray", "to_dense", "todense") if hasattr(b, name))()


def _checked_start(x0: Any, shape: Shape, space: Space, is_grid: bool) -> Array | None:
    if not is_grid and (len(shape) > 2 or 0 in shape[1:]):
        raise ValueError(
            f"b must have shape (n,) or (n, k) with k at least 1, not {shape}. For one system on a grid, "
            "pass grid=True."
        )
    if x0 is None:
        return None
    x0 = as_array(x0, "x0")
    space.check_library(x0, "x0")
    if math.prod(x0.shape) != math.prod(shape) or (math.prod(shape[1:]) > 1 and tuple(x0.shape) != shape):
        raise ValueError(f"x0 has shape {tuple(x0.shape)}, but b has shape {shape}")
    return x0
