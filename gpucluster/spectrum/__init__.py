"""Eigenpairs of large symmetric operators."""
