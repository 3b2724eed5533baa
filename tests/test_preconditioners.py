"""M by name: what all have in common, the factorisations, and `preconditioner`."""

import math
import pickle
from functools import partial

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.linalg import norm
from numpy.testing import assert_array_equal

from aaa_array import gallery, kernel_info, preconditioner, root, solve
from aaa_array._preconditioners import candidates, factorised, fill
from aaa_array._preconditioners.entries import Entries
from aaa_array._vectors import machine
from aaa_array._vectors.libraries import new_space
from aaa_array._vectors.matrices import matrix_map
from aaa_array._vectors.space import Space

from .backends import load, need, random_array, shared
from .matrices import cube, diffusion, flow_blocks, line, products, quadratic, saddle, shuffled

pytestmark = pytest.mark.usefixtures("can_coarsen")
NAMES = ["auto", "jacobi", "amg", "schur", "ilu", "lu"] + ["ilu0"] * (kernel_info()["path"] == "compiled")


@pytest.mark.parametrize("m", ["auto", "ilu"])
def test_every_real_matrix_is_solved(m):
    paths = sorted(shared("data/matrices").iterdir())
    assert paths
    for path in paths:
        a = scipy.io.mmread(path, spmatrix=False)
        b = a @ np.random.default_rng(0).standard_normal(a.shape[0])
        result = solve(a, b, M=m, rtol=1e-8)
        assert result.success, path.name
        assert norm(a @ result.x - b) <= 1.001e-8 * norm(b)


def test_ilu_is_blind_to_scaling_and_zero_diagonals():
    rng = np.random.default_rng(0)
    scales = sp.diags_array(10 ** rng.uniform(-6, 6, 400))
    assert (
        solve(
            scales @ gallery.convection_diffusion(20)[rng.permutation(400)], scales @ np.ones(400), M="ilu"
        ).nit
        < 20
    )


@pytest.mark.parametrize("name", ["jacobi", "ilu", "lu", "amg"])
def test_named_preconditioners_in_root_are_rebuilt_only_when_stale(name, built):
    mild = gallery.bratu(20, 3.0)
    assert root(mild.fun, mild.x0, jac=mild.jac, M=name).success
    assert len(built) == 1 or name == "jacobi"
    built.clear()
    strong = gallery.burgers(20, 40)
    result = root(strong.fun, strong.x0, jac=strong.jac, M=name)
    assert result.success
    assert len(built) < result.njev
    assert len(built) > 1 or name != "lu"


@pytest.mark.parametrize("name", NAMES)
def test_named_preconditioners_never_raise_on_unsuitable_matrices(name):
    n = 1000
    neumann = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    neumann[0, 0] = neumann[-1, -1] = 1
    hollow = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(n, n))
    for a in (neumann, hollow, sp.eye_array(n), sp.csr_array((n, n)), sp.eye_array(n) * np.nan):
        b = np.cos(np.pi * (np.arange(n) + 0.5) / n)
        result = solve(a, b, M=name, maxiter=50)
        assert not result.success or norm(a @ result.x - b) < 1e-6


# Factorisations


def test_ilu_is_not_spoilt_by_a_cap_on_its_fill():
    assert solve(gallery.poisson(150), np.ones(22_500), M="ilu", rtol=1e-8).nit <= 8


def test_ilu_that_does_not_help_gives_way_to_lu(built, monkeypatch):
    monkeypatch.setattr(
        sp.linalg, "spilu", partial(lambda spilu, a, **_: spilu(a, drop_tol=1.0), sp.linalg.spilu)
    )
    assert solve(gallery.poisson(100), np.ones(10_000), M="ilu").nit < 20
    assert built == ["ilu", "lu"]


def test_jumps_do_not_drive_the_pivots_off_the_diagonal(monkeypatch):
    fills, splu = [], sp.linalg.splu

    def noted(*args, **options):
        factors = splu(*args, **options)
        fills.append(factors.nnz)
        return factors

    monkeypatch.setattr(sp.linalg, "splu", noted)
    for decades in (0, 3):
        assert solve(diffusion(50, decades), np.ones(2500), M="lu", rtol=1e-8).nit <= 2
    assert fills[1] <= 1.1 * fills[0] < 0.8 * splu(diffusion(50).tocsc()).nnz


