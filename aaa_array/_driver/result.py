"""What a run returns."""

import enum
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from .._vectors.arrays import Array, Host
from .._vectors.libraries import to_host


class Status(enum.Enum):
    """Why a run ended. The manual's page on troubleshooting leads from each to its causes and cures.

    Attributes
    ----------
    CONVERGED
        The only success.
    OUT_OF_BUDGET
        `maxiter` or `maxfev` was reached.
    STAGNATED
        The residual stopped falling.
    DIVERGED
        The residual grew without bound, or vanished only as x ran away.
    NOT_FINITE
        The start or its residual holds NaN or inf.
    STOPPED
        By the callback, Ctrl-C, a lack of memory, or an exception in your function.
    """

    CONVERGED = "converged"
    OUT_OF_BUDGET = "out of budget"
    STAGNATED = "stagnated"
    DIVERGED = "diverged"
    NOT_FINITE = "not finite at the start"
    STOPPED = "stopped"


class Iterate(NamedTuple):
    """What a callback is shown. Its `x` is a copy, which the callback may keep or change."""

    x: Array
    nit: int
    residual_norm: float


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """The outcome of `root`, `fixed_point` or `solve`. It is frozen, and ``result["x"]`` is ``result.x``.

    Attributes
    ----------
    x : array
        The solution, like `x0` or `b`. On failure, the point of least residual seen, less any drift along a
        null vector of `A`.
    success : bool
        Whether the residual evaluated at `x` met the tolerance, or with none given is at the level of
        rounding.
    status : Status
        Why the run ended.
    message : str
        The cause, and what to try.
    fun : array
        The residual at `x`: F(x), x - g(x) or A x - b.
    residual_norm : float
        Its 2-norm; inf if it is not finite.
    history : numpy.ndarray
        The residual norm at the start and after each iteration. In `solve`, most entries are the method's
        own estimates, and the last is evaluated.
    nit : int
        The iterations: moves of x, or in `solve`, updates.
    nfev, njev, njvp, nvjp : int
        Calls of the function (finite differences included), Jacobians formed, and products with a given J
        and J^H. In `solve`, `nfev` products with `A` evaluated residuals, and `njvp` counts all the others.
    steps : dict of str to int
        The iterations by kind. "secant" counts Anderson's and Broyden's steps; "tangent" those that use J,
        such as Newton's; "plain" Picard steps; and "jump" the moves to a random point.
    inverse_jacobian : LinearOperator
        The method's last model of the inverse of J, on flat vectors. It is a preconditioner: for an accurate
        inverse, use `inverse`. It is SciPy's LinearOperator for NumPy, and cupyx's for CuPy. For any library
        it has ``matvec``, ``rmatvec``, ``matmat``, ``@``, ``.H`` and ``.T``. Its adjoint is as exact as that
        of `M`, and raises if `M` has none. It keeps the run's vectors alive, so keep `x` alone to free them.
    preconditioner : str or None
        With `M` by name, the one that was last built: "jacobi", "ilu0", "amg", "schur", "ilu" or "lu".
    """

    x: Array
    success: bool
    status: Status
    message: str
    fun: Array
    residual_norm: float
    history: Host
    nit: int
    nfev: int
    njev: int
    njvp: int
    nvjp: int
    steps: dict[str, int]
    inverse_jacobian: Any
    preconditioner: str | None = None

    def keys(self) -> list[str]:
        """As with SciPy's results, each field can also be read as ``result["x"]``."""
        return [field.name for field in fields(self)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __getitem__(self, name: str) -> Any:
        if name not in self.keys():
            raise KeyError(name)
        return getattr(self, name)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self.keys() else default

    def __repr__(self) -> str:
        counts = ", ".join(f"{name}={self[name]}" for name in ("nit", "nfev", "njev", "njvp", "nvjp"))
        x = np.array2string(to_host(self.x), 90, threshold=8, separator=", ", prefix=" " * 9)
        return (
            f"Result({self.status.name}, residual_norm={self.residual_norm:.3g}, {counts},\n"
            f"       x={x} <{tuple(self.x.shape)} {self.x.dtype}>,\n"
            f"       message={self.message!r})"
        )
