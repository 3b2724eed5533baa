"""Put a wrapper around the user's code, whether that is a function or an operator's methods."""

from collections.abc import Callable
from typing import Any

Wrap = Callable[[Callable[..., Any]], Callable[..., Any]]


def wrapped(value: Any, wrap: Wrap) -> Any:
    """Anything else is unchanged, and so are the package's own operators."""
    if hasattr(value, "matvec"):
        return value if hasattr(value, "_map") else _Operator(value, wrap)
    return wrap(value) if callable(value) else value


class _Operator:
    def __init__(self, operator: Any, wrap: Wrap) -> None:
        self._operator, self._wrap = operator, wrap

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._operator, name)
        return self._wrap(found) if name in ("matvec", "rmatvec") else found
