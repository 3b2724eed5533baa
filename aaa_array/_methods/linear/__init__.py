"""AAA updates at one Jacobian, and the solver of A x = b that is built on them."""
