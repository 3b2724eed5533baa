"""`root` and `fixed_point`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import methods
from .._driver.result import Result
from .._driver.run import Run
from .._methods.published.paper import require_dense
from .._problem.box import COMPLEX_UNKNOWNS
from .._problem.difference_jacobian import is_holomorphic
from .._problem.differences import Differences
from .._problem.operators import Caller
from .._problem.scaled import ScaledProblem
from .._problem.sparsity import Sparsity, read_pattern
from .._problem.system import Counts, Equations, System
from .._vectors.arrays import Array
from .._vectors.space import NeedsComplex, Space
from .assembly import FEW_SOLVES, check_feasible, given_preconditioner, nonlinear_method
from .boundary import entry_point
from .bounds import read_bounds
from .export import export
from .labels import Labels, aligned, is_labelled
from .options import (
    Callback,
    Options,
    Seed,
    Settings,
    check_callable,
    read_atol,
    space_of,
    split_atol,
)
from .ranks import collective

# Stagnation ends hopeless runs long before this.
_DEFAULT_MAXITER = 20_000


@entry_point
@collective
def root(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Settings = "aaa",
    jac: Callable[..., Any] | str | bool | None = None,
    jvp: Callable[..., Any] | None = None,
    vjp: Callable[..., Any] | None = None,
    jac_sparsity: Any = None,
    bounds: Any = None,
    M: Any = None,
    B0: Any = None,
    memory: int | None = None,
    safeguard: bool = True,
    rtol: float | None = None,
    atol: Any = None,
    maxiter: int | None = None,
    maxfev: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    verbose: bool = False,
    rng: Seed = None,
    comm: Any = None,
) -> Result:
    """Solve F(x) = 0.

    The default method stores about ``3 * memory + 12`` vectors. Each evaluation of F, or product with its
    Jacobian J, costs it O(memory * n) operations. Wherever a number is asked for, an array with no axes
    will do.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns F(x), with as many entries as `x`, as an array or a list of numbers. It may
        change its argument, and reuse its output. NaN, inf or a masked entry makes the solver shorten its
        step. So does an ``ArithmeticError``, a ``LinAlgError`` or a domain error of ``math``, except at `x0`
        and with `comm`.
    x0 : array, list or number
        The start, of any shape. It is not changed. The result keeps its library, device, shape and
        precision. Integers become floats, and a complex residual makes x complex.
    args : tuple
        Extra arguments for `fun`, `jac`, `jvp` and `vjp`.
    method : str or settings object
        "aaa" by default. `aaa_array.methods` has the other names, and the objects that set their constants.
    jac : callable, bool or "autodiff", optional
        ``jac(x, *args)`` returns J, on flat vectors, in any form that `solve` takes as `A`. With True, `fun`
        returns (F, J). "autodiff" is for torch and JAX. By default, finite differences stand in.
    jvp, vjp : callable, optional
        ``jvp(x, v, *args)`` is J v and ``vjp(x, v, *args)`` is J^H v, with `v` shaped like `x`.
    jac_sparsity : matrix, optional
        A dense or sparse matrix with an entry wherever J may have one. J is then formed from a few finite
        differences. It is ignored if `jac` gives a matrix.
    bounds : (lower, upper) or scipy.optimize.Bounds, optional
        A box outside which none of your functions is called. Each side is a number, an array that broadcasts
        to `x0`, or None. NumPy arrays serve on any device. The unknowns must be real.

        A (min, max) pair for each unknown will do too. With two unknowns, though, a list is always read as
        (lower, upper), with a warning if the other reading would also fit.
    M : str or operator, optional
        The preconditioner: an approximate inverse of J. The residual that is tested is always the true one.

        - "auto", "jacobi", "ilu0", "amg", "schur", "ilu" or "lu" builds one from `jac` or `jac_sparsity`.
          Without either, "auto" is no preconditioner, and the others raise.
        - Your own may be a number, a matrix, a LinearOperator, a function, SuperLU's factors, a petsc4py PC,
          or the `Result.inverse_jacobian` of an earlier run.
    B0 : number, matrix or "jacobian", optional
        The starting model of J, in place of `M`. "jacobian" is J at `x0`.
    memory : int, optional
        The most low-rank factors held at once. For "aaa" the default is n up to n = 800, 40 up to 32,768,
        and 24 above. The default also lets it form or precondition J unasked, which a number rules out,
        except that J is still formed if the number is at least n. `aaa_array.methods` has the defaults of
        the other methods.
    safeguard : bool
        False takes the method's full steps, as published. That cannot be combined with `bounds`.
    rtol, atol : float, optional
        Success means an evaluated ``|F(x)| <= max(atol, rtol * |F(x0)|)`` in the 2-norm. If one is given,
        the other is 0. If neither is, x must also be accurate: see the Notes.

        `atol` may be an array that broadcasts to `x0`, as suits a time stepper that knows its scales.
        Success then means ``|F_i(x)| <= max(atol_i, rtol * |F_i(x0)|)`` for each equation.
    maxiter : int, optional
        The most iterations, each of which moves x; 20,000 by default.
    maxfev : int, optional
        The most calls of `fun`, finite differences included. By default there is no bound.
    callback : callable, optional
        Called after each iteration with an object that has ``x``, ``nit`` and ``residual_norm``. Raising
        ``StopIteration`` ends the run.
    progress : bool
        Show a bar that fills as the residual falls to the tolerance.
    verbose : bool
        Print each iteration up to the 20th, every tenth up to the 200th, and so on. Each change of method
        or of `M` gets a line too, and so does the ending. The run itself is unchanged.
    rng : int or numpy.random.Generator, optional
        The source of random directions. The default is seed 0, so runs repeat.
    comm : mpi4py communicator, optional
        Each rank passes and gets its own slice of the vectors. All must give the same options, except for
        `callback`, `progress`, `verbose` and `rng`. Only rank 0 prints.

    Returns
    -------
    Result
        Failure to converge is a status, never an exception.

    Notes
    -----
    **With no tolerance given**, `rtol` is the square root of the precision's epsilon, and more is asked:

    - Each equation must hold on its own scale, so that a large one cannot hide it.
    - The estimated error of x must be below 1e-6 of its largest entry, or 3.5e-4 in single precision.

    These checks cost up to five evaluations as a rule, and more where J is badly conditioned or x spans
    many decades. In return, a residual that rounding keeps above `rtol` passes if it still determines x.
    And a start within 1% of the root is held to the residual that a start at 0 would have been. The message
    says so in both cases.

    A tolerance that you give is never waived. With or without one, a residual that is small only because
    x has run away to infinity is a failure.

    **pandas and xarray.** If `x0` has labels, your functions get plain arrays. But if the first call fails
    for want of labels, or returns them in another order, it is repeated with a labelled x, and results are
    matched by label from then on. `Result.x` is a plain array in the order of `x0`.

    Examples
    --------
    >>> from aaa_array import root
    >>> result = root(lambda x: x**3 + x - 10, [1.0, 5.0])
    >>> result.success, result.x.round(6)
    (True, array([2., 2.]))
    """
    atol, each = split_atol(atol)
    options = Options(
        method, M, B0, memory, safeguard, rtol, atol, maxiter, maxfev, callback, progress, verbose, rng, comm
    )
    return _solve(_equations(fun, "fun", args, jac, jvp, vjp), jac_sparsity, bounds, each, x0, options)


@entry_point
@collective
def fixed_point(
    func: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Settings = "aaa",
    jac: Callable[..., Any] | str | bool | None = None,
    jvp: Callable[..., Any] | None = None,
    vjp: Callable[..., Any] | None = None,
    jac_sparsity: Any = None,
    bounds: Any = None,
    objective: Callable[..., Any] | None = None,
    M: Any = None,
    B0: Any = None,
    memory: int | None = None,
    safeguard: bool = True,
    rtol: float | None = None,
    atol: Any = None,
    maxiter: int | None = None,
    maxfev: int | None = None,
    callback: Callback | None = None,
    progress: bool = False,
    verbose: bool = False,
    rng: Seed = None,
    comm: Any = None,
) -> Result:
    """Solve x = func(x).

    The options and the cost are those of `root` for F(x) = x - func(x). Without `M`, the steps steer away
    from fixed points that repel Picard iteration, and keep any linear total that `func` keeps.

    Parameters
    ----------
    func : callable
        ``func(x, *args)`` returns the next x of the Picard iteration.
    objective : callable, optional
        ``objective(x, *args)``, a number that Picard steps never raise, such as EM's negative
        log-likelihood. A step that would raise it, or make it NaN or inf, is replaced by the Picard step
        before `func` sees it. It is called about once for each call of `func`, and `Result.nfev` does not
        count it. With `comm`, each rank may return the whole or its own part. It needs the `safeguard`.
    jac, jvp, vjp, jac_sparsity
        As in `root`, but they describe `func`, not F.
    M, B0
        As in `root`. They refer to F, and so does the result.

    Returns
    -------
    Result

    Examples
    --------
    >>> import numpy as np
    >>> from aaa_array import fixed_point
    >>> float(fixed_point(np.sqrt, 0.01).x.round(6))
    1.0
    """
    atol, each = split_atol(atol)
    options = Options(
        method, M, B0, memory, safeguard, rtol, atol, maxiter, maxfev, callback, progress, verbose, rng, comm
    )
    check_callable(objective, "objective")
    equations = dataclasses.replace(_equations(func, "func", args, jac, jvp, vjp), objective=objective)
    return _solve(equations, jac_sparsity, bounds, each, x0, options)


def _equations(fun: Any, name: str, args: Any, jac: Any, jvp: Any, vjp: Any) -> Equations:
    if not callable(fun):
        raise TypeError(f"{name} must be callable, not {type(fun).__name__}")
    if isinstance(jac, str) and jac != "autodiff":
        raise ValueError(f'jac must be a callable, True or "autodiff", not {jac!r}')
    jac = (True if jac else None) if isinstance(jac, bool | np.bool_) else jac
    check_callable(None if isinstance(jac, str | bool) else jac, "jac")
    check_callable(jvp, "jvp")
    check_callable(vjp, "vjp")
    return Equations(fun, args if isinstance(args, tuple) else (args,), jac, jvp, vjp, name == "func")


def _check_derivatives(equations: Equations, options: Options, space: Space) -> None:
    if equations.jac == "autodiff" and (space.linearise is None or space.comm):
        raise ValueError('jac="autodiff" needs x0 to be a torch or JAX array, and cannot be used with comm')
    has_entries = equations.has_jac or equations.pattern is not None
    if isinstance(options.M, str) and not has_entries:
        if options.M != "auto":
            raise ValueError(
                f'M="{options.M}" is built from jac_sparsity, or from a jac that returns a matrix'
            )
        options.M = None
    if isinstance(options.B0, str) and not has_entries:
        require_dense(space.total, 'B0="jacobian" needs the entries of J')
    is_paper = isinstance(options.method, methods.AAAGreedy | methods.AAARandom)
    if is_paper and equations.jac is None and equations.vjp is None and not has_entries:
        require_dense(space.total, "This method needs products with J^H")


def _solve(
    equations: Equations, pattern: Any, bounds: Any, atol_each: Any, x0: Any, options: Options
) -> Result:
    counts = Counts()
    options.require_safeguard(bounds=bounds, objective=equations.objective)
    if is_labelled(x0):
        bounds = [aligned(side, x0) for side in bounds] if isinstance(bounds, tuple | list) else bounds
        atol_each = aligned(atol_each, x0)
        equations = _by_label(equations, Labels(x0, counts))
    x0, space = space_of(x0, "x0", options.comm)
    if pattern is not None and not equations.has_jac:
        if space.comm:
            raise ValueError("jac_sparsity cannot be used with comm; let jac return this rank's rows")
        equations = dataclasses.replace(equations, pattern=read_pattern(pattern, space.size))
    _check_derivatives(equations, options, space)
    given = tuple(x0.shape), Caller(space), counts, options.maxfev or math.inf
    with space.working():
        if bounds is not None:
            equations = dataclasses.replace(equations, box=read_bounds(bounds, space, x0))
        atol_each = None if atol_each is None else read_atol(atol_each, space, tuple(x0.shape))
        system = System(equations, space, *given)
        try:
            return _run(system, x0, atol_each, options)
        except NeedsComplex as cause:
            if equations.box:
                raise ValueError(COMPLEX_UNKNOWNS) from cause
            system = System(equations, space.retyped(complex_=True), *given, system.first_value)
        return _run(system, x0, atol_each, options)


def _by_label(equations: Equations, labels: Labels) -> Equations:
    return dataclasses.replace(
        equations,
        fun=labels.function(equations.fun),
        jac=labels.derivative(equations.jac, 1),
        jvp=labels.derivative(equations.jvp, 2),
        vjp=labels.derivative(equations.vjp, 2),
        objective=labels.derivative(equations.objective, 1),
    )


def _run(system: System, x0: Array, atol_each: Array, options: Options) -> Result:
    space = system.space
    check_feasible(options, space)
    preconditioner = given_preconditioner(options, space, system.call, FEW_SOLVES, is_linear=False)
    start = system.evaluate(space.copy(space.adopt(x0, "x0")))
    # A matrix from jac is complex-linear by its nature, and so are the methods as published.
    is_in_doubt = space.is_complex and options.safeguard and not system.equations.has_jac
    if is_in_doubt and 0 < start.norm < math.inf and system.counts.nfev + 3 < system.maxfev:
        differences = Differences(ScaledProblem(system, start))
        start = start if is_holomorphic(differences, start, options.generator()) else system.split(start)
    if system.equations.pattern is not None:
        system.sparsity = Sparsity(system.equations.pattern, system.space, system.is_map, system.counts)
        if preconditioner.name == "auto" and not system.sparsity.is_cheap:
            preconditioner.name = None
    if atol_each is not None and system.space is not space:  # each part gets its share
        atol_each = space.xp.concat((atol_each, atol_each)) / math.sqrt(2)
    controls = options.controls(_DEFAULT_MAXITER, atol_each)
    return Run(system, start, controls).execute(nonlinear_method(options, preconditioner), export)
