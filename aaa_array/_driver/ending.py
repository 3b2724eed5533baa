"""How a run ends."""

import enum

from .result import Status

# The words of torch's allocator on the CPU, and of XLA.
_EXHAUSTED = ("can't allocate memory", "RESOURCE_EXHAUSTED")


class Ending(enum.Enum):
    """A status and its message."""

    CONVERGED = Status.CONVERGED, "The residual meets the tolerance."
    WARM = (
        Status.CONVERGED,
        "The start was near a root, and the residual meets the tolerance that a start at 0 would have had.",
    )
    AT_ROOT = Status.CONVERGED, "The start was a root already: the residual is at the level of rounding."
    ROUNDED = (
        Status.CONVERGED,
        "x is as good as the precision allows: the residual is at the level of rounding.",
    )
    MAXITER = Status.OUT_OF_BUDGET, "maxiter was reached. Raise it, resume from x, or pass M."
    MAXFEV = Status.OUT_OF_BUDGET, "maxfev was reached. Raise it, resume from x, or pass M."
    STALLED = (
        Status.STAGNATED,
        "The residual stopped falling. There may be no solution near x, or the Jacobian may be singular or "
        "badly conditioned. Try another x0, a preconditioner M or more memory, and check any derivatives.",
    )
    SINGULAR = (
        Status.STAGNATED,
        "The residual stopped falling: A is singular to this precision, and b is out of its range. Remove "
        "the part of b that A cannot reach (with Neumann conditions, its mean), or use SciPy's lsqr.",
    )
    BLOCKED = (
        Status.STAGNATED,
        "The residual stopped falling, and a bound is in the way: x lies at bounds beyond which it would "
        "fall further. There may be no root inside. Widen the bounds, or try another x0.",
    )
    UNSETTLED = (
        Status.STAGNATED,
        "The residual stopped falling. It is far below that at the start, but some equation is not met on "
        "its own scale, so there may be no solution near x. To accept such a point, pass rtol or atol.",
    )
    PRECISION = (
        Status.STAGNATED,
        "The tolerance is below what the precision allows: the residual is at the level of rounding errors. "
        "Raise rtol or atol, rescale the equations, or use a higher precision.",
    )
    NOISE = (
        Status.STAGNATED,
        "The residual is at the level of the noise in the function, as from sampling, an inner solver or a "
        "lower precision inside it. Set atol above residual_norm, or evaluate the function more accurately.",
    )
    DIVERGED = (
        Status.DIVERGED,
        "The residual grew without bound or stopped being finite. Use the default method with its "
        "safeguard, try a closer x0, and check M and any derivatives for NaN and inf.",
    )
    RUNAWAY = (
        Status.DIVERGED,
        "x runs away, and the residual can vanish only by underflow or rounding. There is no root in that "
        "direction. Try another x0.",
    )
    NOT_FINITE = (
        Status.NOT_FINITE,
        "The start or its residual is not finite. Look for NaN and inf, and check that x0 is in the domain.",
    )
    CALLBACK = Status.STOPPED, "The callback raised StopIteration. Pass x as x0 to go on."
    RAISED = Status.STOPPED, "The function raised an exception at a trial point."
    INTERRUPTED = Status.STOPPED, "The run was interrupted. Pass x as x0 to go on."
    OUT_OF_MEMORY = Status.STOPPED, "The memory ran out. Go on from x with a smaller memory, or a lighter M."

    def __init__(self, status: Status, message: str) -> None:
        self.status, self.message = status, message


def is_out_of_memory(error: BaseException) -> bool:
    """CuPy's error is a MemoryError. Those of torch and JAX are RuntimeErrors."""
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
        return True
    return isinstance(error, RuntimeError) and any(sign in str(error) for sign in _EXHAUSTED)
