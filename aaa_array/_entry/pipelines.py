"""Adapters with SciPy's conventions: `aaa` in place of `gmres`, and two LinearOperators."""

import dataclasses
import functools
import math
import operator
import sys
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from .._driver.result import Iterate, Result, Status
from .._preconditioners.entries import Entries
from .._problem.operators import Caller, as_map, from_pydata, is_operator
from .._vectors.arrays import Array, Host
from .._vectors.libraries import as_array, is_sparse, new_space, to_host, vector_like, working_dtype
from .._vectors.maps import Map
from .._vectors.space import NeedsComplex, Space
from .assembly import MANY_SOLVES
from .boundary import entry_point
from .export import export
from .linear import LinearSolver, has_double, in_double, solve
from .options import Options, check_callable, check_count, space_of
from .ranks import collective


class ConvergenceError(RuntimeError):
    """A product with `inverse(A)`, or a solve of `implicit`, failed. Its `result` is the failed solve."""

    result: Result


def failure(what: str, result: Result, advice: str = "") -> ConvergenceError:
    """A function, since a frame that names the error it raises is in a reference cycle with it."""
    error = ConvergenceError(f"{what} failed. {result.message}{advice}")
    error.result = result
    return error


@entry_point
@collective
def aaa(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    restart: int | None = None,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callable[[Any], object] | None = None,
    callback_type: str | None = None,
    memory: int | None = None,
    comm: Any = None,
) -> tuple[Array, int]:
    """Solve A x = b with the calling conventions of SciPy's `gmres` and `bicgstab`.

    The cost is that of `solve`. If single precision cannot meet the tolerance and `A` is in double, it goes
    on in double, and x is so too.

    Parameters
    ----------
    A, b, M, memory, comm
        As in `solve`, with one column in `b`.
    x0 : array or "Mb", optional
        The start; zero by default.
    rtol, atol : float
        As in `solve`, but with SciPy's defaults.
    restart : int, optional
        Another name for `memory`: the memory is compressed, never restarted. With it, `maxiter`, `info` and
        a callback of x go by cycles of that many iterations, as in `gmres`, unless `callback_type` is
        "legacy", which is then the default.
    maxiter : int, optional
        Without `restart`, the most iterations, as in `bicgstab`.
    callback : callable, optional
        Called after each iteration.
    callback_type : str, optional
        With "x" or None the callback gets x. With "pr_norm" or "legacy" it gets the relative norm of the
        true residual, where `gmres` gives that of the preconditioned one.

    Returns
    -------
    x : array of shape (n,)
    info : int
        0 on success, the number of iterations if the tolerance was not reached, and -1 after NaN or inf.

    Examples
    --------
    >>> from aaa_array import aaa
    >>> x, info = aaa([[2, 1], [0, 4]], [4, 8])
    >>> x.round(6), info
    (array([1., 2.]), 0)
    """
    check_callable(callback, "callback")
    if callback_type not in (None, "x", "pr_norm", "legacy"):
        raise ValueError(f'callback_type must be "x", "pr_norm" or "legacy", not {callback_type!r}')
    if restart is not None and callback is not None:
        callback_type = callback_type or "legacy"
    b, space = space_of(b, "b", comm)
    if b.ndim > 2 or tuple(b.shape[1:]) not in ((), (1,)):
        raise ValueError(
            f"b must have shape (n,) or (n, 1), not {tuple(b.shape)}; solve takes several columns"
        )
    shows_norm = callback_type in ("pr_norm", "legacy")
    with space.working():
        b = space.adopt(b, "b")
        size, b = space.norm(b) if shows_norm else 1.0, space.hand_over(b)

    def show(iterate: Iterate) -> None:
        assert callback is not None
        if shows_norm or iterate.nit % cycle == 0:
            callback(iterate.residual_norm / size if shows_norm else iterate.x)

    restart, maxiter = check_count(restart, "restart", 1), check_count(maxiter, "maxiter", 0)
    if restart and memory is not None:
        raise ValueError("restart and memory both set the size of the memory: pass only one of them")
    cycle = 1 if callback_type == "legacy" else min(restart or 1, space.total)
    rtol, atol = (sys.float_info.max if tolerance == math.inf else tolerance for tolerance in (rtol, atol))
    options: dict[str, Any] = {"rtol": rtol, "atol": atol, "M": M, "memory": restart or memory, "comm": comm}
    options |= {"callback": callback and show, "maxiter": maxiter and maxiter * cycle}
    result = solve(A, b, _preconditioned(x0, M, b, space) if isinstance(x0, str) else x0, **options)
    updates = result.nit
    if result.status is Status.STAGNATED and space.is_single and space.any_rank(has_double(A, space)):
        with space.working():
            b, x0 = (space.hand_over(in_double(space.receive(v, "b"), space)) for v in (b, result.x))
        result = solve(A, b, x0, **options | {"maxiter": options["maxiter"] and options["maxiter"] - updates})
        updates += result.nit
    if callback and not shows_norm and result.nit % cycle:  # the last cycle was cut short
        callback(result.x)
    if result.status in (Status.NOT_FINITE, Status.DIVERGED):
        return result.x, -1
    return result.x, 0 if result.success else max(math.ceil(updates / cycle), 1)


