"""Matrices that yield blocks of rows: from disk, from Dask, and several end to end."""
