"""Settings for a method's own constants. Pass an instance as ``method=`` in place of its name.

=================  ================  ==============================================
Name               Settings          Default `memory`
=================  ================  ==============================================
"aaa"              `AAA`             See `aaa_array.root`
"aaa-greedy"       `AAAGreedy`       n up to n = 2,000, and 24 above
"aaa-random"       `AAARandom`       The same
"anderson1"        `Anderson1`       10
"anderson2"        `Anderson2`       10
"anderson-safe"    `AndersonSafe`    5
"broyden1"         `Broyden1`        20
"broyden2"         `Broyden2`        20
"picard"           `Picard`          It has no memory
=================  ================  ==============================================

`damping` scales the first model of the inverse Jacobian, so it sets the length of the first step. With the
safeguard on, and no `M`, `B0` or `damping`, `aaa_array.root` and `aaa_array.solve` spend one evaluation to
fit its size and sign.

>>> import numpy as np
>>> from aaa_array import fixed_point, methods
>>> fixed_point(np.cos, 1.0, method=methods.Anderson2(damping=0.5)).success
True
"""

import math
import numbers
from dataclasses import dataclass

from ._vectors.libraries import as_number

__all__ = [
    "AAA",
    "AAAGreedy",
    "AAARandom",
    "Anderson1",
    "Anderson2",
    "AndersonSafe",
    "Broyden1",
    "Broyden2",
    "Picard",
]


def _check_between(settings: object, low: float, high: float, *names: str) -> None:
    for name in names:
        value = as_number(getattr(settings, name), name)
        if not isinstance(value, numbers.Real) or isinstance(value, bool):
            raise TypeError(f"{name} must be a real number, not {type(value).__name__}")
        if not low < float(value) < high:
            raise ValueError(f"{name} must lie strictly between {low} and {high}, not {value}")
        object.__setattr__(settings, name, float(value))


@dataclass(frozen=True, kw_only=True)
class AAA:
    """``"aaa"``: the default. Limited-memory AAA along the step, with fallbacks on a nonlinear problem.

    Parameters
    ----------
    secant_steps : bool
        Whether a nonlinear run may take Anderson steps, at one evaluation each, while they pay.
    """

    secant_steps: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.secant_steps, bool):
            raise TypeError(f"secant_steps must be True or False, not {self.secant_steps!r}")


@dataclass(frozen=True, kw_only=True)
class AAAGreedy:
    """``"aaa-greedy"``: update along the coordinate with the largest column of J - B.

    Parameters
    ----------
    sketch_size : int, optional
        The products with J^H a step that estimate the columns when J is not a matrix; ln n by default.
    """

    sketch_size: int | None = None

    def __post_init__(self) -> None:
        if self.sketch_size is not None and not isinstance(self.sketch_size, numbers.Integral):
            raise TypeError(f"sketch_size must be an integer, not {type(self.sketch_size).__name__}")
        if self.sketch_size is not None and self.sketch_size < 1:
            raise ValueError(f"sketch_size must be at least 1, not {self.sketch_size}")


@dataclass(frozen=True, kw_only=True)
class AAARandom:
    """``"aaa-random"``: update along a Gaussian direction. One product each with J and J^H a step."""


@dataclass(frozen=True, kw_only=True)
class _Damped:
    damping: float = 1.0

    def __post_init__(self) -> None:
        _check_between(self, 0, math.inf, "damping")


@dataclass(frozen=True, kw_only=True)
class Anderson1(_Damped):
    """``"anderson1"``: type-I Anderson acceleration."""


@dataclass(frozen=True, kw_only=True)
class Anderson2(_Damped):
    """``"anderson2"``: type-II Anderson acceleration, or DIIS.

    `damping` is its mixing parameter. With the safeguard, old steps get a Tikhonov regularisation.
    """


@dataclass(frozen=True, kw_only=True)
class Broyden1(_Damped):
    """``"broyden1"``: Broyden's good method."""


@dataclass(frozen=True, kw_only=True)
class Broyden2(_Damped):
    """``"broyden2"``: Broyden's bad method."""


@dataclass(frozen=True, kw_only=True)
class Picard(_Damped):
    """``"picard"``: the plain iteration x - damping * M F(x)."""


@dataclass(frozen=True, kw_only=True)
class AndersonSafe(_Damped):
    """``"anderson-safe"``: the stabilised type-I method of Zhang, O'Donoghue and Boyd (2020).

    The defaults are those of the authors' code.

    Parameters
    ----------
    theta0 : float
        Powell's regularisation keeps the relative determinant of an update at least this large.
    tau : float
        The model is reset when less than this share of a step is new.
    D, eps : float
        Steps are accepted while ``|F| <= D |F0| (accepted + 1) ** -(1 + eps)``.
    weight : float
        The weight of the mapped point in the Picard step that is taken otherwise.
    """

    theta0: float = 0.01
    tau: float = 0.001
    D: float = 1e6
    eps: float = 1e-6
    weight: float = 0.9

    def __post_init__(self) -> None:
        _check_between(self, 0, math.inf, "damping", "D", "eps", "weight")
        _check_between(self, 0, 1, "theta0", "tau")