def _preconditioned(word: str, m: Any, b: Array, space: Space) -> Array | None:
    """M b. An M by name is not built yet, but the first update takes the best multiple of M b."""
    if word != "Mb":
        raise ValueError(f'x0 must be an array or "Mb", not {word!r}')
    if m is None or isinstance(m, str):
        return b if m is None else None
    call = Caller(space)
    with space.working():
        try:
            return space.hand_over(as_map(m, space, "M", call).apply(space.copy(space.adopt(b, "b"))))
        except NeedsComplex:
            pass
    return _preconditioned(word, m, b, space.retyped(complex_=True))


class _Inverse(Map):
    """Each product is a solve. The adjoint has a solver and slow modes of its own."""

    def __init__(self, a: Any, space: Space, options: Options) -> None:
        self._solvers = {False: LinearSolver(a, space, options, MANY_SOLVES)}
        super().__init__(self._solvers[False].space)
        self._lock, self._outside = threading.RLock(), space.for_user(operator.call)

    def apply(self, v: Array) -> Array:
        return self._solve(v, adjoint=False)

    def adjoint(self, v: Array) -> Array:
        return self._solve(v, adjoint=True)

    def _solve(self, v: Array, adjoint: bool) -> Array:
        with self._lock:
            if adjoint not in self._solvers:
                self._solvers[adjoint] = self._solvers[False].adjoint()
            self._solvers[adjoint].reread()
            result = self._outside(self._solvers[adjoint].solve, v, None, (self.space.size,))
        if not result.success:
            result = dataclasses.replace(result, inverse_jacobian=None)  # its memory stays in use
            raise failure("A product with inverse(A)", result)
        if result.x.dtype != self.space.dtype:
            raise TypeError("A or M gave complex values, but declared a real dtype")
        return self.space.adopt(result.x, "x")


@entry_point
@collective
def inverse(A: Any, *, like: Any = None, **options: Any) -> Any:
    """The inverse of A as a LinearOperator. Each product is a `solve`, which reuses what the last has learnt.

    Parameters
    ----------
    A : matrix, LinearOperator or callable
        The adjoint of the result needs that of `A`, and of `M` if one is given as an operator.
    like : array, optional
        A vector like those to be multiplied. It is needed when `A` is a bare callable, and to tell the
        device of an operator that wraps no matrix.
    **options
        The keyword options of `solve`.

    Returns
    -------
    LinearOperator
        A product that does not converge raises `ConvergenceError`.

    Examples
    --------
    >>> import numpy as np
    >>> from aaa_array import inverse
    >>> (inverse(np.array([[2.0, 1.0], [0.0, 4.0]])) @ np.array([4.0, 8.0])).round(6)
    array([1., 2.])
    """
    for name in options:
        if name not in Options.__dataclass_fields__ or name == "maxfev":
            raise TypeError(f"inverse() got an unexpected keyword argument {name!r}")
    checked = Options(**options)
    return export(_Inverse(*_with_space(A, like, checked.comm), checked))


