"""From checked options to a method that the driver can run."""

from functools import partial

from .. import methods
from .._driver.method import Method
from .._driver.run import MethodMaker, Task
from .._factors.handed_on import shallow
from .._factors.memory import rows_needed
from .._methods.default.polyalgorithm import Polyalgorithm
from .._methods.default.setting import Setting
from .._methods.linear.method import LinearMethod
from .._methods.linear.recycling import Recycler
from .._methods.linear.variants import Variants
from .._methods.published.paper import DENSE_LIMIT, PaperMethod, require_dense
from .._methods.published.rivals import SecantMethod
from .._methods.published.unguarded import Unguarded
from .._methods.secant import model as secant_model
from .._preconditioners.factorised import inverted
from .._preconditioners.preconditioner import Preconditioner
from .._problem.derivatives import jacobian_at
from .._problem.operators import Caller, Shape, as_map, own_map
from .._vectors.maps import Map, Scaling, is_identity
from .._vectors.matrices import matrix_map
from .._vectors.rows import require_room
from .._vectors.space import Space
from .options import Options

# Up to this n the memory stays in the cache, and a larger one saves products at no cost in time.
_CACHED_SIZE = 2**15
_CACHED_MEMORY, _LARGE_MEMORY = 40, 24
_WORKING_VECTORS = 12
# Up to this n, all of J takes 5 MB and a fraction of a second to factorise, so the memory may reach n.
_WHOLE_SIZE = 800
# The whole linear solves that a nonlinear run amounts to, and that are expected of `inverse(A)`.
FEW_SOLVES, MANY_SOLVES = 2, 10


def memory_limit(options: Options, n: int) -> int:
    """The most factors to hold. More than n are never of use."""
    method, memory = options.method, options.memory
    if memory is None and isinstance(method, methods.AAA):
        memory = n if n <= _WHOLE_SIZE else _CACHED_MEMORY if n <= _CACHED_SIZE else _LARGE_MEMORY
    elif memory is None and isinstance(method, methods.AAAGreedy | methods.AAARandom):
        memory = n if n <= DENSE_LIMIT else _LARGE_MEMORY
    return min(memory or secant_model.default_memory(method), n)


def check_feasible(options: Options, space: Space) -> None:
    """Refuse what the device has no room for."""
    method, limit = options.method, memory_limit(options, space.total)
    if isinstance(method, methods.AAA):
        vectors, side = max(rows_needed(limit), secant_model.span_capacity(limit // 2)), limit
    elif isinstance(method, methods.AAAGreedy | methods.AAARandom):
        vectors, side = (5 * limit, 0) if limit == space.total else (2 * limit, limit)
    else:
        vectors = side = secant_model.span_capacity(0 if isinstance(method, methods.Picard) else limit)
    require_room(space, vectors + _WORKING_VECTORS, f"memory={options.memory or limit}", side)


def given_preconditioner(
    options: Options, space: Space, call: Caller, solves: float, is_linear: bool, grid: Shape | None = None
) -> Preconditioner:
    """M, or the inverse of B0, as far as either is known before J is. It is to serve about `solves`."""
    if isinstance(options.M, str):
        # The other methods never move on to a stronger M, and need many more updates with a weak one.
        is_watched = isinstance(options.method, methods.AAA)
        solves = solves if is_watched else MANY_SOLVES**2
        return Preconditioner(Scaling(space), options.M, None, solves, is_watched)
    if options.M is not None:
        given, earlier = as_map(options.M, space, "M", call, grid), own_map(options.M, space)
        # Merged modes halve the products of a linear solve, but slow a nonlinear run as often as not.
        modes = (
            2 * min(memory_limit(options, space.total), options.memory or _CACHED_MEMORY) if is_linear else 0
        )
        return Preconditioner(shallow(earlier, modes) if earlier else given)
    if options.B0 is None or isinstance(options.B0, str):
        return Preconditioner(Scaling(space))
    start = as_map(options.B0, space, "B0", call)
    if not start.entries:
        raise TypeError(
            'B0 must be a number, a dense or sparse matrix, or "jacobian". Pass an operator as M.'
        )
    inverse = inverted(start)
    if inverse is None:
        raise ValueError("B0 must be finite and not singular")
    return Preconditioner(inverse, start_model=start)


def _finish_preconditioner(options: Options, given: Preconditioner, task: Task) -> Preconditioner:
    """Bring it into the run's space, and form B0 = J(x0) if asked. A singular J(x0) leaves B0 = I."""
    system, space = task.differences.system, task.problem.space
    if isinstance(options.B0, str) and given.start_model is None:
        start: Map = jacobian_at(task.differences, task.problem.start).stand_in()
        if not start.entries:
            require_dense(space.total, 'B0="jacobian" needs the entries of J')
            start = matrix_map(space, start.to_dense())
        elif start.entries == "dense":  # jac may reuse its buffer
            start = matrix_map(space, space.copy(start.to_dense()))
        if inverse := inverted(start):
            return Preconditioner(inverse, start_model=start)
    if space is system.user_space:
        return given
    start_model = given.start_model and system.inward(given.start_model)
    return Preconditioner(
        system.inward(given.current), given.name, start_model, given.solves, given.is_watched
    )


def nonlinear_method(options: Options, given: Preconditioner) -> MethodMaker:
    def make(task: Task) -> tuple[Method, Preconditioner]:
        settings, problem, guarded = options.method, task.problem, options.safeguard
        n = problem.space.total
        m, limit = _finish_preconditioner(options, given, task), memory_limit(options, n)
        m.note = task.note
        if not (guarded and isinstance(settings, methods.AAA)):
            task.note(f"method: {type(settings).__name__}")
        if isinstance(settings, methods.AAAGreedy | methods.AAARandom):
            return PaperMethod(task, settings, m, limit, guarded), m
        if not isinstance(settings, methods.AAA):
            return SecantMethod(task, settings, m, limit, guarded), m
        attracts = guarded and problem.is_map and is_identity(m.current) and m.name is None
        is_free = guarded and options.memory is None
        setting = Setting(
            problem, task.differences, m, task.controls.rng, n, task.target, limit, is_free, attracts
        )
        if not guarded:
            return Unguarded(setting), m
        return Polyalgorithm(setting, settings.secant_steps, task.bounds, task.note), m

    return make


def linear_method(options: Options, given: Preconditioner, is_reused: bool) -> MethodMaker:
    """A method for one matrix. The default one keeps M, and what it has learnt, between runs."""
    if not isinstance(options.method, methods.AAA):
        return nonlinear_method(options, given)
    kept: list[tuple[Preconditioner, Recycler]] = []

    def make(task: Task) -> tuple[Method, Preconditioner]:
        n = task.problem.space.total
        if not kept:
            kept.append(
                (_finish_preconditioner(options, given, task), Recycler(memory_limit(options, n), is_reused))
            )
        m, recycler = kept[0]
        m.note = task.note
        # Only the full memory carries modes to the next right-hand side, which saves dear products.
        is_free = options.memory is None and options.safeguard and not (recycler.carries and n <= _WHOLE_SIZE)
        new_variants = partial(Variants, is_free, recycler.carries, task.controls.rng)
        return LinearMethod(task, m, recycler, new_variants, options.safeguard), m

    return make
