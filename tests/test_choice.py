"""How "auto" chooses, moves on and comes back."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from aaa_array import Status, aaa, fixed_point, gallery, inverse, root, solve
from aaa_array._preconditioners import candidates, entries
from aaa_array._preconditioners.choice import Candidate, Choice
from aaa_array._preconditioners.preconditioner import Preconditioner
from aaa_array._vectors.maps import Scaling

from . import standin
from .backends import METHODS, load
from .matrices import cube, curl_curl, diffusion, line, network, products, star

pytestmark = pytest.mark.usefixtures("can_coarsen")


def turns(listed, gains):
    """The candidates that run in turn, and their products. `gains` gives each one's digits for its k-th."""
    choice, left, seen = Choice(iter(listed), 1), 8.0, []
    while left > 0:
        name = choice.current.name
        seen += [[name, 0]] * (not seen or seen[-1][0] != name)
        seen[-1][1] += 1
        choice.note(1, gain := gains[name](seen[-1][1]))
        if (left := left - gain) > 0:
            choice.moves_on(left)
    return seen


LISTED = [Candidate("a", None, 0, 1, 40), Candidate("b", None, 100, 2, 20), Candidate("c", None, 1e6, 9, 1)]


def test_a_candidate_stays_while_it_will_finish_for_less_than_the_next():
    assert turns(LISTED, {"a": lambda k: 1 / 16}) == [["a", 128]]
    assert turns(LISTED, {"a": lambda k: 1 / 64, "b": lambda k: 1.0}) == [["a", 10], ["b", 8]]


def test_a_plateau_does_not_start_a_dear_set_up():
    assert turns(LISTED[::2], {"a": lambda k: 0.1 * (k > 5000)}) == [["a", 5081]]
    (_, waited), _ = turns(LISTED[::2], {"a": lambda k: 0.0, "c": lambda k: 8.0})
    assert 1e5 <= waited <= 1.2e5


def test_a_plateau_after_good_progress_is_forgiven():
    assert turns(LISTED, {"a": lambda k: 0.0 if 12 < k < 30 else 0.5}) == [["a", 33]]


def test_there_is_a_way_back_and_no_endless_back_and_forth():
    seen = turns(LISTED, {"a": lambda k: 1 / 512, "b": lambda k: 1 / 8192})
    assert [name for name, _ in seen] in (["a", "b", "a"], ["a", "b", "a", "b", "a"])
    assert sum(count for _, count in seen) < 1.2 * 8 * 512


@pytest.mark.parametrize(
    ("make", "tried"),
    [
        (lambda: gallery.poisson(200), [None, "ilu0", "amg"]),
        (lambda: gallery.elasticity((24, 8, 8)), ["jacobi", "amg"]),
        (lambda: gallery.stokes(16, 3), [None, "schur"]),
        (lambda: line(50_000) + 1e-8 * sp.eye_array(50_000), [None, "ilu0"]),
        (lambda: gallery.convection_diffusion(20, 1e4), [None, "lu"]),
        (lambda: sp.eye_array(10_000) + gallery.poisson(100) / 4, [None]),
        (lambda: network(30_000), ["jacobi"]),
        (lambda: curl_curl(120), [None]),
        (lambda: gallery.helmholtz(120, 8000), [None, "lu"]),
        (lambda: sp.csr_array(gallery.poisson(100)[::-1]), [None, "lu"]),
        (lambda: np.random.default_rng(0).standard_normal((900, 900)), ["jacobi", "lu"]),
    ],
    ids=[
        "mesh",
        "solid",
        "flow",
        "band",
        "small",
        "time step",
        "network",
        "curl",
        "waves",
        "hollow",
        "dense",
    ],
)
def test_auto_tries_what_suits_the_matrix(kernels, built, make, tried):
    a = make()
    result = solve(a, np.random.default_rng(0).standard_normal(a.shape[0]), M="auto", rtol=1e-7)
    assert (result.success, built, result.preconditioner) == (True, tried, tried[-1])
    assert (tried[-1] or "no preconditioner") in result.message


def test_ilu0_is_no_rival_for_multigrid_on_a_slender_solid(kernels, built):
    products(gallery.elasticity((70, 7, 7)), "auto")
    assert built == ["jacobi", "amg"]


def test_multigrid_is_not_tried_on_short_waves_in_3d(built):
    products(sp.csr_array(cube(30) - (0.4 + 0.02j) * sp.eye_array(27_000)), "auto", rtol=1e-6)
    assert "amg" not in built


def test_an_easy_matrix_is_not_looked_at(monkeypatch):
    monkeypatch.setattr(entries, "host_csr", None)
    a = sp.diags_array(np.geomspace(1, 1e4, 900)) @ (sp.eye_array(900) + gallery.poisson(30) / 4)
    assert solve(a, np.ones(900), M="auto").preconditioner == "jacobi"


