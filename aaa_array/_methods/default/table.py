"""The stages that may take a turn. docs/method.md shows the same table.

A price is the evaluations that a stage spends to gain one digit.
"""

import enum
import math
from dataclasses import dataclass

from .dense import DenseStage
from .plain import PlainStage
from .secant import SecantStage
from .stage import Setting, Stage
from .tangent import TangentStage
from .transient import TransientStage

# With less memory than this, the basis of secant steps would break the bound on storage.
_SECANT_MEMORY = 4
# Prices: that of tangent steps on an easy problem, that of a stage in trouble, and that of no gain at all.
_QUICK, _SLOW, STUCK = 20, 500, 1000
# Dense steps gain about this many digits from one J, and then a digit in this many evaluations.
_DIGITS_PER_JACOBIAN, _FAST = 4, 3
# The marks over which a stage is measured, and over which it must gain. Cheap steps need more of them.
_SHORT, _MEDIUM, _LONG, _LONGEST = 2, 8, 25, 100
# The stages that are left when the given derivative has proved wrong.
_FROM_F = (SecantStage, PlainStage)


class Origin(enum.Enum):
    BEST = enum.auto()
    START = enum.auto()  # the steps so far may have chosen a wrong basin
    JUMP = enum.auto()


@dataclass(frozen=True)
class Row:
    """`guess` is the least that it ever bids. Until `wait` evaluations are spent, it is a last resort."""

    stage: type[Stage]
    origin: Origin
    guess: float
    window: float
    patience: int
    wait: float = 0.0


def table(setting: Setting, secant_steps: bool) -> list[Row]:
    n, system = setting.run.space.total, setting.run.system
    is_given = system.has_derivative or system.forms_matrix
    whole = setting.is_whole
    has_secant = secant_steps and (whole or setting.limit >= _SECANT_MEMORY)
    first, second = (_SLOW, 0) if is_given else (0, _QUICK)  # secant steps, and those that use J
    dense = n / _DIGITS_PER_JACOBIAN
    solve = n if whole else _DIGITS_PER_JACOBIAN * math.sqrt(n)  # on a mesh, a digit takes sqrt(n) products
    best, start = Origin.BEST, Origin.START
    # fmt: off
    #        open if         stage           from   guess              window           patience
    if setting.attracts:
        rows = [
            (has_secant, Row(SecantStage,    best,  first,             _LONG // 2,      _LONGEST)),
            (True,       Row(TangentStage,   best,  2 * second,        1,               _MEDIUM)),
            (True,       Row(PlainStage,     start, _SLOW,             math.inf,        _LONGEST)),
        ]
    elif setting.is_tiny:
        opens = secant_steps and not is_given
        rows = [
            (opens,      Row(SecantStage,    best,  0,                 min(n, _MEDIUM), _LONG)),
            (True,       Row(DenseStage,     best,  dense + _FAST,     _SHORT,          2 * _SHORT)),
            (opens,      Row(DenseStage,     start, STUCK,             _SHORT,          _SHORT)),
        ]
    else:
        rows = [
            (has_secant, Row(SecantStage,    best,  first,             _LONG // 2,      _LONG)),
            (True,       Row(TangentStage,   best,  second,            _SHORT,          _MEDIUM)),
            (whole,      Row(DenseStage,     best,  dense,             1,               _SHORT, wait=n / 2)),
            (True,       Row(TransientStage, start, _SLOW + solve,     _MEDIUM,         2 * _LONG)),
            (whole,      Row(DenseStage,     start, STUCK + solve,     1,               _SHORT)),
            (not whole,  Row(TangentStage,   start, STUCK + solve,     _SHORT,          _MEDIUM)),
        ]
    # fmt: on
    if system.objective:  # to start again would give up what it has fallen by
        rows = [(is_open, row) for is_open, row in rows if row.origin is best]
        rows.append((True, Row(PlainStage, best, _SLOW, _LONG, _LONGEST)))
    return [
        row
        for is_open, row in rows
        if is_open and (row.stage in _FROM_F or not setting.run.is_derivative_wrong)
    ]


def jumps(setting: Setting) -> list[Row]:
    """The last resort, at a local minimum of |F| or a stationary start."""
    if setting.is_tiny:
        return [Row(DenseStage, Origin.JUMP, 0, _SHORT, _SHORT)] * min(2 * setting.limit + 1, 2 * _MEDIUM)
    return [Row(TangentStage, Origin.JUMP, 0, _SHORT, 2 * _SHORT)]
