"""Algorithm 1 of Ye, Lin, Chang and Zhang: greedy and random AAA."""

import math

from ... import methods
from ..._driver.method import Move
from ..._driver.run import Task
from ..._factors.adjusted import LimitedModel, WholeModel
from ..._preconditioners.preconditioner import Preconditioner
from ..._problem.derivatives import jacobian_at
from ..._problem.differences import Differences
from ..._problem.point import Point
from ..._vectors.arrays import Array
from ..._vectors.maps import Deferred, Map, Scaling, compose, is_identity
from ..._vectors.matrices import matrix_map
from ..._vectors.space import Space
from ..line_search import Reference, backtrack, picard_damping
from .watched import Watched

# Up to this n a dense Jacobian is cheap enough to be formed from products, and to be the default memory.
DENSE_LIMIT = 2000
# Few, since the Picard step is a better use of evaluations than a very short one.
_BACKTRACKS = 4
# Moves without progress that mean stagnation. A whole model gets 3 n more, as it may need n to learn J.
_PATIENCE = 200

Model = WholeModel | LimitedModel


def require_dense(n: int, purpose: str) -> None:
    if n > DENSE_LIMIT:
        raise ValueError(
            f"{purpose}. Forming J column by column stands in up to n = {DENSE_LIMIT}, but n is {n}: "
            "pass jac as a matrix, or products with J^H through vjp or an rmatvec, or use the default method."
        )


class PaperMethod(Watched):
    """With M and no B0, it runs on J M from B = I."""

    def __init__(
        self,
        task: Task,
        settings: methods.AAAGreedy | methods.AAARandom,
        preconditioner: Preconditioner,
        memory: int,
        guarded: bool,
    ) -> None:
        self.space, self.point, self._differences = task.problem.space, task.problem.start, task.differences
        super().__init__(
            task.problem, _PATIENCE + (3 * self.space.total if memory >= self.space.total else 0)
        )
        self.settings, self.guarded, self._rng = settings, guarded, task.controls.rng
        self._has_adjoint: bool | None = None  # not known while J comes with its entries
        self._model, self._m, self._beta = self._start(preconditioner, memory)
        self._reference = Reference(self.point.norm)
        self._left: Point | None = None  # the point that the last move left, whose J is still to be learnt

    def move(self) -> Move:
        problem, point, m, reference = self.problem, self.point, self._m, self._reference
        if self._left is not None:
            self._learn(self._model, compose(jacobian_at(self._differences, self._left), m))
        step, kind = -m.apply(self._model.solve(point.f)), "tangent"
        if self.guarded:
            trial = backtrack(problem, point, step, reference, _BACKTRACKS)
        else:
            trial = problem.evaluate(point.x + step)
        if trial is None:  # if the Picard step fails too, stay, and let the model learn
            step, kind = -self._beta * m.apply(self.space.copy(point.f)), "plain"
            trial = backtrack(problem, point, step, reference, _BACKTRACKS)
            trial = trial or (point if point.image is None else problem.trial(point, point.image))
        reference.add(trial.norm)
        self._left, self.point = point, trial
        return Move(trial, kind)

    def inverse_jacobian(self) -> Map:
        m, model = self._m, self._model
        return Deferred(self.space, lambda: compose(m, model.inverse()))

    def _start(self, preconditioner: Preconditioner, memory: int) -> tuple[Model, Map, float]:
        """B0, the preconditioner that is left to apply, and the length of a Picard step."""
        space = self.space
        if preconditioner.name:
            preconditioner.refresh(jacobian_at(self._differences, self.point))
        identity, m, beta = Scaling(space), preconditioner.current, 1.0
        if self.guarded and not self.problem.is_map:
            beta = _probe(self._differences, self.point, identity if preconditioner.start_model else m)
        if preconditioner.start_model:
            b0, c0, m = preconditioner.start_model, m, identity
        else:
            scale = beta if is_identity(m) else 1.0
            b0, c0 = Scaling(space, 1 / scale), Scaling(space, scale)
        model = WholeModel(b0, c0) if memory >= space.total else LimitedModel(b0, c0, memory)
        return model, m, beta

    def _learn(self, model: Model, jacobian: Map) -> None:
        if isinstance(model, LimitedModel):
            model.make_room()
        if self._has_adjoint is None and not jacobian.entries:
            self._has_adjoint = True
            try:  # an operator shows that it has no adjoint only when asked for a product
                jacobian.adjoint(self.space.zeros())
            except NotImplementedError:
                require_dense(self.space.total, "This method needs products with the adjoints of J and M")
                self._has_adjoint = False
        space = self.space
        if self._has_adjoint is False:
            jacobian = matrix_map(space, jacobian.to_dense())
        s = self._direction(model, jacobian)
        u = _normalised(space, -model.times(s) + jacobian.apply(s))
        model.update(u, jacobian.adjoint(space.copy(u)))

    def _direction(self, model: Model, jacobian: Map) -> Array:
        space, xp = self.space, self.space.xp
        if isinstance(self.settings, methods.AAARandom):
            return space.random(self._rng())
        if jacobian.entries and (isinstance(model, WholeModel) or model.b0.entries):
            return space.unit(xp.argmax(model.column_errors(jacobian)))
        # The paper's sketch: for Gaussian G, the columns of G (J - B) are about as long as those of J - B.
        errors = 0.0
        for _ in range(self.settings.sketch_size or math.ceil(math.log(space.total + 1))):
            g = space.random(self._rng())
            errors = errors + xp.abs(-model.adjoint_times(g) + jacobian.adjoint(g)) ** 2
        return space.unit(xp.argmax(errors))


def _normalised(space: Space, v: Array) -> Array:
    """v at unit length, with no read; 0 if it is 0 or not finite."""
    xp = space.xp
    v = v / xp.max(xp.abs(v))
    v = v / xp.sqrt(xp.abs(space.inner(v, v)))
    return space.only(xp.isfinite(v), v)


def _probe(differences: Differences, point: Point, m: Map) -> float:
    """The length of a Picard step, from one product along F."""
    space = differences.space
    direction = point.f * space.reciprocal(point.norm)
    image = compose(jacobian_at(differences, point), m).apply(space.copy(direction))
    length, size = space.norm(direction), space.norm(image)
    if not space.tiny < size < math.inf:
        return 1.0
    return picard_damping(space.dot(direction, image).real / length**2, size / length)
