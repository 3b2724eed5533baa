"""M by name: what each builds, and how "auto" chooses and moves on."""

import math
import sys
from functools import partial

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.linalg import norm
from numpy.testing import assert_allclose

from aaa_array import Status, aaa, fixed_point, gallery, inverse, root, solve
from aaa_array._preconditioners import ladder, survey
from aaa_array._preconditioners.factorised import keeps_to_diagonal
from aaa_array._preconditioners.multigrid import multigrid
from aaa_array._preconditioners.preconditioner import Preconditioner
from aaa_array._vectors import machine
from aaa_array._vectors.libraries import new_space
from aaa_array._vectors.maps import Scaling
from aaa_array._vectors.matrices import matrix_map

from . import standin
from .backends import METHODS, load, need, random_array, shared

NAMES = ["auto", "jacobi", "ilu", "lu", "amg"]


@pytest.fixture
def built(monkeypatch):
    """The names of the preconditioners that are built, in turn."""
    need("pyamg")
    names, refresh = [], Preconditioner.refresh

    def noted(self, jacobian):
        has_changed = refresh(self, jacobian)
        names.extend([self.rung.name] if has_changed else [])
        return has_changed

    monkeypatch.setattr(Preconditioner, "refresh", noted)
    return names


def line(n):
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def cube(side):
    return sp.csr_array(sp.kronsum(gallery.poisson(side), line(side)))


def diffusion(side, decades=0.0, is_neumann=False):
    """With a random coefficient on each edge."""
    slope = sp.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(side + 1, side), format="csr")
    slope, eye = slope[1:-1] if is_neumann else slope, sp.eye_array(side)
    edges = sp.vstack((sp.kron(slope, eye), sp.kron(eye, slope)))
    weights = 10 ** np.random.default_rng(0).uniform(-decades, decades, edges.shape[0])
    return sp.csr_array(edges.T @ sp.diags_array(weights) @ edges)


def cycle_of(a):
    return multigrid(matrix_map(new_space(a.data, a.dtype, a.shape[0]), a))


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


def test_amg_needs_few_updates():
    need("pyamg")
    assert solve(gallery.poisson(200), np.ones(40_000), M="amg", rtol=1e-8, maxiter=12).success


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
    order = np.random.default_rng(0).permutation(a.shape[0])
    a = sp.csr_array(a[order][:, order])
    factors = sp.linalg.splu(a.tocsc(), "MMD_AT_PLUS_A", 0.0, 4, 4, {"SymmetricMode": True})
    assert factors.nnz <= survey.survey(a).fill <= 4 * factors.nnz


@pytest.mark.parametrize(("memory", "capped"), [(3e7, True), (1e6, False)])
@pytest.mark.parametrize("m", ["auto", "ilu"])
def test_no_factorisation_is_begun_that_may_not_fit(monkeypatch, memory, capped, m):
    a, caps, spilu = cube(16) - 1.5 * sp.eye_array(4096), [], sp.linalg.spilu

    def noted(matrix, **options):
        caps.append(options["fill_factor"])
        return spilu(matrix, **options)

    monkeypatch.setattr(ladder, "host_memory", lambda: memory)
    monkeypatch.setattr(ladder, "_LEAST_PATIENCE", 1)
    monkeypatch.setattr(sp.linalg, "spilu", noted)
    monkeypatch.setattr(sp.linalg, "splu", None)
    result = solve(a, np.ones(4096), M=m, rtol=1e-8, maxiter=600)
    assert result.preconditioner != "lu"
    assert all(12 * cap * a.nnz < memory / 2 for cap in caps)
    assert bool(caps) == capped or m == "auto"


def test_a_limit_on_the_process_counts_as_its_memory(monkeypatch):
    assert 1e8 < machine.host_memory() < math.inf
    monkeypatch.setattr(need("resource"), "getrlimit", lambda kind: (10**8, 10**8))
    assert machine.host_memory() == 1e8


# Multigrid


def test_amg_on_every_library(backend, dtype):
    need("pyamg")
    host, values = gallery.poisson(24).astype(dtype), random_array(np.random.default_rng(0), 576, dtype)
    rtol = 1e-4 if dtype in ("float32", "complex64") else 1e-8
    result = solve(backend.sparse(host), backend.array(values), M="amg", rtol=rtol)
    assert (result.success, result.preconditioner) == (True, "amg")
    assert result.nit <= 12
    assert norm(host @ backend.host(result.x) - values) <= 1.01 * rtol * norm(values)


