"""Numerics on plain arrays: special functions, the likelihood and its solvers."""
