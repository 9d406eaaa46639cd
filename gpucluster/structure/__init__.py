"""How many clusters there are: bottlenecks, continua, levels, significance, and the sentences about them."""