def test_amg_keeps_long_vectors_on_the_device():
    need("pyamg")
    backend, n = load("cupy"), 40_000
    a = backend.sparse(gallery.poisson(200))
    operator, b = inverse(a, M="amg", rtol=1e-8), backend.array(np.ones(n))
    operator.H @ (operator @ b)
    assert solve(a, b, M="amg", rtol=1e-8).nit <= 10
    with standin.counting() as traffic:
        x, y = operator @ (2 * b), operator.H @ b
    assert_allclose(x.get(), 2 * y.get(), rtol=1e-5)
    assert max(traffic["longest of uploads"], traffic["longest of waits"]) < n / 10


@pytest.mark.parametrize(
    "a",
    [
        gallery.convection_diffusion(30, 40),
        gallery.convection_diffusion(30) * (1 + 1j) + 0.1j * sp.eye_array(900),
        -diffusion(30, 2),
        sp.diags_array([np.ones(899), np.arange(900.0) % 3], offsets=[1, 0]),  # too loose to be coarsened
    ],
)
def test_the_cycle_has_an_exact_adjoint(a):
    need("pyamg")
    a = sp.csr_array(a)
    cycle, (u, v) = cycle_of(a), random_array(np.random.default_rng(0), (2, 900), a.dtype.name)
    assert_allclose(np.vdot(u, cycle.apply(v)), np.vdot(cycle.adjoint(u), v), rtol=1e-10)


@pytest.mark.parametrize("is_neumann", [False, True])
def test_the_cycle_of_a_positive_matrix_is_positive_definite(is_neumann):
    need("pyamg")
    dense = cycle_of(diffusion(12, 1, is_neumann)).to_dense()
    assert_allclose(dense, dense.T, atol=1e-12)
    assert 0 < np.linalg.eigvalsh(dense)[0] < np.linalg.eigvalsh(dense)[-1] < 1e3


@pytest.mark.parametrize(
    ("a", "most"),
    [
        (diffusion(80, 3), 25),
        (-diffusion(80), 10),
        (gallery.convection_diffusion(80, 60), 14),
        (cube(18), 10),
        (diffusion(80, is_neumann=True), 10),
        (diffusion(3, is_neumann=True), 3),
        (diffusion(80, is_neumann=True).astype("f"), 10),
    ],
    ids=["jumps", "negative", "convection", "3-D", "Neumann", "one level", "single"],
)
def test_amg_on_other_kinds_of_diffusion(a, most):
    need("pyamg")
    x = np.cos(np.linspace(0, 7, a.shape[0])).astype(a.dtype)
    result = solve(a, a @ x, M="amg", rtol=1e-3 if a.dtype == "f" else 1e-8)
    assert result.success
    assert result.nit <= most
    assert norm(result.x) < 3 * norm(x)


def test_strong_convection_does_not_fill_the_coarse_levels():
    need("pyamg")
    drift = sp.diags_array([-1.99, 2.0, -0.01], offsets=[-1, 0, 1], shape=(24, 24))
    a = sp.csr_array(sp.kronsum(sp.kronsum(drift, drift), drift))
    assert sum(level.matrix.stored for level in cycle_of(a).levels[:-1]) < 4 * a.nnz


# The choice


def network(n):
    edges = sp.random_array((n, n), density=4 / n, rng=0)
    return sp.csr_array(sp.diags_array((edges + edges.T).sum(axis=1) + 0.01) - edges - edges.T)


@pytest.mark.parametrize(
    ("make", "tried"),
    [
        (lambda: gallery.poisson(200), ["amg"]),
        (lambda: line(20_000), ["lu"]),
        (lambda: sp.eye_array(10_000) + gallery.poisson(100) / 4, [None]),
        (lambda: network(5000), ["jacobi"]),
        (lambda: cube(20), [None]),
        (lambda: gallery.convection_diffusion(150, 3000), ["lu"]),
        (lambda: gallery.helmholtz(200, 20_000), ["amg", "lu"]),
        (lambda: np.random.default_rng(0).standard_normal((100, 100)), ["lu"]),
        (lambda: np.random.default_rng(0).standard_normal((900, 900)), ["jacobi", "lu"]),
    ],
    ids=["mesh", "band", "time step", "network", "3-D", "convection", "waves", "dense", "large and dense"],
)
def test_auto_tries_the_cheapest_that_may_work_and_moves_on(built, make, tried):
    a = make()
    result = solve(a, np.ones(a.shape[0]), M="auto", rtol=1e-7)
    assert (result.success, built, result.preconditioner) == (True, tried, tried[-1])
    assert (tried[-1] or "no preconditioner") in result.message
    assert result.nit < 200


def test_a_dominant_diagonal_needs_no_survey(monkeypatch):
    monkeypatch.setattr(ladder, "survey", None)
    a = sp.diags_array(np.geomspace(1, 1e4, 900)) @ (sp.eye_array(900) + gallery.poisson(30) / 4)
    assert solve(a, np.ones(900), M="auto").preconditioner == "jacobi"


