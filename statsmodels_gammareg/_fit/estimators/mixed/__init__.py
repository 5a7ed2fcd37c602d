"""From a specification with random terms to a fit."""