@pytest.mark.parametrize(
    "a", [line(5000), gallery.poisson(70), cube(14), gallery.poisson(40) @ gallery.poisson(40)]
)
def test_the_fill_of_a_mesh_is_not_underrated(a):
    a = shuffled(a)
    factors = sp.linalg.splu(a.tocsc(), "MMD_AT_PLUS_A", 0.0, 4, 4, {"SymmetricMode": True})
    assert factors.nnz <= fill.estimate(a, False)[0] <= 4 * factors.nnz


def test_a_sample_corrects_the_fill_of_quadratic_elements():
    generous, likely, _ = fill.estimate(quadratic(70), False)
    assert preconditioner(quadratic(70), "lu")._map.stored < likely < 0.6 * generous


@pytest.mark.parametrize(("memory", "capped"), [(3e7, True), (1e6, False)])
@pytest.mark.parametrize("m", ["auto", "ilu"])
def test_no_factorisation_is_begun_that_may_not_fit(monkeypatch, memory, capped, m):
    a, caps, spilu = cube(16) - 1.5 * sp.eye_array(4096), [], sp.linalg.spilu

    def noted(matrix, **options):
        caps.append(options["fill_factor"])
        return spilu(matrix, **options)

    monkeypatch.setattr(candidates, "host_memory", lambda: memory)
    monkeypatch.setattr(sp.linalg, "spilu", noted)
    monkeypatch.setattr(sp.linalg, "splu", None)
    result = solve(a, np.ones(4096), M=m, rtol=1e-8, maxiter=600)
    assert result.preconditioner != "lu"
    assert all(12 * cap * a.nnz < memory / 2 for cap in caps)
    assert bool(caps) == capped or m == "auto"


@pytest.mark.parametrize("copies", [3, 100])
def test_a_dense_matrix_is_inverted_only_if_there_is_room(monkeypatch, built, copies):
    a = np.random.default_rng(0).standard_normal((300, 300))
    monkeypatch.setattr(Space, "capacity", lambda space: copies * a.nbytes)
    solve(a, np.ones(300), M="auto", memory=20, maxiter=400)
    assert ("lu" in built) == (copies == 100)


def test_a_limit_on_the_process_counts_as_its_memory(monkeypatch):
    assert 1e8 < machine.host_memory() < math.inf
    monkeypatch.setattr(need("resource"), "getrlimit", lambda kind: (10**8, 10**8))
    assert machine.host_memory() == 1e8


def test_a_dense_row_is_not_ordered_by_minimum_degree():
    def must_pivot(a):
        return factorised.must_pivot(Entries(matrix_map(new_space(np.zeros(0), a.dtype, 400), a.tocsr())))

    a = gallery.poisson(20).tolil()
    assert not must_pivot(a)
    a[0, 1:] = 0.01
    assert must_pivot(a)


def test_auto_factorises_a_saddle_point_on_its_diagonal_and_lu_exactly():
    a = gallery.stokes(30)
    quick, exact = preconditioner(a), preconditioner(a, "lu")
    assert quick._map.stored < 0.8 * exact._map.stored
    assert (products(a, quick) <= 6, products(a, exact)) == (True, 1)


def test_a_saddle_point_that_its_diagonal_does_not_serve_gets_pivots():
    f, g = flow_blocks(6)
    a = saddle(f - sp.diags_array(f.diagonal() - 1e-14), g)
    assert norm(a @ (preconditioner(a, "ilu") @ np.ones(95)) - 1) < 1