def test_a_star_is_solved_with_no_survey(monkeypatch, built):
    monkeypatch.setattr(candidates, "estimate", None)
    a, b = star(200_000), np.random.default_rng(0).standard_normal(200_000)
    steps, result = [], solve(a, b - b.mean(), M="auto", rtol=1e-8)
    sp.linalg.cg(a, b - b.mean(), rtol=1e-8, callback=steps.append)
    assert (result.success, built) == (True, ["jacobi"])
    assert result.njvp <= len(steps)


def test_a_useless_cycle_is_left_for_what_ran_before(monkeypatch, built):
    a = cube(30) - 0.2 * sp.eye_array(27_000)
    monkeypatch.setattr(entries, "is_elliptic", lambda square: True)
    noise = sp.diags_array(np.random.default_rng(0).standard_normal(27_000))
    monkeypatch.setattr(candidates, "multigrid", lambda space, *_: space.sparse_kind(space, noise))
    monkeypatch.setattr(candidates, "incomplete", lambda entries: None)
    assert products(a, "auto") < 2 * products(a, None)
    assert built[0] is built[-1] is None
    assert "amg" in built


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: diffusion(200, 3), "amg"),
        (lambda: gallery.elasticity((400, 30), 0.45), "amg"),
        (lambda: gallery.stokes(60), "schur"),
    ],
    ids=["diffusion", "elasticity", "Stokes"],
)
def test_on_a_gpu_no_long_vector_goes_to_the_host_during_the_updates(monkeypatch, make, name):
    backend, host, tallies, refresh = load("cupy"), make(), [], Preconditioner.refresh
    a, b = backend.sparse(host), backend.array(np.random.default_rng(0).standard_normal(host.shape[0]))

    def set_up(*args):
        """The matrix is downloaded once, and the levels are uploaded."""
        before = tally.copy()
        outcome = refresh(*args)
        tally.clear()
        tally.update(before)
        return outcome

    def download(linear, original=entries.host_csr):
        before, matrix = tally.copy(), original(linear)
        tally.clear()
        tally.update(before)
        tallies.append(matrix.shape)
        return matrix

    monkeypatch.setattr(Preconditioner, "refresh", set_up)
    monkeypatch.setattr(entries, "host_csr", download)
    with standin.counting() as tally:
        result = solve(a, b, M="auto", rtol=1e-7)
    assert (result.success, result.preconditioner, tallies) == (True, name, [host.shape])
    assert 0 < tally["longest of waits"] < host.shape[0] / 5


def test_a_gpu_waits_longer_for_a_set_up(built):
    backend, a = load("cupy"), cube(30)
    assert solve(backend.sparse(a), backend.array(np.ones(27_000)), M="auto", rtol=1e-8).success
    assert built == [None]
    assert solve(a, np.ones(27_000), M="auto", rtol=1e-8).preconditioner


def test_a_tolerance_below_the_precision_is_no_reason_to_move_on(built):
    result = solve(gallery.poisson(200), np.ones(40_000), M="auto", rtol=1e-16)
    assert ("precision" in result.message, built[-1], built.count("amg")) == (True, "amg", 1)


def test_hidden_equations_are_scaled_before_it_moves_on(built):
    weights = np.where(np.arange(8000) % 400 == 0, 1e9, 1.0)
    assert solve(cube(20) + sp.diags_array(weights - 1), weights - 1, M="auto").success
    assert not {"ilu", "lu"} & set(built)


def test_a_change_of_m_costs_a_nonlinear_run_no_jacobian(built):
    problem, pattern = gallery.bratu(150), gallery.poisson(150)
    auto, named = (
        root(problem.fun, problem.x0, jac_sparsity=pattern, M=m, rtol=1e-8) for m in ("auto", "amg")
    )
    assert (auto.success, built[0], len(built) > 2) == (True, None, True)
    assert auto.njev <= named.njev + 1


def test_a_useless_choice_costs_a_nonlinear_run_no_attempt(built, monkeypatch):
    monkeypatch.setattr(candidates, "multigrid", lambda space, *_: Scaling(space, 0.0))
    problem = gallery.bratu(250, 1.0)
    result = root(problem.fun, problem.x0, jac=problem.jac, M="auto", rtol=1e-6)
    assert (result.success, "amg" in built, built[-1]) == (True, True, "lu")
    assert result.nfev <= result.nit + 2


def test_auto_works_without_pyamg_and_says_when_it_would_help(monkeypatch, portable):
    monkeypatch.setitem(sys.modules, "pyamg", None)
    mesh, band = (
        solve(a, np.ones(40_000), M="auto", rtol=1e-6)
        for a in (gallery.poisson(200), line(40_000) + sp.eye_array(40_000))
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
    assert (result.success, built[0], built[-1]) == (True, None, "lu")
    assert result.njvp < 600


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
