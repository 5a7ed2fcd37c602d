"""Optimisation: start values, Newton's method, BFGS, constraints and the elastic net."""
