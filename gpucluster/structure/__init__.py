"""How many clusters there are: gaps, continua, levels, significance, and the sentences about them."""
