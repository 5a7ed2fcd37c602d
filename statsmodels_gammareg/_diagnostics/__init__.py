"""Residuals, influence, effects, scores and their plots."""
