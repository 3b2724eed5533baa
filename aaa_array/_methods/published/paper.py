"""Algorithm 1 of Ye, Lin, Chang and Zhang: greedy and random AAA."""

import math

from ... import methods
from ..._driver.run import Run
from ..._factors.adjusted import LimitedModel, WholeModel
from ..._preconditioners.preconditioner import Preconditioner
from ..._problem.derivatives import jacobian_at
from ..._problem.gate import Gate
from ..._problem.point import Point
from ..._vectors.arrays import Array
from ..._vectors.maps import Deferred, Map, Scaling, compose, is_identity
from ..._vectors.matrices import matrix_map
from ..._vectors.space import Space
from ..safeguard import Reference, backtrack, plain_step_length

# Up to this n a dense Jacobian is cheap enough to be formed from products, and to be the default memory.
DENSE_LIMIT = 2000
# Few, since the plain step is a better use of evaluations than a very short one.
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


class PaperMethod:
    """With M and no B0, it runs on J M from B = I."""

    def __init__(
        self,
        settings: methods.AAAGreedy | methods.AAARandom,
        preconditioner: Preconditioner,
        memory: int,
        guarded: bool,
    ) -> None:
        self.settings, self.preconditioner = settings, preconditioner
        self.memory, self.guarded = memory, guarded
        self._has_adjoint: bool | None = None  # not known while J comes with its entries

    def __call__(self, run: Run) -> None:
        gate, point, n = run.gate, run.start, run.space.total
        model, m, beta = self._start(run)
        run.use_model(Deferred(run.space, lambda: compose(m, model.inverse())))
        patience = _PATIENCE + (3 * n if self.memory >= n else 0)
        reference = Reference(point.norm)
        while True:
            step = -m.apply(model.solve(point.f))
            kind = "tangent"
            if self.guarded:
                trial = backtrack(gate, point, step, reference, _BACKTRACKS)
            else:
                trial = gate.evaluate(point.x + step)
            if trial is None:  # if the plain step fails too, stay, and let the model learn
                step, kind = -beta * m.apply(run.space.copy(point.f)), "plain"
                trial = backtrack(gate, point, step, reference, _BACKTRACKS)
                trial = trial or (point if point.image is None else gate.go(point, point.image))
            run.move(trial, kind, patience)
            reference.add(trial.norm)
            self._learn(run, model, compose(jacobian_at(gate, point), m))
            point = trial

    def _start(self, run: Run) -> tuple[Model, Map, float]:
        """B0, the preconditioner that is left to apply, and the length of a plain step."""
        space, preconditioner = run.space, self.preconditioner
        if preconditioner.name:
            preconditioner.refresh(jacobian_at(run.gate, run.start))
        identity, m, beta = Scaling(space), preconditioner.current, 1.0
        if self.guarded and not run.system.equations.is_fixed_point:
            beta = _probe(run.gate, run.start, identity if preconditioner.start_model else m)
        if preconditioner.start_model:
            b0, c0, m = preconditioner.start_model, m, identity
        else:
            scale = beta if is_identity(m) else 1.0
            b0, c0 = Scaling(space, 1 / scale), Scaling(space, scale)
        model = WholeModel(b0, c0) if self.memory >= space.total else LimitedModel(b0, c0, self.memory)
        return model, m, beta

    def _learn(self, run: Run, model: Model, jacobian: Map) -> None:
        if isinstance(model, LimitedModel):
            model.make_room()
        if self._has_adjoint is None and not jacobian.entries:
            self._has_adjoint = True
            try:  # an operator shows that it has no adjoint only when asked for a product
                jacobian.adjoint(run.space.zeros())
            except NotImplementedError:
                require_dense(run.space.total, "This method needs products with the adjoints of J and M")
                self._has_adjoint = False
        space = run.space
        if self._has_adjoint is False:
            jacobian = matrix_map(space, jacobian.to_dense())
        s = self._direction(run, model, jacobian)
        u = _normalised(space, -model.times(s) + jacobian.apply(s))
        model.update(u, jacobian.adjoint(space.copy(u)))

    def _direction(self, run: Run, model: Model, jacobian: Map) -> Array:
        space, xp = run.space, run.space.xp
        if isinstance(self.settings, methods.AAARandom):
            return space.random(run.rng)
        if jacobian.entries and (isinstance(model, WholeModel) or model.b0.entries):
            return space.unit(xp.argmax(model.column_errors(jacobian)))
        # The paper's sketch: for Gaussian G, the columns of G (J - B) are about as long as those of J - B.
        errors = 0.0
        for _ in range(self.settings.sketch_size or math.ceil(math.log(space.total + 1))):
            g = space.random(run.rng)
            errors = errors + xp.abs(-model.adjoint_times(g) + jacobian.adjoint(g)) ** 2
        return space.unit(xp.argmax(errors))


def _normalised(space: Space, v: Array) -> Array:
    """v at unit length, with no read; 0 if it is 0 or not finite."""
    xp = space.xp
    v = v / xp.max(xp.abs(v))
    v = v / xp.sqrt(xp.abs(space.inner(v, v)))
    return space.only(xp.isfinite(v), v)


def _probe(gate: Gate, point: Point, m: Map) -> float:
    """The length of a plain step, from one product along F."""
    space = gate.space
    direction = point.f * space.reciprocal(point.norm)
    image = compose(jacobian_at(gate, point), m).apply(space.copy(direction))
    length, size = space.norm(direction), space.norm(image)
    if not space.tiny < size < math.inf:
        return 1.0
    return plain_step_length(space.dot(direction, image).real / length**2, size / length)
