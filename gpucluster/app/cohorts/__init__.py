"""Several files of expression as one study: their genes, their scales and their levels."""
