"""The record of a fit, the estimators that produce it, and prediction from it."""
