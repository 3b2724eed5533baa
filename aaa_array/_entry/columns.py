"""The columns of b as systems of their own: one after the other, or through the factors of A together."""

import dataclasses
import math
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from .._driver.ending import is_out_of_memory
from .._driver.result import Result, Status
from .._preconditioners.csr import refilled
from .._preconditioners.factorised import Factorised
from .._termination.accuracy import backward_tolerance
from .._termination.tolerance import residual_target
from .._vectors.arrays import Array, Host
from .._vectors.matrices import host_csr
from .._vectors.space import Space

if TYPE_CHECKING:
    from .linear import LinearSolver

# The entries of b that go through the factors at a time, which bounds the temporaries.
_BLOCK_ENTRIES = 2**15
# The first, and steps of iterative refinement: the factors of a saddle point are those of a shifted matrix.
_SUBSTITUTIONS = 4


def _lengths(columns: Host) -> Host:
    """The 2-norms; NaN where a square is out of range, which leaves that column to a run of its own."""
    squares = np.einsum("ij,ij->j", columns.conj() if np.iscomplexobj(columns) else columns, columns).real
    is_tiny = squares < np.finfo(float).tiny / np.finfo(float).eps
    is_tiny[is_tiny] = columns[:, is_tiny].any(axis=0)
    return np.sqrt(np.where(is_tiny | (squares == np.inf), np.nan, squares))


def _through_factors(
    solver: "LinearSolver", factors: Factorised, b: Array, like: Result
) -> tuple[Host, Result]:
    """Which columns the factors alone solve, and the result of those. `like` is that of an earlier column."""
    space, options, matrix = solver.space, solver.options, host_csr(solver.matrix)
    is_default = options.rtol is None and options.atol is None
    moduli, b, passes = refilled(matrix, np.abs(matrix.data)), space.to_host(b), 0
    x, fun, count = np.empty(b.shape, factors.dtype), np.empty(b.shape, factors.dtype), b.shape[1]
    norms, is_met, width = np.empty((count, 2)), np.empty(count, bool), max(_BLOCK_ENTRIES // space.size, 8)
    for some in (slice(first, first + width) for first in range(0, count, width)):
        given = np.ascontiguousarray(b[:, some], space.host_dtype)
        found, residuals, sizes = np.zeros((), factors.dtype), given, _lengths(given)
        for _ in range(min(_SUBSTITUTIONS, options.maxiter or _SUBSTITUTIONS)):
            step = factors.solve(residuals.T).T
            found = np.ascontiguousarray(found - step if found.ndim else step, factors.dtype)
            residuals = matrix @ found
            residuals -= given
            left, passes = _lengths(residuals), passes + len(sizes)
            is_met[some] = (left <= residual_target(space, options.rtol, options.atol, sizes)) & (sizes >= 0)
            if is_default:
                terms = moduli @ np.abs(found)
                terms += np.abs(given)
                is_met[some] &= (np.abs(residuals) <= backward_tolerance(space, is_linear=True) * terms).all(
                    axis=0
                )
            if is_met[some].all():
                break
        x[:, some], fun[:, some], norms[some, 0], norms[some, 1] = found, residuals, sizes, left
    if not is_met.all():
        x, fun, norms = x[:, is_met], fun[:, is_met], norms[is_met]
    count = len(norms)
    fields: dict[str, Any] = {
        "nit": count,
        "nfev": passes,
        "njvp": 0,
        "steps": {"tangent": count},
        "history": norms.ravel(),
    }
    x, fun = (space.hand_over(space.own(part)) for part in (x, fun))
    return is_met, dataclasses.replace(like, x=x, fun=fun, residual_norm=math.hypot(*norms[:, 1]), **fields)


def solve_columns(solver: "LinearSolver", b: Array, x0: Array | None) -> Result:
    """Once the run is stopped, the columns that are left keep their start."""
    results: list[Result] = []
    order: list[int] = []  # of the columns in those results
    left, interrupt, may_substitute = list(range(b.shape[1]))[::-1], None, True
    while left:
        order.append(j := left.pop())
        try:
            results.append(solver.solve(b[:, j], None if x0 is None else x0[:, j], (b.shape[0],)))
        except BaseException as caught:
            is_stop = isinstance(caught, KeyboardInterrupt) or is_out_of_memory(caught)
            if interrupt or not (is_stop and hasattr(caught, "result")) or solver.space.comm is not None:
                raise
            interrupt = caught
            results.append(caught.result)
        if results[-1].status is Status.STOPPED:
            solver.halt()
        if may_substitute and left and results[-1].success and (factors := solver.complete_factors):
            with solver.space.working():
                is_met, result = _through_factors(solver, factors, b[:, j + 1 :], results[-1])
            results.append(result)
            order += (j + 1 + np.flatnonzero(is_met)).tolist()
            left, may_substitute = (j + 1 + np.flatnonzero(~is_met)).tolist()[::-1], False
    merged = _merged(results, order, solver.space)
    if interrupt:
        interrupt.result = merged
        raise interrupt
    return merged


def in_sequence(results: list[Result], like: Result) -> Result:
    """One result, with the work of all."""
    totals: dict[str, Any] = {
        name: sum(getattr(r, name) for r in results) for name in ("nit", "nfev", "njev", "njvp", "nvjp")
    }
    steps = dict(sum((Counter(result.steps) for result in results), Counter[str]()))
    return dataclasses.replace(
        like, history=np.concatenate([r.history for r in results]), steps=steps, **totals
    )


def _merged(results: list[Result], order: list[int], space: Space) -> Result:
    worst, xp = next((result for result in results if not result.success), results[-1]), space.xp
    arrays: dict[str, Any] = {}
    with space.working():
        for name in ("x", "fun"):
            parts = [space.cast(space.take_in(getattr(result, name), name)) for result in results]
            whole = xp.concat([part[:, None] if part.ndim == 1 else part for part in parts], axis=1)
            if order != sorted(order):
                whole = xp.take(whole, space.own(np.argsort(order)), axis=1)
            arrays[name] = space.hand_over(whole)
    return dataclasses.replace(
        in_sequence(results, worst),
        residual_norm=math.hypot(*(result.residual_norm for result in results)),
        inverse_jacobian=next((r for r in reversed(results) if r.nit), worst).inverse_jacobian,
        **arrays,
    )
