"""Adapters with SciPy's conventions: `aaa` in place of `gmres`, and `inverse` as an operator."""

import dataclasses
import operator
import threading
from collections.abc import Callable
from typing import Any

from .._driver.result import Iterate, Result, Status
from .._problem.operators import is_operator
from .._vectors.arrays import Array
from .._vectors.libraries import as_array, is_sparse, new_space, vector_like, working_dtype
from .._vectors.maps import Map
from .._vectors.space import Space
from .assembly import MANY_SOLVES
from .export import export
from .linear import LinearSolver, solve
from .options import Options, check_callable, space_of


class ConvergenceError(RuntimeError):
    """A product with `inverse(A)` failed. Its `result` attribute holds the failed solve."""

    result: Result


def aaa(
    A: Any,
    b: Any,
    x0: Any = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callable[[Any], object] | None = None,
    callback_type: str | None = None,
    memory: int | None = None,
    comm: Any = None,
) -> tuple[Array, int]:
    """Solve A x = b with the calling conventions of SciPy's `gmres` and `bicgstab`.

    The cost and the options are those of `solve`. `maxiter` counts updates, as in `bicgstab`.

    Parameters
    ----------
    callback : callable, optional
        Called after each update with x, or with the relative residual norm if `callback_type` is
        "pr_norm" or "legacy".

    Returns
    -------
    x : array of shape (n,)
    info : int
        0 on success, the number of updates if the tolerance was not reached, and -1 after NaN or inf.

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
        callback(iterate.residual_norm / size if shows_norm else iterate.x)

    options: dict[str, Any] = {"rtol": rtol, "atol": atol, "maxiter": maxiter, "M": M, "memory": memory}
    result = solve(A, b, x0, callback=callback and show, comm=comm, **options)
    if result.status in (Status.NOT_FINITE, Status.DIVERGED):
        return result.x, -1
    return result.x, 0 if result.success else max(result.nit, 1)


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
            error = ConvergenceError(f"A product with inverse(A) failed. {result.message}")
            error.result = dataclasses.replace(result, inverse_jacobian=None)  # its memory stays in use
            raise error
        if result.x.dtype != self.space.dtype:
            raise TypeError("A or M gave complex values, but declared a real dtype")
        return self.space.adopt(result.x, "x")


def inverse(A: Any, *, like: Any = None, **options: Any) -> Any:
    """A^-1 as a LinearOperator: each product is a `solve`, which starts with the slow modes of the last.

    Parameters
    ----------
    A : matrix, LinearOperator or callable
        The adjoint of the result needs that of `A`, and of `M` if one is given as an operator.
    like : array, optional
        A vector like those to be multiplied. It is needed when `A` is a bare callable.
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
    if like is not None:
        return export(_Inverse(A, space_of(like, "like", checked.comm)[1], checked))
    if not is_sparse(A) and not is_operator(A):
        A = as_array(A, "A")
    if len(getattr(A, "shape", ())) != 2:
        raise TypeError(
            "A must be a matrix or an operator with a shape; for a callable, pass a vector as like="
        )
    known = getattr(A, "_map", None)  # one of our own operators
    if isinstance(known, Map):
        space = known.space.among(checked.comm)
    else:
        vector = vector_like(A)
        space = new_space(vector, working_dtype(vector, "A"), A.shape[0], checked.comm)
    return export(_Inverse(A, space, checked))
