"""The nearest fitted items vote on the cluster of a new one."""

import numpy as np

from gpucluster.graph.search import Neighbors
from gpucluster_backends.arrays import Host

VOTERS = 9


def normalised(votes: Host) -> Host:
    """Scale rows to sum to 1; a row of zeros stays."""
    totals = votes.sum(axis=1, keepdims=True)
    return votes / np.where(totals > 0, totals, 1)


def vote(near: Neighbors, ballots: Host, ballot_of: Host) -> Host:
    """Return each new item's shares of the clusters. A neighbour counts by its inverse squared distance.

    Fitted item i casts `ballots[ballot_of[i]]`: its own memberships, or a single vote for its cluster.
    """
    closeness = 1 / np.maximum(near.distances, 1e-100) ** 2
    votes = np.zeros((len(closeness), ballots.shape[1]))
    for place in range(closeness.shape[1]):
        votes += closeness[:, place, None] * ballots[ballot_of[near.indices[:, place]]]
    return normalised(votes)
