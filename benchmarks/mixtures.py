"""EM for Gaussian mixtures on a line, whose map raises outside its domain."""

import numpy as np


class Mixture:
    """x holds the weights, the means and the variances, one to a row."""

    def __init__(self, seed: int, clusters: int = 3, spacing: float = 2.5, points: int = 400) -> None:
        self.rng, self.clusters = np.random.default_rng(seed), clusters
        self.data = spacing * self.rng.integers(clusters, size=points) + self.rng.standard_normal(points)

    def start(self) -> np.ndarray:
        k = self.clusters
        return np.array([[1 / k] * k, self.rng.choice(self.data, k, replace=False), [self.data.var()] * k])

    @staticmethod
    def is_inside(x: np.ndarray) -> bool:
        return x[0].min() > 0 and x[2].min() > 0

    def _densities(self, x: np.ndarray) -> np.ndarray:
        weights, means, variances = x[:, :, None]
        return (
            weights / weights.sum() * np.exp(-((self.data - means) ** 2) / (2 * variances)) / variances**0.5
        )

    def step(self, x: np.ndarray) -> np.ndarray:
        if not self.is_inside(x):
            raise ValueError("a weight or a variance is not positive")
        shares = self._densities(x) + 1e-300
        shares /= shares.sum(0)
        totals = shares.sum(1)
        means = shares @ self.data / totals
        variances = (shares * (self.data - means[:, None]) ** 2).sum(1) / totals
        return np.array([totals / len(self.data), means, np.maximum(variances, 1e-6)])

    def loss(self, x: np.ndarray) -> float:
        return -np.log(self._densities(x).sum(0) + 1e-300).sum() if self.is_inside(x) else np.nan

    def plain(self, x: np.ndarray, rtol: float = 1e-8, limit: int = 10_000) -> tuple[np.ndarray, int]:
        """Where plain EM ends, and its steps."""
        target = rtol * np.linalg.norm(self.step(x) - x)
        for steps in range(1, limit + 1):
            x, last = self.step(x), x
            if np.linalg.norm(x - last) <= target:
                return x, steps
        return x, limit
