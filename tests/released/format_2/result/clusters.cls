24 3 1
# cluster_0 cluster_1 cluster_2
0 0 0 0 0 0 0 0 0 0 1 1 1 1 1 1 1 1 2 2 2 2 2 2
