"""The bound on the residual that the user's tolerances amount to."""

from typing import Any

import numpy as np

from .._vectors.space import Space


def residual_target(space: Space, rtol: float | None, atol: Any, reference: Any) -> Any:
    """max(atol, rtol * reference), for numbers or arrays. If neither is given, rtol is sqrt(eps)."""
    relative = (space.sqrt_eps if rtol is None and atol is None else rtol or 0.0) * reference
    if atol is None:
        return relative
    if isinstance(relative, float):
        return max(atol, relative)
    return (np if isinstance(relative, np.ndarray) else space.xp).where(relative > atol, relative, atol)