def test_a_network_is_not_coarsened():
    a = network(3000)
    rungs = ladder.rungs("auto", block := matrix_map(new_space(a.data, a.dtype, 3000), a), block.space, 1)
    assert "amg" not in [rung.name for rung in rungs]


def test_a_tolerance_below_the_precision_is_no_reason_to_move_on(built):
    result = solve(gallery.poisson(200), np.ones(40_000), M="auto", rtol=1e-16)
    assert ("precision" in result.message, built) == (True, ["amg"])


def test_hidden_equations_are_weighed_before_it_moves_on(built):
    weights = np.where(np.arange(8000) % 400 == 0, 1e9, 1.0)
    a = cube(20) + sp.diags_array(weights - 1)
    assert solve(a, weights - 1, M="auto").success
    assert built == ["jacobi"]


def test_a_useless_choice_costs_a_nonlinear_run_no_turn(built, monkeypatch):
    useless = ladder._AMG._replace(build=lambda jacobian: Scaling(jacobian.space, 0.0))
    monkeypatch.setattr(ladder, "_AMG", useless)
    problem = gallery.bratu(250, 1.0)
    result = root(problem.fun, problem.x0, jac=problem.jac, M="auto", rtol=1e-6)
    assert (result.success, built) == (True, ["amg", "lu"])
    assert result.nfev <= result.nit + 2


def test_a_dense_row_is_not_ordered_by_minimum_degree():
    a = gallery.poisson(20).tolil()
    assert keeps_to_diagonal(a.tocsr())
    a[0, 1:] = 0.01
    assert not keeps_to_diagonal(a.tocsr())


def test_auto_works_without_pyamg_and_says_when_it_would_help(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyamg", None)
    mesh, band = (
        solve(a, np.ones(40_000), M="auto", rtol=1e-6) for a in (gallery.poisson(200), line(40_000))
    )
    assert (mesh.success, band.success) == (True, True)
    assert "pip install pyamg" in mesh.message
    assert "pyamg" not in band.message


def test_auto_in_every_entry_point(backend):
    host, b = gallery.convection_diffusion(8) + sp.diags_array(np.arange(64.0)), backend.array(np.ones(64))
    a = backend.sparse(host)
    answers = [
        solve(a, b, M="auto", memory=12).x,
        aaa(a, b, M="auto", rtol=1e-8, memory=12)[0],
        inverse(a, M="auto", memory=12) @ b,
        root(lambda x: a @ x - b, 0 * b, jac=lambda x: a, M="auto", memory=12, rtol=1e-8).x,
        fixed_point(lambda x: x + b - a @ x, 0 * b, jac_sparsity=a, M="auto", memory=12, rtol=1e-8).x,
    ]
    for x in answers:
        assert_allclose(host @ backend.host(x), 1, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_auto_with_every_method(method):
    problem = gallery.bratu(12, 3.0)
    assert root(problem.fun, problem.x0, jac=problem.jac, M="auto", method=method).success
    assert solve(gallery.poisson(12), np.ones(144), M="auto", method=method).success


def test_auto_moves_on_in_a_nonlinear_run(built):
    a = gallery.helmholtz(250, 30_000)
    result = root(lambda x: a @ x + 1e-3 * x**3 - 1e-3, np.zeros(62_500), jac_sparsity=a, M="auto")
    assert (result.success, built[0], built[-1]) == (True, "amg", "lu")
    assert result.njvp < 60


def test_auto_with_no_entries_to_look_at_is_no_m():
    problem, a = gallery.bratu(10), gallery.poisson(10)
    for run in (
        lambda **m: root(problem.fun, problem.x0, **m),
        lambda **m: root(problem.fun, problem.x0, jac=lambda x: problem.jac(x).dot, **m),
        lambda **m: solve(a.dot, np.ones(100), **m),
    ):
        result = run(M="auto")
        assert (result.success, result.preconditioner) == (True, None)
        assert_allclose(result.x, run().x, atol=1e-6)


def test_slow_and_failed_runs_point_to_auto():
    problem, a, b = gallery.bratu(30), gallery.convection_diffusion(200), np.ones(40_000)
    failed = root(problem.fun, problem.x0, maxfev=20)
    assert failed.status is Status.OUT_OF_BUDGET
    assert 'M="auto" may do better, with jac_sparsity' in failed.message
    assert all('M="auto" may' in solve(a, b, maxiter=most).message for most in (3, None))
    for result in (solve(a, b, rtol=0.5), solve(a, b, M="auto", maxiter=1), solve(a, b, M=0.25, maxiter=1)):
        assert "may do better" not in result.message
