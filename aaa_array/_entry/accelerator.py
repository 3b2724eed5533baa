"""`Accelerator`: the secant methods, for a loop that the user owns."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from .. import methods
from .._methods.secant.iteration import SecantIteration, start_iteration
from .._methods.secant.model import SecantModel
from .._problem.feasible import FeasibleSet
from .._problem.objective import CONTRADICTED, Objective
from .._problem.operators import Caller
from .._problem.point import Point
from .._vectors.arrays import Array, is_complex, unmasked
from .._vectors.libraries import as_array
from .._vectors.maps import Scaling
from .._vectors.space import NeedsComplex, Space
from .assembly import check_feasible, memory_limit
from .boundary import entry_point, warn
from .labels import aligned
from .options import Options, Settings, check_callable, space_of
from .ranks import compare


class _UsersObjective:
    """The objective as a function of flat vectors. Each step sets how it is called, and the user's shape."""

    call: Caller
    shape: tuple[int, ...]

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function

    def __call__(self, space: Space, x: Array) -> Any:
        return self.call(self._function, space.hand_over(space.copy(x), self.shape))


class Accelerator:
    """Speed up the iteration x <- g(x), by ``x = accelerator.step(x, g(x))``.

    A step costs O(memory * n), and storage is about ``3 * memory`` vectors. The loop decides when to
    stop: test ``g(x) - x``, since the accelerator does not.

    Parameters
    ----------
    method : str or settings object
        "anderson2", "anderson1", "anderson-safe", "broyden1", "broyden2" or "picard".
    memory : int, optional
        The most earlier steps that it remembers. `aaa_array.methods` has the defaults.
    safeguard : bool
        Whether a step that raises ``|g(x) - x|`` too far, or makes it NaN, is taken back and shortened.
        So go on from the x that `step` returns.
    objective : callable, optional
        ``objective(x)``, a number that Picard steps never raise. Where the accelerated step would raise it
        or make it NaN, `step` returns `gx` instead.
    comm : mpi4py communicator, optional
        Each rank passes and gets its own slice.

    Examples
    --------
    >>> import numpy as np
    >>> from aaa_array import Accelerator
    >>> accelerator, x = Accelerator(), np.array([1.0])
    >>> for _ in range(7):
    ...     x = accelerator.step(x, np.cos(x))
    >>> x.round(8)
    array([0.73908513])
    """

    def __init__(
        self,
        method: str | Settings = "anderson2",
        *,
        memory: int | None = None,
        safeguard: bool = True,
        objective: Callable[[Any], Any] | None = None,
        comm: Any = None,
    ) -> None:
        self._options = Options(method, memory=memory, safeguard=safeguard, comm=comm)
        if not isinstance(self._options.method, methods._Damped):
            raise ValueError(
                f"method must be an Anderson, Broyden or Picard method; {method!r} needs products with J"
            )
        check_callable(objective, "objective")
        self._options.require_safeguard(objective=objective)
        self._objective = objective and _UsersObjective(objective)
        self.reset()

    def reset(self) -> None:
        """Forget the history, as is needed when g or the shape of x changes."""
        self._iteration: SecantIteration | None = None
        self._guard: Objective | None = None
        self._proposed: Array = None  # with an objective, whose value there is known

    @entry_point
    def step(self, x: Any, gx: Any) -> Array:
        """The next x, from the current one and g of it. `x` need not be what the last step returned.

        If both have pandas or xarray labels, `gx` is matched to `x`.
        """
        x, gx = as_array(x, "x"), as_array(unmasked(aligned(gx, x)), "gx")
        if tuple(x.shape) != tuple(gx.shape):
            raise ValueError(f"gx has shape {tuple(gx.shape)}, but x has shape {tuple(x.shape)}")
        iteration = self._iteration
        space = iteration.model.space if iteration else space_of(x, "x", self._options.comm)[1]
        if self._objective:
            self._objective.call, self._objective.shape = Caller(space), tuple(x.shape)
        with space.working():
            try:
                following = self._step(x, gx)
            except NeedsComplex:
                self.reset()
                following = self._step(x, gx)
            return space.hand_over(following, tuple(x.shape))

    def _step(self, x: Array, gx: Array) -> Array:
        iteration = self._iteration
        model = iteration.model if iteration else self._new_model(x, gx)
        space = model.space
        x, gx = space.copy(space.adopt(x, "x")), space.adopt(gx, "gx")
        f = x - gx
        norm = model.measure(f)
        point = Point(x, f, norm, norm)
        if self._objective and norm < math.inf:
            point = self._with_level(point, gx, space)
        if iteration is None:
            if point.norm == math.inf:
                raise ValueError("x and gx must be finite at the first step")
            feasible = FeasibleSet(None, self._guard) if self._guard else None
            iteration = self._iteration = start_iteration(
                model, point, self._options.safeguard, True, feasible
            )
        else:
            iteration.receive(point, is_proposed=False)
        if self._guard is None:
            return iteration.propose()
        self._proposed = iteration.propose()
        if self._guard.is_contradicted:
            warn(CONTRADICTED, RuntimeWarning)
        return space.copy(self._proposed)

    def _with_level(self, point: Point, gx: Array, space: Space) -> Point:
        assert self._objective is not None
        self._guard = self._guard or Objective(partial(self._objective, space), space)
        x = point.x if self._proposed is None or space.anywhere(point.x != self._proposed) else self._proposed
        return point._replace(x=x, level=self._guard.level(x), image=space.copy(gx))

    def _new_model(self, x: Array, gx: Array) -> SecantModel:
        options = self._options
        compare(options.comm, "Accelerator", vars(options) | {"objective": self._objective})
        space: Space = space_of(x, "x", options.comm)[1]
        if space.any_rank(is_complex(gx.dtype)):
            space = space.retyped(complex_=True)
        check_feasible(options, space)
        return SecantModel(
            options.method, memory_limit(options, space.total), Scaling(space), options.safeguard
        )
