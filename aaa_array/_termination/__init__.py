"""The termination test of `root`, `fixed_point`, `solve` and batches. docs/method.md has its formulas."""
