"""What the ranks of `comm` settle on entry: that they were called alike. PETSc's objects may bring one."""

import functools
import inspect
import numbers
import sys
import zlib
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from .._vectors import petsc
from .._vectors.arrays import optional_module
from .._vectors.libraries import as_number
from .boundary import Entry
from .options import Options, check_comm, check_method

# Ranks must give these the same value, and those the same kind of value. Others may differ, as seeds do.
_EQUAL = "method memory safeguard rtol atol maxiter maxfev grid restart callback_type block_size".split()  # noqa: SIM905
_ALIKE = "x0 M B0 jac jvp vjp jac_sparsity bounds objective near_nullspace".split()  # noqa: SIM905
_MAY_BE_PETSC = "A", "M", "b", "x0", "like"


def collective(entry: Entry) -> Entry:
    """For a function that takes `comm`."""
    signature = inspect.signature(entry)

    @functools.wraps(entry)
    def settled(*args: Any, **options: Any) -> Any:
        if options.get("comm") is None and petsc.MODULE not in sys.modules:
            return entry(*args, **options)
        try:
            bound = signature.bind(*args, **options)
        except TypeError:
            compare(options.get("comm"), "a call that fits no signature", {})
            return entry(*args, **options)
        bound.apply_defaults()
        given = dict(bound.arguments)
        given |= given.pop("options", {})
        unknown = sorted(given.keys() - signature.parameters.keys() - Options.__dataclass_fields__.keys())
        objects = {name: given[name] for name in _MAY_BE_PETSC if petsc.is_petsc(given.get(name))}
        if given.get("comm") is None and (spread := [o for o in objects.values() if o.getComm().size > 1]):
            given["comm"] = _communicator(spread[0])
        if (
            compare(given.get("comm"), " ".join((entry.__name__, *unknown)), given)
            and given.get("callback") is None
        ):
            given["callback"] = _ignore
        return entry(**given | {name: petsc.from_petsc(thing) for name, thing in objects.items()})

    return cast(Entry, settled)


def _ignore(_: Any) -> None:
    """A callback changes the course of a run, so where one rank has one, all do."""


def _communicator(thing: Any) -> Any:
    """One that outlives the object, whose own may not."""
    mpi = optional_module("mpi4py.MPI", "A PETSc object on several ranks", "mpi4py")
    comm = thing.getComm().tompi4py()
    return mpi.COMM_WORLD if comm.Compare(mpi.COMM_WORLD) in (mpi.IDENT, mpi.CONGRUENT) else comm.Dup()


def _described(name: str, value: Any) -> str:
    """Any value gets a description, so that one which is wrong on one rank alone raises on all."""
    try:
        value = check_method(value) if name == "method" else as_number(value, name)
    except (TypeError, ValueError):
        return "invalid"
    if value is None or isinstance(value, str | bool | np.bool_) or name == "method":
        return str(value) if not isinstance(value, str) else repr(value)
    return repr(float(value)) if name in _EQUAL and isinstance(value, numbers.Real) else "given"


def compare(comm: Any, function: str, given: dict[str, Any]) -> bool:
    """Raise on every rank unless all were given like options. Returns whether any has a callback."""
    if comm is None:
        return False
    check_comm(comm)
    callback: Callable[..., Any] | None = given.get("callback")
    texts = {"the function": function, "callback": "callable" if callable(callback or _ignore) else "invalid"}
    for name in _EQUAL + _ALIKE:
        texts[name] = _described(name, given.get(name, getattr(Options, name, None)))
    own = np.array([zlib.crc32(text.encode()) for text in texts.values()], float)
    most = np.empty(2 * len(own) + 1)
    comm.Allreduce(
        np.r_[own, -own, callback is not None], most, optional_module("mpi4py.MPI", "comm", "mpi4py").MAX
    )
    if names := [name for name, differs in zip(texts, most[: len(own)] + most[len(own) : -1]) if differs]:
        raise ValueError(
            f"The ranks of comm differ in {names[0]}: on rank {comm.Get_rank()} it is {texts[names[0]]}. "
            "Give every rank the same options. Only a callback may be on some ranks alone."
        )
    return bool(most[-1])
