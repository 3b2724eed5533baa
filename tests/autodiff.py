"""Take gradients in torch and in JAX alike."""

import scipy.sparse

from .backends import load, need


class Torch:
    def __init__(self):
        self.backend = load("torch")
        self.xp, self.array, self.host = self.backend.xp, self.backend.array, self.backend.host

    def check(self, function, *values):
        assert self.xp.autograd.gradcheck(function, [self.array(v).requires_grad_() for v in values])

    def gradient(self, function, value):
        value = self.array(value).requires_grad_()
        return self.host(self.xp.autograd.grad(function(value), value)[0])

    def value(self, array):
        return self.host(array)

    def sparse(self, matrix):
        return self.array(matrix).to_sparse_coo()


class Jax:
    def __init__(self):
        self.backend, self.jax = load("jax"), need("jax")
        self.xp, self.array, self.host = self.backend.xp, self.backend.array, self.backend.host

    def check(self, function, *values):
        need("jax.test_util").check_grads(function, tuple(map(self.array, values)), order=1, modes=["rev"])

    def gradient(self, function, value):
        return self.host(self.jax.grad(function)(self.array(value)))

    def value(self, array):
        """Also while it is traced."""
        return self.host(self.jax.lax.stop_gradient(array))

    def sparse(self, matrix):
        return self.backend.sparse(scipy.sparse.coo_array(matrix))


LIBRARIES = {"torch": Torch, "jax": Jax}
