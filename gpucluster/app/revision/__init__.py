"""Give a finished result other clusters or names, without a new search."""
