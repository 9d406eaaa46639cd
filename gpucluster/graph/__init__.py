"""Metrics, neighbours, edge weights and components."""
