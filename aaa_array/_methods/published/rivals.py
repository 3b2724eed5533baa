"""Anderson's, Broyden's and Picard's methods under the driver."""

from ..._driver.method import Move
from ..._driver.run import Task
from ..._preconditioners.preconditioner import Preconditioner
from ..._problem.derivatives import jacobian_at
from ..._vectors.maps import Map, is_identity
from ..secant.iteration import start_iteration
from ..secant.model import SecantModel
from ..secant.rules import SecantSettings
from .watched import Watched

# Moves without progress, and restarts from the best point, after which a method has stagnated.
_PATIENCE = 200
_FAILURES = 4


class SecantMethod(Watched):
    def __init__(
        self, task: Task, settings: SecantSettings, preconditioner: Preconditioner, memory: int, guarded: bool
    ) -> None:
        problem = task.problem
        if preconditioner.name:
            preconditioner.refresh(jacobian_at(task.differences, problem.start))
        self._model = model = SecantModel(settings, memory, preconditioner.current, guarded)
        super().__init__(problem, _PATIENCE + 2 * model.memory)
        is_unscaled = is_identity(preconditioner.current) and preconditioner.start_model is None
        attracts = problem.is_map and is_unscaled
        problem.keep_totals(attracts)
        self._iteration = start_iteration(model, problem.start, guarded, attracts, problem.feasible)
        if guarded and is_unscaled and not problem.is_map and settings.damping == 1:
            self._iteration.calibrate(task.differences)

    def move(self) -> Move | None:
        iteration = self._iteration
        while iteration.failures < _FAILURES:
            trial = self.problem.evaluate(iteration.propose(), self._model.measure)
            if iteration.receive(trial):
                return Move(trial, iteration.kind)
        return None

    def inverse_jacobian(self) -> Map:
        return self._model.snapshot()
