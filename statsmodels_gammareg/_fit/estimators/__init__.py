"""The estimators, each of which turns a specification into a fit."""
