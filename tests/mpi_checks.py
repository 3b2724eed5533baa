"""Run under mpiexec by test_mpi.py. Every rank compares its slice with a run of its own on all of x."""

import contextlib
import importlib.util
import io
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from numpy.testing import assert_allclose

from aaa_array import (
    Accelerator,
    Status,
    aaa,
    fixed_point,
    gallery,
    inverse,
    methods,
    preconditioner,
    root,
    solve,
)

WORLD = MPI.COMM_WORLD


class ReductionsOnly:
    """A communicator that counts its reductions and can do nothing else."""

    Get_rank, Get_size = WORLD.Get_rank, WORLD.Get_size
    reductions = 0

    def Allreduce(self, *args):
        self.reductions += 1
        WORLD.Allreduce(*args)


class CountingHalos(MPI.Intracomm):
    """It counts reductions and new halos, and notes the most entries that one exchange sends."""

    halos = longest = reductions = 0

    def Allreduce(self, *args):
        self.reductions += 1
        super().Allreduce(*args)

    def Alltoall(self, *args):
        self.halos += 1
        super().Alltoall(*args)

    def Alltoallv(self, sent, received):
        self.longest = max(self.longest, len(sent[0]))
        super().Alltoallv(sent, received)


def distributed(function, mine):
    return lambda part: function(np.concatenate(WORLD.allgather(part)))[mine]


def agree(result):
    assert len(set(WORLD.allgather((result.status, result.nit, result.nfev, result.residual_norm)))) == 1


def same_answers(mine, side):
    a, problem = gallery.convection_diffusion(side), gallery.bratu(side, 3.0)
    b = np.random.default_rng(0).standard_normal(side**2)
    runs = [(solve, a.dot, b, {}), (solve, (a * (1 + 1j)).dot, b, {}), (root, problem.fun, problem.x0, {})]
    runs += [
        (solve, gallery.poisson(side).dot, b, {"M": 0.25}),
        (root, problem.fun, problem.x0, {"M": 0.25}),
        (root, problem.fun, problem.x0, {"method": "anderson2"}),
    ]
    runs += [(fixed_point, lambda x: x - problem.fun(x) / 4, problem.x0, {"method": "broyden1"})]
    for entry, function, vector, options in runs:
        comm = ReductionsOnly()
        alone = entry(function, vector, rtol=1e-9, **options)
        result = entry(distributed(function, mine), vector[mine], rtol=1e-9, comm=comm, **options)
        agree(result)
        assert result.success
        assert_allclose(result.x, alone.x[mine], atol=1e-6)
        assert (result.inverse_jacobian @ vector[mine]).shape == result.x.shape
        if side > 10:
            assert comm.reductions <= 3 * (result.nfev + result.njvp), (options, comm.reductions, result)
    product = inverse(distributed(a.dot, mine), like=b[mine], comm=WORLD) @ b[mine]
    assert_allclose(distributed(a.dot, mine)(product), b[mine], atol=1e-6)


def events_on_one_rank(mine, side):
    problem, is_last = gallery.bratu(side, 3.0), WORLD.rank == WORLD.size - 1
    for at in range(12):
        calls = iter(range(10**6))

        def faulty(x, at=at, calls=calls):
            f = distributed(problem.fun, mine)(x)
            return f * np.nan if next(calls) == at and is_last else f

        result = root(faulty, problem.x0[mine], comm=WORLD)
        agree(result)
        assert result.status is (Status.CONVERGED if at else Status.NOT_FINITE)

    def stop(state):
        if is_last:
            raise StopIteration

    assert (
        root(distributed(problem.fun, mine), problem.x0[mine], comm=WORLD, callback=stop).status
        is Status.STOPPED
    )
    shift = 1j if is_last else 1.0
    assert_allclose(root(lambda x: x - shift, problem.x0[mine], comm=WORLD).x, shift)
    assert_allclose(solve(lambda v: shift * v, 1 + problem.x0[mine], comm=WORLD).x, 1 / shift)
    assert_allclose(solve(shift, 1 + problem.x0[mine], comm=WORLD).x, 1 / shift)
    hopeless = root(lambda x: x * x + 4, 1 + problem.x0[mine], comm=WORLD)
    agree(hopeless)
    assert hopeless.status is Status.STAGNATED


def own_loop(mine, side):
    def g(x):
        return np.cos(x) + np.roll(x, 1) / 10

    x = np.linspace(0, 1, side**2)
    part, alone, together = x[mine], Accelerator(), Accelerator(comm=WORLD)
    for _ in range(6):
        x, part = alone.step(x, g(x)), together.step(part, distributed(g, mine)(part))
    assert_allclose(part, x[mine], atol=1e-9)


