"""Turn votes for the fitted clusters into votes for those that a revision has made of them."""

import numpy as np

from gpucluster.app.prediction.assigner import Assigner
from gpucluster.graph.partitions import indicator
from gpucluster.structure.voting import normalised
from gpucluster_backends.arrays import Host, densified


def revised_votes(model: Assigner, votes: Host, of_neighbors: Host) -> Host:
    """A fitted cluster passes its votes to the revised ones that hold its items.

    If those are several, `of_neighbors` decides: how each new item's neighbours vote among the revised
    clusters. Where no neighbour is in any of them, their sizes decide.
    """
    assert model.revised is not None
    shares = normalised(densified(indicator(model.labels).T @ indicator(model.revised)))
    revised = np.zeros(of_neighbors.shape)
    for cluster, own in enumerate(shares):
        (heirs,) = np.nonzero(own)
        revised[:, heirs] += votes[:, [cluster]] * normalised(of_neighbors[:, heirs] + 1e-9 * own[heirs])
    return revised
