"""Anderson's, Broyden's and Picard's methods under the driver."""

from ..._driver.run import Run
from ..._preconditioners.preconditioner import Preconditioner
from ..._problem.derivatives import jacobian_at
from ..._vectors.maps import is_identity
from ..secant.iteration import start_iteration
from ..secant.model import SecantModel
from ..secant.rules import SecantSettings

# Moves without progress, and restarts from the best point, after which a method has stagnated.
_PATIENCE = 200
_FAILURES = 4


def run_secant(
    run: Run, settings: SecantSettings, preconditioner: Preconditioner, memory: int, guarded: bool
) -> None:
    gate = run.gate
    if preconditioner.name:
        preconditioner.refresh(jacobian_at(gate, run.start))
    model = SecantModel(settings, memory, preconditioner.current, guarded)
    run.use_model(model.snapshot())
    is_map = run.system.equations.is_fixed_point
    is_unscaled = is_identity(preconditioner.current) and preconditioner.start_model is None
    gate.keep_totals(is_map and is_unscaled)
    iteration = start_iteration(model, run.start, guarded, is_map and is_unscaled, gate.fence)
    if guarded and is_unscaled and not is_map and settings.damping == 1:
        iteration.calibrate(gate)
    while iteration.failures < _FAILURES:
        trial = gate.evaluate(iteration.propose(), model.measure)
        if iteration.receive(trial):
            run.move(trial, iteration.kind, _PATIENCE + 2 * model.rule.memory)
