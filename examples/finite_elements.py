"""-div((1 + u^2) grad u) = 30 on the unit square, assembled by scikit-fem, beside Newton's method."""

from typing import Any

import numpy as np
import skfem
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad

from aaa_array import root

basis = skfem.Basis(skfem.MeshTri().refined(6), skfem.ElementTriP1())
free = basis.complement_dofs(basis.get_dofs())


@skfem.LinearForm
def weak_residual(v: Any, w: Any) -> Any:
    return (1 + w.u**2) * dot(grad(w.u), grad(v)) - 30 * v


@skfem.BilinearForm
def weak_jacobian(du: Any, v: Any, w: Any) -> Any:
    return (1 + w.u**2) * dot(grad(du), grad(v)) + 2 * w.u * du * dot(grad(w.u), grad(v))


def field(x: np.ndarray) -> Any:
    u = basis.zeros()
    u[free] = x
    return basis.interpolate(u)


def fun(x: np.ndarray) -> np.ndarray:
    return weak_residual.assemble(basis, u=field(x))[free]


def jac(x: np.ndarray) -> Any:
    return weak_jacobian.assemble(basis, u=field(x))[free][:, free].tocsc()


x0 = np.zeros(len(free))
newton, steps = x0, 0
while np.linalg.norm(fun(newton)) > 1e-10 * np.linalg.norm(fun(x0)):
    newton, steps = newton - splu(jac(newton)).solve(fun(newton)), steps + 1
print(f"n = {len(free)}. Newton: {steps} iterations, each with a Jacobian and its LU")

for label, options in {
    "jac and M='lu'": {"jac": jac, "M": "lu"},
    "jac and M='amg'": {"jac": jac, "M": "amg"},
    "one LU of J(x0) as M": {"M": splu(jac(x0)).solve},
    "F alone": {},
}.items():
    result = root(fun, x0, rtol=1e-10, **options)
    assert result.success and np.allclose(result.x, newton, atol=1e-6)
    print(f"{label}: {result.nit} iterations, {result.nfev} residuals, {result.njev} Jacobians")
