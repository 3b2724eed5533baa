"""`aaa`, `inverse`, `Accelerator` and the named preconditioners."""

import numpy as np
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from numpy.linalg import norm
from numpy.testing import assert_allclose

from aaa_array import Accelerator, ConvergenceError, aaa, fixed_point, gallery, inverse, root, solve

from .backends import SECANT_METHODS, Counting, iterates, near_identity

A, B = gallery.convection_diffusion(20), np.random.default_rng(0).standard_normal(400)


def test_aaa_follows_the_conventions_of_gmres():
    seen, norms, theirs = [], [], []
    x, info = aaa(A, B[:, None], callback=seen.append)
    assert (x.shape, info) == ((400,), 0)
    assert 1e-6 < norm(A @ x - B) / norm(B) <= 1e-5
    assert_allclose(seen[-1], x)
    assert aaa(A, B, maxiter=7, callback=norms.append, callback_type="pr_norm")[1] == 7
    sla.gmres(A, B, restart=7, maxiter=1, callback=theirs.append, callback_type="pr_norm")
    assert_allclose(norms, theirs)
    assert aaa(A, B * np.nan)[1] == -1
    assert aaa(A, B, x, atol=1.0)[1] == 0
    assert not aaa(A, 0 * B)[0].any()


@pytest.mark.parametrize("m", [None, gallery.fast_poisson(12)])
def test_aaa_inside_newton_krylov(m):
    problem = gallery.bratu(12)
    x = scipy.optimize.newton_krylov(problem.fun, problem.x0, method=aaa, inner_M=m, f_tol=1e-10)
    assert_allclose(x, root(problem.fun, problem.x0).x, atol=1e-7)


def test_inverse_in_shift_invert_eigensolvers():
    a = gallery.poisson(15)
    found = sla.eigsh(a, 3, sigma=0, OPinv=inverse(a, rtol=1e-11), v0=B[:225])[0]
    assert_allclose(np.sort(found), np.linalg.eigvalsh(a.toarray())[:3], rtol=1e-8)
    a = gallery.convection_diffusion(10, 5)
    found = sla.eigs(a, 1, sigma=0, OPinv=inverse(a, rtol=1e-11), v0=B[:100])[0]
    assert_allclose(found, min(np.linalg.eigvals(a.toarray()), key=abs), rtol=1e-8)


@pytest.mark.parametrize("options", [{}, {"M": "ilu"}, {"M": "amg"}, {"M": 0.25}, {"B0": "jacobian"}])
def test_inverse_and_its_adjoint(backend, options):
    a = sp.csr_array(gallery.convection_diffusion(8) + 0.3j * sp.eye_array(64))
    operator, b = inverse(backend.sparse(a), **options), backend.array(B[:64], complex)
    assert_allclose(a @ backend.host(operator @ b), B[:64], atol=1e-6)
    assert_allclose(a.conj().T @ backend.host(operator.rmatvec(b)), B[:64], atol=1e-6)


def test_inverse_carries_its_slow_modes():
    a, sides = gallery.poisson(40), np.random.default_rng(0).standard_normal((1600, 6))
    product = Counting(a.dot)
    assert_allclose(a @ (inverse(product, like=sides[:, 0]) @ sides), sides, atol=1e-6)
    assert product.calls < 0.85 * sum(solve(a, b).nit for b in sides.T)


def test_inverse_raises_when_it_fails_and_recovers():
    operator = inverse(np.diag([1.0, 0.0]))
    with pytest.raises(ConvergenceError, match="stopped falling") as caught:
        operator @ np.ones(2)
    assert not caught.value.result.success
    assert_allclose(operator @ np.array([2.0, 0.0]), [2, 0], atol=1e-8)
    with pytest.raises(NotImplementedError):
        inverse(np.negative, like=B).rmatvec(B)
    with pytest.raises(TypeError, match="like"):
        inverse(np.negative)


def loop(accelerator, g, x, steps):
    for _ in range(steps):
        x = accelerator.step(x, g(x))
        yield x


@pytest.mark.parametrize("method", SECANT_METHODS)
def test_accelerator_takes_the_steps_of_fixed_point(backend, method, dtype):
    a, b = (backend.array(part) for part in near_identity(12, dtype))

    def g(x):
        return x - (a @ x - b) / 2

    ours = loop(Accelerator(method, memory=3, safeguard=False), g, 0 * b, 6)
    expected = iterates(fixed_point, g, 0 * b, method=method, memory=3, safeguard=False, rtol=0, maxiter=6)
    assert_allclose(
        [backend.host(x) for x in ours], [backend.host(x) for x in expected], atol=1e4 * np.finfo(dtype).eps
    )


@pytest.mark.parametrize("method", SECANT_METHODS)
def test_accelerator_is_safeguarded_and_stays_at_the_answer(method):
    assert_allclose(list(loop(Accelerator(method), np.sqrt, np.full((2, 2), 0.01), 300))[-1], np.ones((2, 2)))
    with np.errstate(invalid="ignore"):  # the first plain step leaves the domain
        x = list(
            loop(Accelerator(method), lambda x: x - 1.5 * np.log(x) * np.sqrt(x) - (x - 1) / 4, 9.0, 100)
        )[-1]
    assert_allclose(x, 1)


def test_accelerator_with_a_projected_iterate_and_a_reset():
    problem, accelerator = gallery.h_equation(50), Accelerator()
    x = problem.x0
    for _ in range(25):
        x = np.clip(accelerator.step(x, x - problem.fun(x)), 1, 2.5)
    assert norm(problem.fun(x)) < 1e-9
    with pytest.raises(ValueError, match="size"):
        accelerator.step([1.0], [2.0])
    accelerator.reset()
    assert accelerator.step([1.0], [2.0]) == 2
    with pytest.raises(ValueError, match="method"):
        Accelerator("aaa")
