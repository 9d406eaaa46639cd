"""Stochastic consensus clustering (Wessell 2011)."""
