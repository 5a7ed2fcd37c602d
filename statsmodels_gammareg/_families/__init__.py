"""The families: everything that depends on the distribution of the response."""