def _with_space(A: Any, like: Any, comm: Any) -> tuple[Any, Space]:
    """A, and the space of `like`, or else of its own columns."""
    A = from_pydata(A)
    if like is not None:
        return A, space_of(like, "like", comm)[1]
    if not is_sparse(A) and not is_operator(A):
        A = as_array(A, "A")
    if len(getattr(A, "shape", ())) != 2:
        raise TypeError(
            "A must be a matrix or an operator with a shape; for a callable, pass a vector as like="
        )
    known = getattr(A, "_map", None)  # one of our own operators
    if isinstance(known, Map):
        return A, known.space.among(comm)
    vector = vector_like(A)
    return A, new_space(vector, working_dtype(vector, "A"), A.shape[0], comm)


@entry_point
@collective
def preconditioner(
    A: Any,
    M: str = "auto",
    *,
    near_nullspace: Any = None,
    block_size: int | None = None,
    like: Any = None,
    comm: Any = None,
) -> Any:
    """Build a named preconditioner once, as a LinearOperator of the library of `A`.

    It serves as `M` in any number of solves, ours or SciPy's or cupyx's. It is linear, and does not
    change when `A` does. On one rank its adjoint is exact, and with NumPy it can be pickled.

    For a Hermitian positive definite `A`, "amg" and "ilu0" are so too, and suit ``cg``. "schur" is not
    symmetric: use it with ``gmres``.

    Parameters
    ----------
    A : matrix
        Dense or sparse. With `comm`, this rank's rows of a SciPy sparse matrix.
    M : str
        "auto", "jacobi", "ilu0", "amg", "schur", "ilu" or "lu". "auto" makes one solve on a random
        right-hand side, and keeps what would be best for about ten.
    near_nullspace : array of shape (n, k), optional
        Vectors that `A` nearly annihilates, such as rigid motions, for multigrid to keep. By default they
        are the constant vectors of each component.
    block_size : int, optional
        The unknowns of each node; in a saddle point, without the constraints. By default it is found
        from `A`.
    like : array, optional
        A vector like those to be multiplied, if their dtype is not that of `A`.
    comm : mpi4py communicator, optional
        As in `solve`. If PETSc builds it, the adjoint is the same preconditioner for A^H.

    Returns
    -------
    LinearOperator

    Raises
    ------
    ValueError
        If that `M` cannot be built from `A`.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.sparse.linalg import cg
    >>> from aaa_array import gallery, preconditioner
    >>> A = gallery.poisson(30)
    >>> cg(A, np.ones(900), M=preconditioner(A, "amg"), maxiter=15)[1]
    0
    """
    if not isinstance(M, str):
        raise TypeError(f"M must be the name of a preconditioner, not {type(M).__name__}")
    options = Options(M=M, comm=comm)
    if is_operator(A):
        raise TypeError(
            "a preconditioner is built from the entries of A, which must be a dense or sparse matrix"
        )
    A, space = _with_space(A, like, comm)
    solver = LinearSolver(A, space, dataclasses.replace(options, rtol=space.sqrt_eps), MANY_SOLVES)
    space, named = solver.space, solver.preconditioner
    with space.working(), space.together():
        modes, block_size = _checked_modes(near_nullspace, space), check_count(block_size, "block_size", 1)
    named.read = functools.partial(Entries, modes=modes, block_size=block_size)
    if M == "auto":
        with space.working():
            b = space.hand_over(solver.matrix.apply(space.random(np.random.default_rng(0))))
        solver.solve(b, None, (space.size,))
    with space.working():
        named.refresh(solver.matrix)
    if named.has_failed:
        raise ValueError(f'M="{M}" cannot be built from this A. Check it for NaN and inf, or try "auto".')
    return export(named.current)


def _checked_modes(value: Any, space: Space) -> Host | None:
    if value is None:
        return None
    modes = to_host(as_array(value, "near_nullspace"))
    modes = modes[:, None] if modes.ndim == 1 else modes
    if modes.ndim != 2 or len(modes) != space.size or not modes.shape[1]:
        raise ValueError(
            f"near_nullspace must have shape ({space.size}, k) with k at least 1, not {modes.shape}"
        )
    if not np.isfinite(modes).all():
        raise ValueError("near_nullspace must be finite")
    if np.iscomplexobj(modes) and not space.is_complex:
        modes = np.hstack((modes.real, modes.imag))
    return modes.astype(space.host_dtype)
