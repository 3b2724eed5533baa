"""A result's message: its ending, and what else the run has to say."""

from .._preconditioners.preconditioner import Preconditioner
from .._problem.objective import CONTRADICTED
from .._problem.system import LinearSystem, System
from .._vectors.maps import is_identity
from .ending import Ending
from .result import Status

# A run is slow above this many evaluations and products, if it is too large for all of J to be held.
_SLOW, _LARGE = 500, 800
_WRONG_DERIVATIVE = (
    "The product with jac or jvp disagrees with a difference of the function, so the derivative looks wrong. "
    "Check it, or leave it out. In fixed_point it is that of func, not of x - func."
)
_MISSES_ENTRIES = (
    "jac_sparsity misses entries of the Jacobian, so its products came from differences instead."
)
_NONE_INSIDE = "No bound was seen to hinder the steps. If every root is outside the bounds, widen them."


def _on_m(ending: Ending, system: System, preconditioner: Preconditioner) -> str:
    if preconditioner.name == "auto" and (built := preconditioner.built):
        chosen = f'"{built.name}"' if built.name else "no preconditioner"
        return f'M="auto" chose {chosen}. {built.remark}'.rstrip()
    if preconditioner.built and preconditioner.built.remark:
        return preconditioner.built.remark
    is_slow = system.counts.nfev + system.counts.njvp > _SLOW and system.space.total > _LARGE
    if not (
        ending in (Ending.MAXITER, Ending.MAXFEV, Ending.STALLED) or (is_slow and ending is Ending.CONVERGED)
    ):
        return ""
    if isinstance(system, LinearSystem):
        needs = "" if system.matrix.entries else ", with A as a matrix"
    else:
        needs = "" if system.equations.pattern is not None else ", with jac_sparsity or a matrix from jac"
    is_own = preconditioner.name is None and not is_identity(preconditioner.current)
    return "" if is_own or system.space.total == 1 else f'M="auto" may do better{needs}.'


def explain(
    ending: Ending, system: System, preconditioner: Preconditioner | None, is_derivative_wrong: bool
) -> str:
    if is_derivative_wrong:
        return _WRONG_DERIVATIVE if ending is Ending.STALLED else f"{ending.message} {_WRONG_DERIVATIVE}"
    parts = [ending.message, _on_m(ending, system, preconditioner) if preconditioner else ""]
    if system.box and ending is Ending.STALLED:
        parts.append(_NONE_INSIDE)
    if system.domain_error and ending.status is not Status.CONVERGED:
        parts.append(f"At some trial points the function raised {system.domain_error}, which counted as NaN.")
    if system.objective and system.objective.is_contradicted:
        parts.append(CONTRADICTED)
    if system.sparsity and system.sparsity.misses_entries:
        parts.append(_MISSES_ENTRIES)
    return " ".join(filter(None, parts))
