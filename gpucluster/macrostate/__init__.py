"""Macrostate clustering (Korenblum and Shalloway 2003; White and Shalloway 2009)."""
