"""Formulas, frames and arrays, turned into validated designs under one row mask."""
