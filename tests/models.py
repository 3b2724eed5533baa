"""Small models from mechanics, circuits and chemistry. Each gives its function and its start."""

import numpy as np
import scipy.sparse as sp


def rod(n):
    return sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def smoother(n, stiffness):
    """Whittaker's: I + stiffness D^T D with second differences D; and a noisy sine."""
    second = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    signal = np.sin(np.linspace(0, 6, n)) + np.random.default_rng(0).standard_normal(n) / 10
    return sp.csr_array(sp.eye_array(n) + stiffness * second.T @ second), signal


def valleys(pairs):
    """Rosenbrock's equations, side by side; and their Jacobian. Newton's method is exact in two steps."""

    def fun(x):
        a, b = x.reshape(2, -1)
        return np.concatenate((1 - a, 1e3 * (b - a * a)))

    def jac(x):
        eye = sp.eye_array(pairs)
        return sp.block_array([[-eye, None], [sp.diags_array(-2e3 * x[:pairs]), 1e3 * eye]], format="csr")

    return fun, np.zeros(2 * pairs), jac


def reaction_chain(species):
    """An implicit Euler step of autocatalytic reactions, which leaves ever fainter traces along the chain."""
    rates, before = np.geomspace(1, 1e3, species - 1), np.eye(species)[0]

    def fun(y):
        flows = 1e-3 * rates * y[:-1] * (y[0] + y[1:])
        return y - before + np.diff(flows, prepend=0, append=0)

    return fun, before


def plateau(seed, rows=30, columns=40):
    """A proximal gradient step for a lasso with more unknowns than data, as a residual."""
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((rows, columns))
    b = a @ (rng.standard_normal(columns) * (rng.random(columns) < 0.1)) + rng.standard_normal(rows) / 10
    stride = 1.8 / np.linalg.norm(a, 2) ** 2
    cut = stride * 1e-3 * abs(a.T @ b).max()

    def fun(x):
        moved = x - stride * (a.T @ (a @ x - b))
        return x - (moved - np.clip(moved, -cut, cut))

    return fun, np.zeros(columns)