def bounded_runs(mine, side):
    """Only the last rank has bounds that bind, and each rank gives its own part of the objective."""
    answer, is_last = np.linspace(1, 0, side**2) ** 8, WORLD.rank == WORLD.size - 1
    lower = np.zeros_like(answer[mine]) if is_last else -np.inf

    def fun(x):
        assert np.all(x >= lower)
        return distributed(lambda x: np.expm1(x - answer) + np.roll(x - answer, 1) / 3, mine)(x)

    result = root(fun, 1 + answer[mine], bounds=(lower, None), comm=WORLD, rtol=1e-9)
    agree(result)
    assert_allclose(result.x, answer[mine], atol=1e-6)
    blocked = root(lambda x: x + 1, 1 + answer[mine], bounds=(lower, None), comm=WORLD, method="anderson2")
    agree(blocked)
    assert "a bound is in the way:" in blocked.message
    for wrong in ((3, 4), (4, 0), ([[0, 0]], 4)):
        with pytest.raises(ValueError, match=r"bounds|another rank"):
            root(fun, 1 + answer[mine], bounds=wrong if is_last else (0, 4), comm=WORLD)
    result = fixed_point(
        lambda x: x - (x - 1) * (answer[mine] + 0.1),
        answer[mine],
        objective=lambda x: np.sum((x - 1) ** 2),
        comm=WORLD,
    )
    agree(result)
    assert_allclose(result.x, 1, atol=1e-6)


def own_rows(mine, side):
    a, problem = gallery.convection_diffusion(side), gallery.bratu(side, 3.0)
    b = np.random.default_rng(0).standard_normal(side**2)
    for matrix in (a, gallery.poisson(side), a * (1 + 0.5j)):
        alone = solve(matrix, b, rtol=1e-10).x
        for m in (None, "auto", "jacobi", "ilu", "lu", "amg", "schur") if matrix is a else (None, "amg"):
            result = solve(matrix[mine].tocoo(), b[mine], M=m, comm=WORLD)
            agree(result)
            assert result.success
            assert_allclose(result.x, alone[mine], atol=1e-4)
    if importlib.util.find_spec("petsc4py") is None:
        assert "with petsc4py installed" in solve(a[mine], b[mine], M="lu", comm=WORLD).message
    for name in ("auto", "amg"):
        assert solve(a[mine], b[mine], M=preconditioner(a[mine], name, comm=WORLD), comm=WORLD).success
    neumann = gallery.poisson(side) - sp.diags_array(gallery.poisson(side).sum(axis=1))
    assert "out of its range" in solve(neumann.tocsr()[mine], b[mine] + 1, comm=WORLD).message
    adjoint = inverse(a[mine], M="ilu", comm=WORLD).H @ b[mine]
    assert_allclose(distributed(a.T.dot, mine)(adjoint), b[mine], atol=1e-6)
    single = solve(a[mine], b[mine].astype("f"), M=sp.eye_array(side**2, format="csr")[mine], comm=WORLD)
    assert (single.success, single.x.dtype) == (True, "f")

    comm, alone = CountingHalos(WORLD), root(problem.fun, problem.x0).x
    fun, jac = distributed(problem.fun, mine), distributed(problem.jac, mine)
    for m in (None, "auto", "amg"):
        comm.halos = 0
        result = root(fun, problem.x0[mine], jac=jac, M=m, comm=comm)
        agree(result)
        assert_allclose(result.x, alone[mine], atol=1e-6)
        assert (result.success, comm.halos) == (True, 1)
    assert comm.longest <= 2 * side


def misfits(n=12):
    """Whatever is wrong on the last rank alone raises on all."""
    mine, is_last = np.array_split(np.arange(n), WORLD.size)[WORLD.rank], WORLD.rank == WORLD.size - 1
    rows, b = sp.eye_array(n, format="csr")[mine], np.ones(len(mine))
    broken = rows.copy()
    broken.indices[0] = n
    wrongs = [{"A": a} for a in (rows[1:], rows[:, 1:], rows[:, mine], rows.toarray(), broken, np.negative)]
    wrongs += [{"x0": b[1:]}, {"b": np.ones((len(b), 2))}, {"b": b[:, None, None]}]
    for wrong in wrongs:
        with pytest.raises(ValueError, match=r"shape|another rank|malformed|columns|differ in x0"):
            solve(**{"A": rows, "b": b, "x0": None} | (wrong if is_last else {}), comm=WORLD)
    with pytest.raises(ValueError, match=r"shape|another rank"):
        root(lambda x: x - 1, 0 * b, jac=lambda x: rows[int(is_last) :], comm=WORLD)
    with pytest.raises(ValueError, match=r"size|another rank"):
        root(lambda x: x[int(is_last) :], b, comm=WORLD)
    with pytest.raises(ValueError, match="comm"):
        root(np.cos, b, jac_sparsity=rows, comm=WORLD)


