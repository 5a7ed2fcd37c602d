"""Tests between nested fits, tables of them, and profile likelihood."""
