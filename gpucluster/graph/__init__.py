"""Metrics, neighbours, edge weights and components.

There are two builders of a graph, with the same weights. `connect_items` works on the backend, and
`neighbor_graph` gives the papers' couplings and the map each edge's length and overlap on the host.

`advance_runs` is the k-means of the ensembles, of `k_range` and of the approximate search. The only other is
`mode_partition`, which weighs a few thousand states by their masses, in float64, on the host. Harmony's soft
clusters and `KernelKMeans` solve other problems.
"""
