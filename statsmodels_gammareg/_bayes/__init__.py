"""The Bayesian fit: priors, the sampler, and what is read from its draws."""
