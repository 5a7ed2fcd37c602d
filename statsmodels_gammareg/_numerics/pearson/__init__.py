"""Quasi-likelihood: the shape by Pearson's equation, in turn with the mean at that shape."""
