"""Convection-diffusion, with each rank holding its own rows of the matrix.

OPENBLAS_NUM_THREADS=1 mpiexec -n 2 python -m mpi4py examples/rows_mpi.py 700
"""

import sys

import numpy as np
from mpi4py import MPI

from aaa_array import gallery, solve

comm = MPI.COMM_WORLD
side = int(sys.argv[1]) if len(sys.argv) > 1 else 700
mine = np.array_split(np.arange(side**2), comm.size)[comm.rank]
rows = gallery.convection_diffusion(side)[mine]  # a large program would assemble only these

for m in (None, "amg"):
    comm.Barrier()
    began = MPI.Wtime()
    result = solve(rows, np.ones(len(mine)), M=m, rtol=1e-8, comm=comm)
    seconds, peak = MPI.Wtime() - began, comm.allreduce(result.x.max(), MPI.MAX)
    if comm.rank == 0:
        print(f"M={m}: {result.status.name}, {result.njvp} products, {seconds:.1f} s, max u = {peak:.6f}")