def unlike_options(side=8):
    mine, is_first = np.array_split(np.arange(side**2), WORLD.size)[WORLD.rank], WORLD.rank == 0
    rows, b, seen = gallery.poisson(side)[mine], np.ones(len(mine)), []
    calls = {
        solve: (rows, b),
        aaa: (rows, b),
        root: (lambda x: x + x**3 - b, b),
        fixed_point: (np.cos, b),
    }
    for entry, args in calls.items():
        seen.clear()
        found = entry(*args, comm=WORLD, **{"callback": seen.append} if is_first else {})
        assert found[1] == 0 if entry is aaa else found.success
        assert bool(seen) == is_first
    assert root(np.sin, b, comm=WORLD, rng=WORLD.rank, progress=False, maxiter=[1e3, 1000][is_first]).success
    assert root(np.sin, b, comm=WORLD, **{"method": methods.AAA(), "rtol": None} if is_first else {}).success
    for verbose in True, is_first:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            assert solve(rows, b, M="jacobi", comm=WORLD, verbose=verbose).success
        assert ("CONVERGED" in printed.getvalue()) == bool(printed.getvalue()) == is_first
    wrongs = [
        (solve, {"x0": b}),
        (solve, {"M": "jacobi"}),
        (solve, {"rtol": 1e-3}),
        (solve, {"rtol": "tight"}),
    ]
    wrongs += [(solve, {"memory": 3}), (solve, {"method": "picard"}), (solve, {"safeguard": False})]
    wrongs += [
        (root, {"bounds": (0, 9)}),
        (root, {"jac": np.diag}),
        (root, {"atol": b}),
        (root, {"maxfev": 9}),
    ]
    wrongs += [(root, {"callback": 1}), (fixed_point, {"objective": np.sum}), (aaa, {"restart": 5})]
    for entry, wrong in wrongs:
        with pytest.raises(ValueError, match=f"differ in {next(iter(wrong))}"):
            entry(*calls[entry], comm=WORLD, **wrong if is_first else {})
    for call in (
        lambda: (root if is_first else fixed_point)(np.cos, b, comm=WORLD),
        lambda: solve(rows, b, comm=WORLD, **{"toll": 1} if is_first else {}),
        lambda: solve(rows, b, comm=WORLD, **{"tol": 1} if is_first else {}),
        lambda: inverse(rows, comm=WORLD, maxiter=9 + is_first),
        lambda: preconditioner(rows, "amg" if is_first else "lu", comm=WORLD),
        lambda: Accelerator(memory=3 + is_first, comm=WORLD).step(b, 2 * b),
    ):
        with pytest.raises(ValueError, match="differ in"):
            call()


def the_polynomial(side=60):
    """One rank has few rows and no entries off the diagonal, and must choose as the others do."""
    a = sp.block_diag((sp.eye_array(3), gallery.convection_diffusion(side, 5)), "csr")
    mine = np.split(np.arange(a.shape[0]), [3, 1500][: WORLD.size - 1])[WORLD.rank]
    for m in (None, "jacobi"):
        result = solve(a[mine], np.ones(len(mine)), M=m, rtol=1e-8, comm=(comm := CountingHalos(WORLD)))
        agree(result)
        assert result.success
        assert comm.reductions < result.njvp


def main():
    for side in (3, 8, 30) if WORLD.size == 2 else (3, 8):  # more ranks than cores are slow
        n = side**2
        uneven = [n * k**2 // WORLD.size**2 for k in range(WORLD.size + 1)]
        empty = [0, 0, *uneven[2:]]  # rank 0 has no unknowns
        for cuts in (uneven, empty) if side == 3 else (empty,) if side == 8 else (uneven,):
            mine = slice(cuts[WORLD.rank], cuts[WORLD.rank + 1])
            for check in (same_answers, own_rows, own_loop) + (events_on_one_rank, bounded_runs) * (
                side < 30
            ):
                check(mine, side)
    for options in ({"method": "aaa-greedy"}, {"B0": np.eye(2)}, {"M": np.ones((2, 4))}):
        with pytest.raises(ValueError, match="comm"):
            solve(np.eye(2), np.ones(2), comm=WORLD, **options)
    misfits()
    unlike_options()
    the_polynomial()
    group = WORLD.Split(min(WORLD.rank, 1))
    for comm, word in (
        (MPI.COMM_NULL, "COMM_NULL"),
        (group.Create_intercomm(0, WORLD, int(not WORLD.rank)), "Merge"),
    ):
        with pytest.raises(ValueError, match=word):
            root(np.cos, 1.0, comm=comm)
    assert solve(2.0, np.ones(2), B0=np.array(2.0), comm=WORLD).nit == 1
    sys.stdout.write("rank passed\n")


if __name__ == "__main__":
    main()
