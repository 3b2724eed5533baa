"""Steps that follow Picard iteration some way ahead, so as to end in the basin that it would.

An objective keeps a step from going uphill, but not from crossing into another valley.
"""

import numpy as np

from ..._factors import small
from ..._vectors.arrays import Host
from .rules import Rule

# A step stands for up to this share of the Picard steps that all before it have stood for. On Gaussian
# mixtures, 0.1 saves more basins and 0.3 more evaluations.
_SHARE = 0.15
# Beyond this many Picard steps the basin is settled. Ten times as many saved no more.
_FAR = 1000


class Horizon:
    def __init__(self) -> None:
        self._elapsed = 0  # Picard steps

    @property
    def is_far(self) -> bool:
        return self._elapsed > _FAR

    def step(self, rule: Rule, g: Host, size: int) -> Host:
        """-beta (I + G + ... + G^(k-1)) g, where G = I - beta C^-1 is the model of a Picard step.

        k doubles for as long as the residual G^k g does not. The first `size` coordinates are in use.
        """
        count, total = 1, g.copy()
        if _SHARE * self._elapsed >= 2 and not rule.is_blank:
            identity = np.eye(len(g), size, dtype=g.dtype)
            jacobian = small.solve(rule.apply(identity)[:size], identity[:size])
            power = identity[:size] - (np.nan if jacobian is None else rule.beta * jacobian)
            while 2 * count <= _SHARE * self._elapsed:
                square = power @ power
                if not small.norm(square @ g[:size]) < 2 * small.norm(g):
                    break
                total[:size] += power @ total[:size]
                count, power = 2 * count, square
        self._elapsed += count
        return -rule.beta * total
