"""Massively parallel Bayesian optimisation by portfolio allocation."""
