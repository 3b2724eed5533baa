"""Every contender behind one signature. Nonlinear ones are stopped from outside, by their function."""

import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse.linalg as sla

import aaa_array

RTOL = 1e-8
NO_LIMIT = 10**6
Solver = Callable[..., Any]


def _scipy_linear(name: str) -> Solver:
    return lambda a, b, m: getattr(sla, name)(a, b, M=m, rtol=RTOL, maxiter=NO_LIMIT)[0]


def _minres(a: Any, b: Any, m: Any) -> Any:
    """Its own test is relative to |A| |x|, so it is asked for two more digits."""
    return sla.minres(a, b, M=m, rtol=RTOL / 100, maxiter=NO_LIMIT)[0]


LINEAR: dict[str, Solver] = {
    "aaa": lambda a, b, m: aaa_array.solve(a, b, M=m, rtol=RTOL, maxiter=NO_LIMIT).x,
    **{name: _scipy_linear(name) for name in ("gmres", "lgmres", "gcrotmk", "bicgstab", "cg")},
    "minres": _minres,
}
SYMMETRIC_ONLY = ("cg", "minres")


def _left(fun: Solver, m: Any) -> Solver:
    """M F, for the methods that take no preconditioner."""
    return fun if m is None else lambda x: m @ fun(x)


def _scipy_root(method: str, **options: Any) -> Solver:
    def solver(fun: Solver, x0: Any, m: Any, tolerance: float) -> None:
        if method == "krylov":
            scipy.optimize.root(fun, x0, method=method, options=options | {"jac_options": {"inner_M": m}})
        else:
            scipy.optimize.root(_left(fun, m), x0, method=method, options=options)

    return solver


def _kinsol(anderson: bool) -> Solver:
    """Newton-GMRES(30) with a line search, or Anderson with memory 10."""

    def solver(fun: Solver, x0: Any, m: Any, tolerance: float) -> None:
        from sundials4py import core, kinsol

        view, stops = core.N_VGetNumpyArray, []
        fun = _left(fun, m) if anderson else fun

        def evaluate(x: Any, out: Any, _: Any) -> int:
            try:
                view(out)[:] = view(x) - fun(view(x)) if anderson else fun(view(x))
            except BaseException as stop:  # it cannot cross the C frames
                stops.append(stop)
                return -1
            return 0

        def precondition(*arguments: Any) -> int:
            view(arguments[4])[:] = m @ view(arguments[4])
            return 0

        context = core.SUNContext_Create(core.SUN_COMM_NULL)[1]
        core.SUNContext_ClearErrHandlers(context)
        x, ones = (core.N_VNew_Serial(x0.size, context) for _ in range(2))
        view(x)[:], view(ones)[:] = x0, 1.0
        owner = kinsol.KINCreate(context)
        memory = owner.get()
        if anderson:
            kinsol.KINSetMAA(memory, 10)
        kinsol.KINInit(memory, evaluate, x)
        kinsol.KINSetNumMaxIters(memory, NO_LIMIT)
        kinsol.KINSetFuncNormTol(memory, 1e-300)
        kinsol.KINSetScaledStepTol(memory, 1e-300)
        if not anderson:
            side = core.SUN_PREC_NONE if m is None else core.SUN_PREC_RIGHT
            linear = core.SUNLinSol_SPGMR(x, side, 30, context)
            kinsol.KINSetLinearSolver(memory, linear, None)
            kinsol.KINSetMaxNewtonStep(memory, 1e3 * np.sqrt(x0.size))  # the default is 1 when x0 is 0
            if m is not None:
                kinsol.KINSetPreconditioner(memory, None, precondition)
        kinsol.KINSol(memory, x, kinsol.KIN_FP if anderson else kinsol.KIN_LINESEARCH, ones, ones)
        if stops:
            raise stops[0]

    return solver


NONLINEAR: dict[str, Solver] = {
    "aaa": lambda fun, x0, m, tolerance: aaa_array.root(fun, x0, M=m, atol=tolerance),
    "krylov": _scipy_root("krylov", fatol=1e-300, maxiter=NO_LIMIT),
    "anderson": _scipy_root("anderson", fatol=1e-300, maxiter=NO_LIMIT),
    "broyden1": _scipy_root("broyden1", fatol=1e-300, maxiter=NO_LIMIT, jac_options={"max_rank": 40}),
    "df-sane": _scipy_root("df-sane", fatol=0, ftol=0, maxfev=NO_LIMIT),
    "hybr": _scipy_root("hybr", xtol=1e-15, maxfev=NO_LIMIT),
}
if importlib.util.find_spec("sundials4py"):
    NONLINEAR |= {"KINSOL Newton": _kinsol(anderson=False), "KINSOL Anderson": _kinsol(anderson=True)}
DENSE_ONLY, DENSE_LIMIT = ("hybr",), 1000


def _fixed_point(method: str) -> Solver:
    return lambda fun, x0, m, tolerance: aaa_array.fixed_point(
        lambda x: x - fun(x), x0, method=method, atol=tolerance
    )


def _plain(fun: Solver, x: Any, m: Any, tolerance: float) -> None:
    while np.isfinite(x).all():
        x = x - fun(x)


MAPS = NONLINEAR | {"aaa": _fixed_point("aaa"), "our anderson2": _fixed_point("anderson2"), "plain": _plain}
