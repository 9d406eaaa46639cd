"""Assign new items to clusters that have been found."""
