"""What every public solver does on the way in and on the way out."""

import contextlib
import functools
import itertools
import sys
import traceback
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

Entry = TypeVar("Entry", bound=Callable[..., Any])

_SCIPY_TOLERANCES = {"tol", "xtol", "ftol", "fatol", "f_tol", "f_rtol", "x_tol", "x_rtol", "options"}
_PACKAGE = __name__.partition(".")[0]


def entry_point(entry: Entry) -> Entry:
    """Answer SciPy's other names for the tolerances with ours, keep out of torch's compiler, and let no
    exception keep the run alive.
    """

    @functools.wraps(entry)
    def checked(*args: Any, **options: Any) -> Any:
        try:
            return uncompiled(entry)(*args, **options)
        except BaseException as error:
            release_frames(error)
            if isinstance(error, TypeError) and (names := _SCIPY_TOLERANCES.intersection(options)):
                raise TypeError(
                    f"{entry.__name__}() has no option {min(names)!r}. Its tolerances are rtol and atol, on "
                    "the 2-norm of the residual, and each option is a keyword."
                ) from None
            raise

    return cast(Entry, checked)


def uncompiled(function: Entry) -> Entry:
    """The function, as one that `torch.compile` leaves out of its graph."""
    return sys.modules["torch"].compiler.disable(function) if "torch._dynamo" in sys.modules else function


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """At the user's own line, however many frames of the package and of torch's compiler lie between."""
    names = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe()))
    inner = itertools.takewhile(lambda name: name.partition(".")[0] == _PACKAGE or "._dynamo." in name, names)
    warnings.warn(message, category, stacklevel=1 + len(list(inner)))


def release_frames(error: BaseException | None) -> None:
    """Drop the local variables of the package's finished frames. The user's own stay, for a debugger.

    A traceback holds its frames, and they hold a run's memory: in a handler that tries again with less,
    in a notebook's last error, and for good if one of them holds the exception.
    """
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        for frame, _ in traceback.walk_tb(error.__traceback__):
            if frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
                with contextlib.suppress(RuntimeError):  # it is still running
                    frame.clear()
        error = error.__context__
