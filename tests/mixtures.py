"""EM for Gaussian mixtures on a line, whose map raises outside its domain."""

import numpy as np


class Mixture:
    """x holds the weights, the means and the variances, one to a row."""

    def __init__(self, seed, clusters=3, spacing=2.5, points=400):
        self.rng, self.clusters = np.random.default_rng(seed), clusters
        self.data = spacing * self.rng.integers(clusters, size=points) + self.rng.standard_normal(points)

    def start(self):
        k = self.clusters
        return np.array([[1 / k] * k, self.rng.choice(self.data, k, replace=False), [self.data.var()] * k])

    @staticmethod
    def is_inside(x):
        return x[0].min() > 0 and x[2].min() > 0

    def _densities(self, x):
        weights, means, variances = x[:, :, None]
        return (
            weights / weights.sum() * np.exp(-((self.data - means) ** 2) / (2 * variances)) / variances**0.5
        )

    def step(self, x):
        if not self.is_inside(x):
            raise ValueError("a weight or a variance is not positive")
        shares = self._densities(x) + 1e-300
        shares /= shares.sum(0)
        totals = shares.sum(1)
        means = shares @ self.data / totals
        variances = (shares * (self.data - means[:, None]) ** 2).sum(1) / totals
        return np.array([totals / len(self.data), means, np.maximum(variances, 1e-6)])

    def loss(self, x):
        return -np.log(self._densities(x).sum(0) + 1e-300).sum() if self.is_inside(x) else np.nan

    def plain(self, x, rtol=1e-8, limit=10_000):
        """Where plain EM ends, and its steps."""
        target = rtol * np.linalg.norm(self.step(x) - x)
        for steps in range(1, limit + 1):
            x, last = self.step(x), x
            if np.linalg.norm(x - last) <= target:
                return x, steps
        return x, limit
