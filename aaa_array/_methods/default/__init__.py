"""The default method on a nonlinear problem: a polyalgorithm, and the methods in its list."""
