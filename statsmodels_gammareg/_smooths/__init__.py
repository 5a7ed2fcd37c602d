"""Smooth terms in the mean and the shape."""
