"""Marks that several files of tests use."""

import pytest

# For a test of arithmetic whose model is wrong on purpose, as with an exposure that y ignores.
misfit = pytest.mark.filterwarnings("ignore:The fitted means add up to")
