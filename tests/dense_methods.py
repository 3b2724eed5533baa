"""Literal dense transcriptions of the published formulas. Each yields the iterates after x0."""

import numpy as np
from numpy.linalg import inv, norm, solve


def outer(u, v):
    return np.outer(u, v.conj())


def aaa_update(b, j, s):
    d = (j - b) @ s
    return b + outer(d, d) @ (j - b) / np.vdot(d, d) if d.any() else b


def aaa_along_step(a, rhs):
    """From x = 0 and B = I. The first direction is F itself; each later one is the step just taken."""
    x, b, s = 0 * rhs, np.eye(len(rhs)), None
    while True:
        f = a @ x - rhs
        u = f / norm(f) if s is None else (a - b) @ s / norm((a - b) @ s)
        b = b + outer(u, u) @ (a - b)
        s = -solve(b, f)
        x = x + s
        yield x


def algorithm_1(fun, jac, x, b, choose):
    while True:
        j, x = jac(x), x - solve(b, fun(x))
        yield x
        b = aaa_update(b, j, choose(b - j))


def greedy(residual):
    return np.eye(len(residual))[np.argmax(norm(residual, axis=0))]


def anderson(fun, x, c0, memory, type_one):
    xs, fs = [x], [fun(x)]
    while True:
        s, y = np.diff(xs[-memory - 1 :], axis=0).T, np.diff(fs[-memory - 1 :], axis=0).T
        if type_one:
            c = inv(inv(c0) + (y - inv(c0) @ s) @ np.linalg.pinv(s))
        else:
            c = c0 + (s - c0 @ y) @ np.linalg.pinv(y)
        xs.append(xs[-1] - c @ fs[-1])
        fs.append(fun(xs[-1]))
        yield xs[-1]


def broyden(fun, x, c, good):
    while True:
        s = -c @ fun(x)
        x, y = x + s, fun(x + s) - fun(x)
        yield x
        if good:
            c = inv(inv(c) + outer(y - solve(c, s), s) / np.vdot(s, s))
        else:
            c = c + outer(s - c @ y, y) / np.vdot(y, y)


def picard(fun, x, c):
    while True:
        x = x - c @ fun(x)
        yield x


def anderson_safe(fun, x, m=5, theta0=0.01, tau=0.001, D=1e6, eps=1e-6, weight=0.9):
    h, stored, accepted, first = np.eye(len(x)), [], 0, norm(fun(x))
    while True:
        g = fun(x)
        s = -h @ g
        y = fun(x + s) - g
        if not accepted or norm(g) <= D * first * (accepted + 1) ** -(1 + eps):
            x, accepted = x + s, accepted + 1
        else:
            x = (1 - weight) * x + weight * (x - g)
        yield x
        new = s - sum(d * np.vdot(d, s) / np.vdot(d, d) for d in stored)
        if len(stored) == m or norm(new) < tau * norm(s):
            h, stored, new = np.eye(len(x)), [], s
        stored.append(new)
        gamma = np.vdot(new, h @ y) / norm(new) ** 2
        theta = 1 if abs(gamma) >= theta0 else (1 - (np.sign(gamma) or 1) * theta0) / (1 - gamma)
        y = theta * y - (1 - theta) * g
        h = h + outer(s - h @ y, new) @ h / np.vdot(new, h @ y)
