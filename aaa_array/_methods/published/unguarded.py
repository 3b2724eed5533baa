"""The default method's update with `safeguard=False`: full inexact Newton steps, and no fallback."""

from ..._driver.method import Move
from ..._vectors.maps import Map
from ..default.newton_krylov import NewtonKrylov
from ..default.setting import Setting
from .watched import Watched

# Idle moves that end a run.
_PATIENCE = 40


class Unguarded(Watched):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting.problem, _PATIENCE)
        self._newton = NewtonKrylov(setting, setting.problem.start, guarded=False)

    def move(self) -> Move | None:
        advance = self._newton.step()
        return advance and Move(advance.point, advance.kind)

    def inverse_jacobian(self) -> Map:
        return self._newton.inverse_jacobian()
