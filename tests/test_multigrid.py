"""M="amg": its hierarchies, and its two cycles."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

from aaa_array import gallery, inverse, preconditioner, solve
from aaa_array._preconditioners import coarsening, csr, hierarchy, systems
from aaa_array._vectors import compiled

from . import standin
from .backends import load, need, random_array
from .matrices import clamped, cube, diffusion, network, products, quadratic, shuffled, star

pytestmark = pytest.mark.usefixtures("can_coarsen")


def test_amg_needs_few_updates():
    assert solve(gallery.poisson(200), np.ones(40_000), M="amg", rtol=1e-8, maxiter=12).success


def test_amg_on_every_library(backend, dtype):
    host, values = gallery.poisson(24).astype(dtype), random_array(np.random.default_rng(0), 576, dtype)
    rtol = 1e-4 if dtype in ("float32", "complex64") else 1e-8
    result = solve(backend.sparse(host), backend.array(values), M="amg", rtol=rtol)
    assert (result.success, result.preconditioner) == (True, "amg")
    assert result.nit <= 12
    assert norm(host @ backend.host(result.x) - values) <= 1.01 * rtol * norm(values)


def test_amg_keeps_long_vectors_on_the_device():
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
    "make", [lambda: diffusion(12, 1), lambda: diffusion(12, 1, True), lambda: gallery.elasticity((8, 3, 2))]
)
def test_the_cycle_of_a_positive_matrix_is_positive_definite(path, make):
    a = make()
    dense = preconditioner(a, "amg") @ np.eye(a.shape[0])
    assert_allclose(dense, dense.T, atol=1e-12 * np.abs(dense).max())
    assert 0 < np.linalg.eigvalsh(dense)[0] < np.linalg.eigvalsh(dense)[-1] < 1e4


def by_field(a, size):
    order = np.argsort(np.arange(a.shape[0]) % size, kind="stable")
    return sp.csr_array(a[order][:, order])


def drifting(side, peclet=0.99):
    line = sp.diags_array([-1 - peclet, 2.0, -1 + peclet], offsets=[-1, 0, 1], shape=(side, side))
    return sp.csr_array(sp.kronsum(sp.kronsum(line, line), line))


def islands(side):
    """Conductivities of 1 and 1e6, with harmonic means between them."""
    a = sp.coo_array(cube(side))
    k = np.where((np.indices((side,) * 3) % 6 < 4).all(axis=0), 1e6, 1.0).ravel()
    edges = sp.csr_array((2 * (a.row != a.col) / (1 / k[a.row] + 1 / k[a.col]), a.coords))
    return sp.csr_array(sp.diags_array(edges.sum(axis=1) + 1e-2) - edges)


def penalised(a):
    return sp.csr_array(a + sp.diags_array(1e30 * (np.arange(a.shape[0]) % 7 == 0)))


KINDS = {
    "jumps": (lambda: diffusion(80, 3), 25),
    "islands": (lambda: islands(18), 25),
    "negative": (lambda: -diffusion(80), 10),
    "convection": (lambda: gallery.convection_diffusion(80, 60), 14),
    "strong convection": (lambda: gallery.convection_diffusion(80, 200), 30),
    "convection in 3-D": (lambda: drifting(20), 25),
    "3-D": (lambda: cube(18), 13),
    "complex": (lambda: cube(18) * (1 + 2j), 13),
    "tiny units": (lambda: cube(18) * 1e-100, 13),
    "penalties": (lambda: penalised(cube(18)), 13),
    "quadratic": (lambda: quadratic(40), 20),
    "elasticity": (lambda: gallery.elasticity((60, 20)), 32),
    "elasticity by field": (lambda: by_field(gallery.elasticity((60, 20)), 2), 32),
    "elasticity in 3-D": (lambda: gallery.elasticity((16, 8, 8)), 28),
    "SI units and identity rows": (
        lambda: clamped(2e11 * gallery.elasticity((60, 20)), slice(1, None, 42)),
        32,
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_amg_on_each_kind(path, kind):
    make, most = KINDS[kind]
    assert products(make(), preconditioner(make(), "amg"), rtol=1e-7) <= most


@pytest.mark.parametrize(("peclet", "most"), [(1.5, 14), (3.0, 25)])
def test_gauss_seidel_copes_with_central_differences(kernels, peclet, most):
    assert products(drifting(20, peclet), preconditioner(drifting(20, peclet), "amg"), rtol=1e-7) <= most


@pytest.mark.parametrize(("side", "dtype", "most"), [(80, "d", 10), (3, "d", 3), (80, "f", 10)])
def test_amg_with_neumann_conditions(path, side, dtype, most):
    a = diffusion(side, is_neumann=True).astype(dtype)
    x = np.cos(np.linspace(0, 7, side**2)).astype(dtype)
    result = solve(a, a @ x, M="amg", rtol=1e-3 if dtype == "f" else 1e-8)
    assert result.success
    assert result.nit <= most
    assert norm(result.x) < 3 * norm(x)


def test_columns_left_beside_identity_rows_do_not_make_the_levels_nonsymmetric():
    levels = list(hierarchy.levels(csr.Square(clamped(cube(12), slice(144), True)), False, None, None))
    assert [level.square.is_hermitian for level in levels] == [False] + [True] * (len(levels) - 1)
    assert levels[0].up is levels[0].down


@pytest.mark.parametrize(
    ("a", "size"),
    [
        (gallery.elasticity((12, 8)), 2),
        (gallery.elasticity((6, 3, 5)), 3),
        (cube(6), 1),
        (quadratic(7)[1:, 1:], 1),
    ],
)
def test_the_block_size_is_found(a, size):
    each = np.arange(a.shape[0])
    assert_array_equal(systems.find_nodes(a), np.divmod(each, size))
    assert_array_equal(systems.find_nodes(by_field(a, size)), np.divmod(each, len(each) // size)[::-1])


@pytest.mark.parametrize("cells", [(120, 6), (40, 3, 3)])
def test_rigid_motions_serve_a_slender_beam_in_any_order(path, cells):
    a, modes = gallery.elasticity(cells), gallery.rigid_motions(cells)
    assert_allclose((a @ modes)[len(modes) // 2 :], 0, atol=1e-12)
    order, plain = (
        np.random.default_rng(0).permutation(len(modes)),
        products(a, preconditioner(a, "amg"), 1e-6),
    )
    for matrix, given in ((a, modes), (shuffled(a), modes[order]), (a, np.hstack((modes, modes[:, :1])))):
        assert products(matrix, preconditioner(matrix, "amg", near_nullspace=given), 1e-6) < 0.6 * plain


def test_a_near_null_vector_undoes_a_scaling():
    scales = np.random.default_rng(0).choice([-1, 1], 6400) * np.linspace(1, 2, 6400)
    a = sp.csr_array(sp.diags_array(scales) @ gallery.poisson(80) @ sp.diags_array(scales))
    assert products(a, preconditioner(a, "amg", near_nullspace=1 / scales)) <= 20


@pytest.mark.parametrize("is_classical", [False, True])
@pytest.mark.parametrize("make", [lambda: drifting(22), lambda: star(4000), lambda: network(4000)])
def test_no_hierarchy_fills_in(path, make, is_classical):
    a = make()
    with np.errstate(all="ignore"):
        sizes = [
            level.square.matrix.nnz for level in hierarchy.levels(csr.Square(a), is_classical, None, None)
        ]
    assert sum(sizes) < 8 * a.nnz


def test_aggregation_is_light_in_3d(path):
    with np.errstate(all="ignore"):
        sizes = [
            level.square.matrix.nnz for level in hierarchy.levels(csr.Square(cube(24)), False, None, None)
        ]
    assert sum(sizes) < 1.8 * sizes[0]


@pytest.mark.parametrize("field", ["float64", "complex128"])
def test_a_product_keeps_to_its_budget(path, field):
    rng = np.random.default_rng(0)
    a, b = (
        sp.random_array(shape, density=0.3, rng=rng, dtype=field).tocsr() for shape in ((30, 90), (90, 70))
    )
    work, entries = np.diff(b.indptr)[a.indices].sum(), (a @ b).nnz
    assert_allclose(csr.Budget(work, entries).product(a, b).toarray(), (a @ b).toarray())
    for budget in (csr.Budget(work - 1, entries), csr.Budget(work, entries - 1), csr.Budget(work, 10)):
        with pytest.raises(csr.OverBudget):
            budget.product(a, b)


@pytest.mark.parametrize(
    "make", [lambda: diffusion(20, 2), lambda: quadratic(9) * (1 + 1j), lambda: shuffled(cube(7))]
)
def test_both_paths_make_the_same_aggregates(monkeypatch, make):
    need("pyamg")
    if compiled.load() is None:
        pytest.skip("the kernels are not in use")
    a, found = make(), []
    components = (np.arange(a.shape[0], dtype=np.int32) // 50) % 3 - 1
    for switch in "01":
        monkeypatch.setenv("AAA_ARRAY_PORTABLE", switch)
        with np.errstate(all="ignore"):
            strong = coarsening.weights(a, a.diagonal(), components)
        found.append((strong.matrix.toarray(), coarsening.aggregates(strong)[0]))
    assert_allclose(found[0][0], found[1][0], atol=1e-12)
    assert_array_equal(found[0][1], found[1][1])


def test_classical_interpolation_keeps_constants(path):
    a = diffusion(20, 2, is_neumann=True)
    up, is_coarse = coarsening.classical(coarsening.weights(a, a.diagonal(), np.zeros(400, np.int32)))
    assert_allclose(up.sum(axis=1), 1)
    assert_array_equal(up[is_coarse].toarray(), np.eye(up.shape[1]))
    assert 0.3 < is_coarse.mean() < 0.7