# preconditioner()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "a",
    [
        gallery.convection_diffusion(30, 400),
        cube(9) * (1 + 1j) + 0.1j * sp.eye_array(729),
        -diffusion(30, 2),
        sp.diags_array([np.ones(899), 2 + np.arange(900.0) % 3], offsets=[1, 0]),  # it cannot be coarsened
        shuffled(gallery.stokes(14, 2, 10.0)) * (2 - 1j),
    ],
    ids=["convection", "complex", "negative", "one level", "Oseen"],
)
def test_each_is_linear_has_an_exact_adjoint_and_is_stored(a, name, monkeypatch):
    a = sp.csr_array(a, copy=True)
    m, (u, v) = preconditioner(a, name), random_array(np.random.default_rng(0), (2, a.shape[0]), a.dtype.name)
    image, adjoint = m @ v, m.H @ u
    rtol = 1e-6 if name in ("auto", "ilu") else 1e-11  # the shifted factors of a saddle point grow
    assert abs(np.vdot(u, image) - np.vdot(adjoint, v)) < rtol * norm(u) * norm(image)
    assert norm(m @ (u + 3 * v) - m @ u - 3 * image) < rtol * norm(image)
    a.data[:] = np.nan
    assert_array_equal(m @ v, image)
    for switch in "01":  # it opens where there are no kernels, too
        monkeypatch.setenv("AAA_ARRAY_PORTABLE", switch)
        opened = pickle.loads(pickle.dumps(m))
        assert norm(opened @ v - image) < rtol * norm(image)
        assert norm(opened.H @ u - adjoint) < rtol * norm(adjoint)


@pytest.mark.parametrize("name", sorted(set(NAMES) - {"auto"}))
def test_given_back_it_is_used_as_its_name_would_be(name, monkeypatch):
    a, b = (
        gallery.stokes(12) if name == "schur" else diffusion(30, 1),
        np.ones(407 if name == "schur" else 900),
    )
    m = preconditioner(a, name)
    monkeypatch.setattr(type(m), "_matvec", None)
    assert_array_equal(solve(a, b, M=m).history, solve(a, b, M=name).history)


@pytest.mark.parametrize("library", ["numpy", "cupy"])
def test_it_serves_the_solvers_of_scipy_and_cupyx(library):
    backend = load(library)
    solvers = sp.linalg if library == "numpy" else need("cupyx.scipy.sparse.linalg")
    for host, solver, most in ((gallery.elasticity((30, 10)), "cg", 30), (gallery.stokes(16), "gmres", 60)):
        a, b = backend.sparse(host), backend.array(np.ones(host.shape[0]))
        m = preconditioner(a, "schur")
        assert isinstance(m, solvers.LinearOperator)
        x, info = getattr(solvers, solver)(a, b, M=m, maxiter=most)
        assert info == 0
        assert norm(host @ backend.host(x) - 1) < 1e-4 * np.sqrt(host.shape[0])


def test_auto_builds_what_a_solve_would_end_with():
    a = cube(20)
    assert products(a, preconditioner(a)) < 0.5 * products(a, None)
    m = preconditioner(gallery.poisson(9), like=np.zeros(81, "F"))
    assert (m.dtype, (m @ np.ones(81, "F")).dtype) == ("F", "F")


@pytest.mark.parametrize(
    ("error", "words", "options"),
    [
        (TypeError, "name", {"M": np.eye(16)}),
        (ValueError, "one of", {"M": "ic"}),
        (TypeError, "entries", {"A": np.negative, "like": np.ones(16)}),
        (ValueError, "shape", {"A": np.ones((3, 4))}),
        (ValueError, "cannot be built", {"A": gallery.poisson(4) * np.nan}),
        (ValueError, r"shape \(16, k\)", {"near_nullspace": np.ones((1, 16))}),
        (ValueError, "finite", {"near_nullspace": np.full(16, np.inf)}),
        (ValueError, "does not divide", {"block_size": 3}),
        (ValueError, "at least 1", {"block_size": 0}),
    ],
)
def test_wrong_arguments(error, words, options):
    with pytest.raises(error, match=words):
        preconditioner(**{"A": gallery.poisson(4), "M": "amg"} | options)
