"""How a run ends: a function of the evidence, which evaluates nothing and changes nothing."""

import enum
from typing import NamedTuple

from .result import Status


class Ending(enum.Enum):
    """A status and its message."""

    CONVERGED = Status.CONVERGED, "The residual meets the tolerance."
    WARM = (
        Status.CONVERGED,
        "The start was near a root, and the residual meets the tolerance that a start at 0 would have had.",
    )
    AT_ROOT = Status.CONVERGED, "The start was a root already: the residual is at the level of rounding."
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
        "The residual stopped falling, and a bound is in the way: x lies at bounds that its steps would "
        "cross. There may be no root inside. Widen the bounds, or try another x0.",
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

    def __init__(self, status: Status, message: str) -> None:
        self.status, self.message = status, message


class Evidence(NamedTuple):
    """What is known of an evaluated point. Whatever was not looked at counts against it."""

    is_small: bool = False  # |F| meets the tolerance
    is_small_if_cold: bool = False  # it would, had a warm start been made from 0
    is_settled: bool = False  # the last step shows x, as a whole, to be accurate
    is_each_settled: bool = False  # and each unknown, on its own scale
    is_balanced: bool = False  # a relative change of sqrt(eps) in x would mend each equation
    is_rounded: bool = False  # a change of a few roundings would, or it is lost in its own noise
    is_stalled: bool = False  # steps no longer lower the residual
    is_at_floor: bool = False  # |F| as a whole is rounding error or noise
    is_noisy: bool = False  # that noise is far above the dtype's
    is_warm: bool = False  # the start was near, and the precision leaves x no room to be wrong
    runs_away: bool = False  # F is small only because x has gone far

    @property
    def is_sound(self) -> bool:
        """Whether each equation holds and x has settled. A stall alone shows neither."""
        if self.is_rounded and (self.is_settled or self.is_stalled):
            return True
        return self.is_balanced and self.is_settled and self.is_each_settled


def verdict(evidence: Evidence, is_strict: bool) -> Ending | None:
    """The ending that the evidence calls for, or None to go on. `is_strict` means no tolerance was given."""
    if evidence.runs_away:
        return Ending.RUNAWAY
    if evidence.is_small and (evidence.is_sound or not is_strict):
        return Ending.CONVERGED
    if evidence.is_small_if_cold and evidence.is_sound:
        return Ending.WARM
    if not evidence.is_at_floor:
        return None
    if is_strict and evidence.is_warm and not evidence.is_noisy:
        return Ending.AT_ROOT if evidence.is_sound else None  # or some small equation is still to be solved
    if evidence.is_small:
        return None
    return Ending.NOISE if evidence.is_noisy else Ending.PRECISION
