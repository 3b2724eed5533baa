"""Several ranks with PETSc: products, traffic, and the time beside PETSc's own cg.

`python -m benchmarks.ranks MPIEXEC` starts each measurement under that command, and writes docs/ranks.md.
"""

import json
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from aaa_array import gallery, solve

from .report import hardware, publish, spread, table

_ROUNDS, _RTOL = 15, 1e-8


def _cube(side: int) -> Any:
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(gallery.poisson(side) / gallery.poisson(side)[0, 0] * 4, line, "csr")


_COUNTED: dict[str, Callable[[], Any]] = {
    "Poisson, 3-D": lambda: _cube(50),
    "Convection-diffusion": lambda: gallery.convection_diffusion(300),
    "Elasticity, 3-D": lambda: gallery.elasticity((40, 12, 12)),
    "Stokes, 2-D": lambda: gallery.stokes(120),
}
_TRAFFIC = [
    ("Poisson, 3-D", None),
    ("Poisson, 3-D", "amg"),
    ("Convection-diffusion", None),
    ("Stokes, 2-D", "schur"),
]
_TIMED: dict[str, Callable[[], Any]] = {
    "Poisson, 2-D": lambda: gallery.poisson(1000),
    "Poisson, 3-D": lambda: _cube(100),
}


def _own(a: Any, comm: Any) -> tuple[Any, np.ndarray]:
    mine = np.array_split(np.arange(a.shape[0]), comm.size)[comm.rank]
    return a.tocsr()[mine], np.random.default_rng(0).standard_normal(a.shape[0])[mine]


def _solved(rows: Any, b: np.ndarray, m: str | None, comm: Any) -> Any:
    result = solve(rows, b, M=m, rtol=_RTOL, comm=comm if comm.size > 1 else None)
    assert result.success, result
    return result


def products(mpi: Any) -> list[int]:
    return [_solved(*_own(make(), mpi.COMM_WORLD), "auto", mpi.COMM_WORLD).njvp for make in _COUNTED.values()]


def traffic(mpi: Any) -> list[list[object]]:
    class Counting(mpi.Intracomm):
        reductions = halo = 0

        def Allreduce(self, *args: Any) -> None:
            self.reductions += 1
            super().Allreduce(*args)

        def Alltoallv(self, sent: Any, received: Any) -> None:
            self.halo = sent[0].nbytes
            super().Alltoallv(sent, received)

    found: list[list[object]] = []
    for name, m in _TRAFFIC:
        rows, b = _own(_COUNTED[name](), comm := Counting(mpi.COMM_WORLD))
        count = _solved(rows, b, m, comm).njvp
        halo = mpi.COMM_WORLD.allreduce(comm.halo, mpi.MAX)
        found.append(
            [
                name,
                f"`{m}`" if m is None else f'`"{m}"`',
                count,
                comm.reductions,
                f"{comm.reductions / count:.2f}",
                f"{halo:,}",
            ]
        )
    return found


def _by_petsc(rows: Any, b: np.ndarray) -> None:
    """From the same rows, with the same preconditioner, to the same residual."""
    from petsc4py import PETSc

    from aaa_array._preconditioners.petsc import CYCLES

    for name, value in (
        CYCLES["BoomerAMG"] | {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}
    ).items():
        PETSc.Options().setValue(name, value)
    matrix = PETSc.Mat().createAIJ((rows.shape,) * 2, csr=(rows.indptr, rows.indices, rows.data))
    solver, given = PETSc.KSP().create(), PETSc.Vec().createWithArray(b)
    solver.setOperators(matrix)
    solver.setTolerances(rtol=_RTOL)
    solver.setFromOptions()
    solver.solve(given, given.duplicate())
    assert solver.getConvergedReason() > 0
    solver.destroy()
    matrix.destroy()


def seconds(mpi: Any) -> list[list[str]]:
    """Of ours on all ranks, of PETSc's, and of ours on rank 0 alone while the others sleep."""
    comm, found = mpi.COMM_WORLD, []

    def timed(run: Callable[..., Any], *args: Any) -> float:
        comm.Barrier()
        began = time.perf_counter()
        run(*args)
        ended = comm.Ibarrier()
        while not ended.Test():
            time.sleep(1e-3)
        return time.perf_counter() - began

    for name, make in _TIMED.items():
        a = make()
        own, alone = _own(a, comm), _own(a, mpi.COMM_SELF)
        serial = _solved if comm.rank == 0 else lambda *_: None
        runs = (_solved, *own, "amg", comm), (_by_petsc, *own), (serial, *alone, "amg", mpi.COMM_SELF)
        times = np.array([[timed(*run) for run in runs] for _ in range(1 + _ROUNDS)])[1:]
        found.append([name, f"{np.median(times[:, 0]):.2f}", *map(spread, times[:, 0] / times[:, 1:].T)])
    return found


def _launched(launcher: str, ranks: int, measure: Callable[[Any], Any]) -> Any:
    command = [*shlex.split(launcher), "-n", str(ranks), sys.executable, "-m", "mpi4py", "-m", __spec__.name]
    done = subprocess.run([*command, "--", measure.__name__], stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout)


def main(launcher: str) -> None:
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    rows = _launched(launcher, 2, seconds)
    header = ["n = 10^6", "Seconds on 2 ranks", "Over PETSc's `cg`", "Over ours on 1 rank"]
    publish("ranks.md", "seconds", f"Measured on {hardware()}.\n\n{table(header, rows)}")
    counts = [_launched(launcher, ranks, products) for ranks in (1, 2, 4, 8)]
    names = [f"{name} ({make().shape[0]:,})" for name, make in _COUNTED.items()]
    publish(
        "ranks.md",
        "products",
        table(["Matrix (n)", "1 rank", "2", "4", "8"], zip(names, *counts, strict=True)),
    )
    header = ["Matrix", "`M`", "Products", "Reductions", "For each product", "Halo bytes for each product"]
    publish("ranks.md", "traffic", table(header, _launched(launcher, 4, traffic)))


if __name__ == "__main__":
    if sys.argv[1] == "--":
        from mpi4py import MPI

        measured = globals()[sys.argv[2]](MPI)
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(measured))
    else:
        main(sys.argv[1])
