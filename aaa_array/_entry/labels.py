"""A pandas Series or DataFrame, or an xarray DataArray, as the start: functions that go by its labels."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._problem.system import Counts

# What a function raises when it looks for labels on a plain array.
_MISSING_LABELS = AttributeError, IndexError, KeyError, TypeError


def _axes(value: Any) -> dict[Any, Any] | None:
    """The labels along each axis, by the axis's name or number; None for an array that has none."""
    package = next(
        (p for kind in type(value).__mro__ if (p := kind.__module__.partition(".")[0]) in _KINDS), None
    )
    return _KINDS[package](value) if package and hasattr(value, "reindex_like") else None


_KINDS: dict[str, Callable[[Any], dict[Any, Any]]] = {
    "pandas": lambda value: dict(enumerate(value.axes)),
    "xarray": lambda value: {name: value.get_index(name) for name in value.dims},
}


def is_labelled(value: Any) -> bool:
    return not isinstance(value, np.ndarray) and _axes(value) is not None


def _is_reordered(value: Any, like: Any) -> bool:
    """Whether it has the labels of `like`, in another order."""
    ours, theirs = _axes(like), _axes(value)
    if ours is None or theirs is None or set(ours) != set(theirs):
        return False
    pairs = [(ours[axis], theirs[axis]) for axis in ours]
    if list(ours) == list(theirs) and all(one.equals(other) for one, other in pairs):
        return False
    return all(one.is_unique and len(one) == len(other) and one.isin(other).all() for one, other in pairs)


def aligned(value: Any, like: Any) -> Any:
    """In the order of `like`, if it has those labels."""
    if not (is_labelled(like) and _is_reordered(value, like)):
        return value
    value = value.reindex_like(like)
    return value.transpose(*like.dims) if hasattr(like, "dims") else value


class Labels:
    """Functions get plain arrays, unless the first call shows that they need labels, or reorder them."""

    def __init__(self, start: Any, counts: Counts) -> None:
        self._start, self._counts = start, counts
        self._is_needed: bool | None = None

    def _put_on(self, x: Any) -> Any:
        start = self._start
        return start.copy(data=x) if hasattr(start, "dims") else type(start)(x, *start.axes)

    def _first_call(self, function: Callable[..., Any], x: Any, *args: Any) -> Any:
        try:
            plain = function(x.copy(), *args)
        except _MISSING_LABELS:
            self._counts.nfev += 1
            self._is_needed = True
            return aligned(function(self._put_on(x), *args), self._start)
        self._is_needed = _is_reordered(plain, self._start)
        if self._is_needed:
            self._counts.nfev += 1
            try:
                return aligned(function(self._put_on(x), *args), self._start)
            except _MISSING_LABELS:  # it goes by position
                self._is_needed = False
        return plain

    def function(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(x: Any, *args: Any) -> Any:
            if self._is_needed is None:
                return self._first_call(function, x, *args)
            return (
                aligned(function(self._put_on(x), *args), self._start)
                if self._is_needed
                else function(x, *args)
            )

        return call

    def derivative(self, function: Any, vectors: int) -> Any:
        """`jac` takes one vector, and `jvp` and `vjp` two."""

        def call(*args: Any) -> Any:
            if not self._is_needed:
                return function(*args)
            value, start = function(*map(self._put_on, args[:vectors]), *args[vectors:]), self._start
            if vectors == 2 or not (hasattr(value, "columns") and hasattr(start, "index")):
                return aligned(value, start)
            return aligned(value, type(value)(index=start.index, columns=start.index))

        return call if callable(function) else function
