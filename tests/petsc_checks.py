"""Run under mpiexec by test_petsc.py, with the name of a function here as the argument."""

import gc
import json
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from numpy.linalg import norm
from numpy.testing import assert_allclose

from aaa_array import aaa, fixed_point, gallery, inverse, preconditioner, root, solve
from aaa_array._preconditioners import petsc, petsc_fit

WORLD = MPI.COMM_WORLD


def slices(n):
    """Uneven ones, which split the nodes of a solid; and ones that leave the first rank empty."""
    cuts = [0, *(n * k**2 // WORLD.size**2 + 1 for k in range(1, WORLD.size)), n]
    for each in (cuts, [0, 0, *cuts[2:]])[: min(WORLD.size, 2)]:
        yield slice(each[WORLD.rank], each[WORLD.rank + 1])


def even(n, comm=WORLD):
    return np.array_split(np.arange(n), comm.size)[comm.rank]


def whole(part):
    return np.concatenate(WORLD.allgather(part))


def solved(a, mine, m, words, most, **options):
    b = a @ np.random.default_rng(0).standard_normal(a.shape[0])
    result = solve(a[mine], b[mine], M=m, rtol=1e-8, comm=WORLD, **options)
    assert norm(a @ whole(result.x) - b) <= 1e-8 * norm(b), result
    assert words in result.message, result
    assert result.nit <= most, result
    return result


def darcy(side):
    stokes, velocities = gallery.stokes(side), 2 * side * (side - 1)
    return sp.block_array(
        [
            [sp.eye_array(velocities), stokes[:velocities, velocities:]],
            [stokes[velocities:, :velocities], None],
        ]
    ).tocsr()


def one_way(n=400):
    """Some diagonal entries are negative, as a constraint's may be, but no other row has their columns."""
    a = sp.lil_array(sp.eye_array(n) + sp.eye_array(n, k=-2) / 2)
    a[1::2] = 0
    a[np.arange(1, n, 2), np.arange(1, n, 2)] = np.where(np.arange(n // 2) % 9, 1, -1)
    a[np.arange(1, n, 2), np.arange(0, n, 2)] = 3
    return a.tocsr()


def named():
    solid, poisson = gallery.elasticity((24, 12)).tocsr(), gallery.poisson(30)
    by_field = np.arange(solid.shape[0]).reshape(-1, 2).T.ravel()
    neumann = (poisson - sp.diags_array(poisson.sum(axis=1))).tocsr()
    for a, m, words, most in (
        (poisson, "amg", "BoomerAMG", 14),
        (neumann, "amg", "BoomerAMG", 16),
        (gallery.convection_diffusion(30), "amg", "BoomerAMG", 16),
        (solid, "amg", "BoomerAMG", 32),
        (solid[by_field][:, by_field], "amg", "BoomerAMG", 32),
        (poisson, "schur", "BoomerAMG", 14),
        (gallery.stokes(16), "schur", "field split", 60),
        (gallery.stokes(24, speed=30), "schur", "field split", 45),
        (darcy(16), "schur", "field split", 25),
        (gallery.helmholtz(30), "lu", "MUMPS", 2),
        (gallery.stokes(16), "lu", "MUMPS", 2),
        (neumann, "lu", "MUMPS", 2),
        (one_way(), "schur", "PETSc's M failed", 10**4),
        (gallery.stokes(8), "amg", "PETSc's M failed", 10**4),
    ):
        for mine in slices(a.shape[0]):
            assert solved(a.tocsr(), mine, m, words, most).preconditioner == m
    mine = next(slices(900))
    single = solve(poisson[mine], np.ones(900, "f")[mine], M="amg", comm=WORLD)
    assert (single.success, single.x.dtype, "BoomerAMG" in single.message) == (True, "f", True)
    broken = poisson.copy()
    broken.data[-1] = np.nan
    for m in ("amg", "lu"):
        assert not solve(broken[mine], np.ones(900)[mine], M=m, comm=WORLD).success
    with pytest.raises(ValueError, match="cannot be built"):
        preconditioner(broken[mine], "amg", comm=WORLD)


def failure_on_one_rank():
    """BoomerAMG's coarse matrix is 0."""
    a, mine = sp.csr_array([[1.0, -1], [-1, 1]]), even(2)
    solved(a, mine, "amg", "", 5)
    solved(gallery.poisson(20), even(400), "amg", "BoomerAMG", 14)


def automatic():
    for a, name in (
        (gallery.poisson(150), "amg"),
        (gallery.stokes(60), "schur"),
        (gallery.helmholtz(80, 5000), "lu"),
    ):
        assert solved(a.tocsr(), next(slices(a.shape[0])), "auto", "PETSc's", 400).preconditioner == name


def built_once():
    a, modes = gallery.elasticity((60, 6)).tocsr(), gallery.rigid_motions((60, 6))
    for mine in slices(a.shape[0]):
        solved(a, mine, preconditioner(a[mine], "amg", near_nullspace=modes[mine], comm=WORLD), "", 30)
    flow, (u, v) = gallery.convection_diffusion(20), np.random.default_rng(0).standard_normal((2, 400))
    mine = next(slices(400))
    for a, name in ((flow, "lu"), (gallery.poisson(20), "amg")):
        m = preconditioner(a[mine], name, comm=WORLD)
        assert whole(m @ v[mine]) @ u == pytest.approx(whole(m.H @ u[mine]) @ v)
    assert_allclose(
        flow.T @ whole(inverse(flow[mine], M="amg", comm=WORLD, maxiter=20).H @ u[mine]), u, atol=1e-6
    )
    result = fixed_point(
        lambda x: (whole(x) - flow @ whole(x) + 1)[mine],
        0 * u[mine],
        jac=lambda x: (sp.eye_array(400) - flow).tocsr()[mine],
        M="lu",
        comm=WORLD,
    )
    assert (result.success, result.njvp < 5, "MUMPS" in result.message) == (True, True, True)


def misfits():
    a, mine = gallery.poisson(20), next(slices(400))
    solved(a * (1 + 0.3j), mine, "amg", "built for this scalar type", 100)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(petsc, "has", lambda package: package == "superlu_dist")
        solved(a, mine, "amg", "GAMG", 25)
        solved(
            gallery.stokes(10).tocsr(), next(slices(gallery.stokes(10).shape[0])), "schur", "with GAMG", 70
        )
        solved(a, mine, "lu", "SuperLU_DIST", 2)
        solved(sp.csr_array([[1.0, 0], [0, 0]]), even(2), "lu", "", 5)
        patch.setattr(petsc, "has", lambda package: False)
        solved(a, mine, "lu", "a PETSc that has MUMPS", 100)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(petsc, "host_memory", lambda: 2e6 * WORLD.size)  # MUMPS gets 1 MB
        large = gallery.poisson(150)[even(150**2)]
        assert np.isfinite(preconditioner(large, "lu", comm=WORLD) @ np.ones(large.shape[0])).all()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys.modules["petsc4py.PETSc"], "IntType", np.int8)
        solved(a, mine, "amg", "64-bit indices", 100)
    with pytest.MonkeyPatch.context() as patch:
        if WORLD.rank == 1:
            patch.setattr(petsc_fit, "_installation", lambda: (petsc_fit._ABSENT, None))
        solved(a, mine, "amg", "petsc4py installed", 100)


def as_mat(a, mine, block_size=1):
    from petsc4py import PETSc

    rows, sizes = a[mine], (a[mine].shape[0], a.shape[0])
    return PETSc.Mat().createAIJ((sizes, sizes), block_size, csr=(rows.indptr, rows.indices, rows.data))


def objects():
    from petsc4py import PETSc

    class Shell:
        def mult(self, _, v, image):
            mat.mult(v, image)

    a, problem = gallery.convection_diffusion(20), gallery.bratu(20, 3.0)
    exact, answer = sp.linalg.spsolve(a.tocsc(), np.ones(400)), root(problem.fun, problem.x0).x
    for mine in slices(400):
        mat, pc = as_mat(a, mine), PETSc.PC().create()
        b, x0 = mat.createVecs()
        b.set(1), x0.set(2), pc.setOperators(mat), pc.setType("bjacobi")
        shell = PETSc.Mat().createPython(mat.getSizes(), Shell())
        shell.setUp()
        others = [mat.convert(kind, PETSc.Mat()) for kind in ("baij", "dense")]
        for comm in (None, WORLD):
            for given in (mat, shell, *others):
                result = solve(given, b, x0, M=pc, rtol=1e-10, comm=comm)
                assert result.nit < 45
                assert_allclose(result.x, exact[mine], rtol=1e-7)
            assert_allclose(aaa(mat, b.array, rtol=1e-10, M="amg", comm=comm)[0], exact[mine], rtol=1e-7)
        assert (x0.array == 2).all()
        assert_allclose(solve(mat, 1j * b.array, M=pc).x, 1j * exact[mine], rtol=1e-5)
        assert_allclose(a.T @ whole(inverse(mat, M=pc).H @ b.array), 1, rtol=1e-5)
        assert solve(mat, b, M=preconditioner(mat, "amg")).nit < 15

        def fun(x, mine=mine, b=b):
            b.array[:] = problem.fun(whole(x))[mine]
            return b

        def jac(x, mine=mine):
            return as_mat(problem.jac(whole(x)).tocsr(), mine)

        x0.set(0)
        assert_allclose(root(fun, x0, jac=jac, M="amg").x, answer[mine], rtol=1e-6)
        assert_allclose(root(lambda x: (fun(x), jac(x)), x0, jac=True).x, answer[mine], rtol=1e-6)

    solid, modes = gallery.elasticity((60, 6)).tocsr(), np.linalg.qr(gallery.rigid_motions((60, 6)))[0]
    mine = (2 * even(solid.shape[0] // 2)[:, None] + [0, 1]).ravel()
    mat = as_mat(solid, mine, 2)
    vectors = [PETSc.Vec().createWithArray(mode[mine]) for mode in modes.T]
    mat.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors))
    result = solve(mat, np.ones(len(mine)), M="amg", rtol=1e-6)
    assert WORLD.size == 1 or (result.nit < 30 and "GAMG" in result.message), result


def resident():
    with open("/proc/self/statm") as pages:
        return int(pages.read().split()[1])


def freeing():
    """The ranks let go of their results at different times."""
    a, mine, held, sizes = gallery.poisson(120), even(120**2), [], []
    gc.disable()
    for step in range(24):
        held.append(solve(a[mine], np.ones(len(mine)), M="amg", maxiter=1, comm=WORLD))
        del held[: -1 - (step + WORLD.rank) % 2]
        sizes.append(resident())
    gc.enable()
    assert sizes[-1] - sizes[7] < 1500, sizes


def everything():
    for check in (named, failure_on_one_rank, automatic, built_once, misfits, freeing) * (WORLD.size > 1) + (
        objects,
    ):
        check()


def another_mpi():
    solved(gallery.poisson(20), even(400), "amg", "built for the MPI that mpi4py uses", 100)
    assert "petsc4py.PETSc" not in sys.modules


def late_start():
    a = gallery.poisson(20)
    solved(a, even(400), "ilu", "", 100)
    solved((a + 40 * sp.eye_array(400)).tocsr(), even(400), "auto", "", 20)
    assert "petsc4py" not in sys.modules
    pair = WORLD.Split(WORLD.rank // 2)
    for words in ("on every rank of COMM_WORLD first", "BoomerAMG"):
        if pair.size == 2:
            mine = even(400, pair)
            assert words in solve(a[mine], np.ones(len(mine)), M="amg", comm=pair).message
        from petsc4py import PETSc

        assert (PETSc.Sys.isInitialized(), PETSc.COMM_WORLD.size) == (True, 3)


def study():
    import applications

    suite, counts = applications.suite(0.15), {}
    for name in ("poisson3d", "layers3d", "elasticity3d", "stokes2d"):
        a = suite[name]()
        counts[name] = solved(a, even(a.shape[0]), "auto", "", 10**4).njvp
    if WORLD.rank == 0:
        print(json.dumps(counts), flush=True)
    WORLD.Barrier()


def bratu():
    problem, mine = gallery.bratu(150), even(150**2)
    fun, jac = (lambda x, f=f: f(whole(x))[mine] for f in (problem.fun, problem.jac))
    result = root(fun, problem.x0[mine], jac=jac, M="auto", comm=WORLD if WORLD.size > 1 else None)
    assert result.success
    if WORLD.rank == 0:
        print(result.nfev, result.njev, result.njvp, result.message, flush=True)
    WORLD.Barrier()


if __name__ == "__main__":
    globals()[sys.argv[1]]()
    sys.stdout.write("rank passed\n")
