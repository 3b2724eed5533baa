"""An evaluated point."""

import math
from typing import NamedTuple

from .._vectors.arrays import Array


class Point(NamedTuple):
    """x, the evaluated F(x), and its norm: inf if it is not finite. The arrays are never modified.

    `merit` is the norm that steps try to lower. It differs once the equations have been given weights.
    With an objective, `level` is its value and `image` is g(x), free of the rounding in x - F.
    """

    x: Array
    f: Array
    norm: float
    merit: float
    level: float = math.nan
    image: Array = None
