"""The estimators of a family that has no likelihood for its shape."""
