"""The Bratu equation on strips of a grid, with a halo exchange.

OPENBLAS_NUM_THREADS=1 mpiexec -n 2 python -m mpi4py examples/bratu_mpi.py 500
"""

import sys

import numpy as np
from mpi4py import MPI

from aaa_array import root

comm = MPI.COMM_WORLD
side = int(sys.argv[1]) if len(sys.argv) > 1 else 500
height = len(np.array_split(range(side), comm.size)[comm.rank])
above = comm.rank - 1 if comm.rank else MPI.PROC_NULL
below = comm.rank + 1 if comm.rank + 1 < comm.size else MPI.PROC_NULL
padded = np.zeros((height + 2, side + 2))


def bratu(u: np.ndarray) -> np.ndarray:
    padded[1:-1, 1:-1] = u
    comm.Sendrecv(padded[1], dest=above, recvbuf=padded[-1], source=below)
    comm.Sendrecv(padded[-2], dest=below, recvbuf=padded[0], source=above)
    neighbours = padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
    return 4 * u - neighbours - 6 / (side + 1) ** 2 * np.exp(u)


began = MPI.Wtime()
result = root(bratu, np.zeros((height, side)), rtol=1e-8, comm=comm)
seconds, peak = MPI.Wtime() - began, comm.allreduce(result.x.max(), MPI.MAX)
if comm.rank == 0:
    print(
        f"{comm.size} ranks: {result.status.name}, {result.nfev} evaluations, "
        f"{seconds:.1f} s, max u = {peak:.6f}"
    )
