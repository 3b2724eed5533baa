"""Secant models of J^-1 and their guard, shared by the default method, the rivals and `Accelerator`."""
