"""Many independent systems at once, vectorised on the device.

>>> import numpy as np
>>> import aaa_array
>>> result = aaa_array.batch.root(lambda x, p: x**2 - p, np.ones(3), (np.array([4, -1, 9]),))
>>> result.success, result.x[result.success].round(6)
(array([ True, False,  True]), array([2., 3.]))
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._batch.method import Aims
from ._batch.polyalgorithm import WHOLE, Polyalgorithm
from ._batch.problem import Problem
from ._driver.result import Status
from ._entry.boundary import entry_point
from ._entry.bounds import read_bounds
from ._entry.options import Options, space_of
from ._problem.operators import Caller
from ._termination.tolerance import residual_target
from ._vectors.arrays import Array, Host

__all__ = ["BatchResult", "fixed_point", "root"]

_DEFAULT_MAXITER = 20_000
# The most factors, for a member too large for all of its J.
_MEMORY = 24
# Evaluations that are kept back from steps, so that those who have finished are still tested.
_FOR_TEST = 12
_STATUSES = Status.STAGNATED, Status.OUT_OF_BUDGET, Status.DIVERGED, Status.NOT_FINITE, Status.CONVERGED


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class BatchResult:
    """The outcome for each member. Arrays are of the library of `x0`, and on its device, but for `status`.

    Attributes
    ----------
    x, fun : array
        Shaped like `x0`: the solutions, and F(x) or x - g(x). A member that failed has the best point
        at which one of its methods ended.
    success : array of bool
        Whether the residual evaluated at `x` met the member's tolerance.
    status : numpy.ndarray of Status
        Why each member stopped.
    residual_norm : array
        The 2-norm of `fun`; inf if it is not finite.
    nit : array of int
        Moves of x.
    nfev : int
        Calls of the function, each on the whole batch.
    """

    x: Array
    fun: Array
    success: Array
    status: Host
    residual_norm: Array
    nit: Array
    nfev: int

    def __repr__(self) -> str:
        counts = ", ".join(f"{count} {status.name}" for status, count in Counter(self.status).most_common())
        return f"BatchResult({counts}, nfev={self.nfev}, x=<{tuple(self.x.shape)} {self.x.dtype}>)"


@entry_point
def root(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    memory: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    maxiter: int | None = None,
    maxfev: int | None = None,
) -> BatchResult:
    """Solve F(x) = 0 for each member of a batch.

    Every call is on the whole batch, so the slowest member sets their number. A member of n unknowns
    stores about ``2 * memory + 30`` vectors, and up to 6 n more if it needs all of its J.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` gets all the members, and returns their residuals along its first axis. Each must
        depend on its own member alone. Outside its domain it should give NaN for that member, since an
        exception ends the whole call.
    x0 : array or list
        The starts. The first axis runs over the members.
    args : tuple
        Extra arguments for `fun`, passed as they are.
    bounds : (lower, upper) or scipy.optimize.Bounds, optional
        As in `aaa_array.root`: numbers, or arrays that broadcast to `x0`. `fun` is never called outside
        them. A member with one unknown converges if its F is continuous, and changes sign between them.
    memory : int, optional
        The most factors that a member holds: n up to n = 100, and 24 above.
    rtol, atol : float, optional
        Numbers, as in `aaa_array.root`, for each member on its own. So is the test if neither is given.
    maxiter : int, optional
        The most iterations of each member; 20,000 by default.
    maxfev : int, optional
        The most calls of `fun`. Up to 12 are kept back, to test the members that have finished.

    Returns
    -------
    BatchResult
        A member's failure is its status, and leaves the others as they would have been.
    """
    options = Options(memory=memory, rtol=rtol, atol=atol, maxiter=maxiter, maxfev=maxfev)
    return _solve(fun, "fun", x0, args, bounds, options)


@entry_point
def fixed_point(
    func: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    memory: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    maxiter: int | None = None,
    maxfev: int | None = None,
) -> BatchResult:
    """Solve x = func(x) for each member of a batch, with the options and the cost of `batch.root`."""
    options = Options(memory=memory, rtol=rtol, atol=atol, maxiter=maxiter, maxfev=maxfev)
    return _solve(func, "func", x0, args, bounds, options)


def _solve(fun: Any, name: str, x0: Any, args: Any, bounds: Any, options: Options) -> BatchResult:
    if not callable(fun):
        raise TypeError(f"{name} must be callable, not {type(fun).__name__}")
    x0, space = space_of(x0, "x0", None)
    if not x0.ndim:
        raise ValueError("x0 must have a first axis, which runs over the members of the batch")
    call = Caller(space)
    with space.working():
        box = None if bounds is None else read_bounds(bounds, space, x0, is_batch=True)
        args = args if isinstance(args, tuple) else (args,)
        problem = Problem(fun, args, x0, space, call, name == "func", box)
        problem.maxfev = options.maxfev or math.inf
        polyalgorithm = Polyalgorithm(problem, _aims(problem, options))
        polyalgorithm.solve()
        return _result(polyalgorithm)


def _aims(problem: Problem, options: Options) -> Aims:
    layout, is_default = problem.layout, options.rtol is None and options.atol is None
    sizes = problem.sizes(problem.x0)
    return Aims(
        target=residual_target(layout.space, options.rtol, options.atol, problem.first),
        vanished=layout.space.sqrt_eps * layout.where(sizes > 0, sizes, layout.peak(sizes)),
        is_default=is_default,
        maxiter=_DEFAULT_MAXITER if options.maxiter is None else options.maxiter,
        last_evaluation=problem.maxfev - min(_FOR_TEST if is_default else 1, problem.maxfev / 4),
        memory=options.memory or (layout.n if layout.n <= WHOLE else _MEMORY),
    )


def _result(polyalgorithm: Polyalgorithm) -> BatchResult:
    problem, layout, aims, best = (
        polyalgorithm.problem,
        polyalgorithm.layout,
        polyalgorithm.aims,
        polyalgorithm.best,
    )
    user, xp = problem.user, layout.xp
    is_spent = (best.nit >= aims.maxiter) | (problem.nfev >= aims.last_evaluation)
    codes = xp.zeros_like(best.nit)
    for code, mask in enumerate(
        (is_spent, polyalgorithm.runs_away, ~polyalgorithm.is_finite, polyalgorithm.passes), 1
    ):
        codes = xp.where(mask, code, codes)

    def each(numbers: Array) -> Array:
        return user.hand_over(xp.reshape(numbers, (-1,)))

    def shaped(v: Array) -> Array:
        return user.hand_over(problem.joined(layout.to_rows(v)), problem.shape)

    return BatchResult(
        x=shaped(best.x),
        fun=shaped(best.f),
        success=each(polyalgorithm.passes),
        status=np.array(_STATUSES)[user.to_host(codes).ravel()],
        residual_norm=each(best.norm),
        nit=each(best.nit),
        nfev=problem.nfev,
    )
