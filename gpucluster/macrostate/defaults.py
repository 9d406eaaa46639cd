"""The default: linear programs sharpen the memberships of the clusters that the slow modes propose."""

from gpucluster.estimator.prediction import memberships_from_votes, redraw_borders
from gpucluster.execution.run import Run
from gpucluster.macrostate.sharpening import sharpened
from gpucluster.structure.decision import Decision
from gpucluster.structure.grouping import settle_items
from gpucluster.structure.microstates import graph_of
from gpucluster_backends.arrays import Host


def fuzzy_clusters(run: Run, decision: Decision) -> tuple[Host, Host, int]:
    """Return each item's label and memberships, and the number of linear programs solved.

    They diffuse on the graph of the items at any size. On that of the microstates they would spread further.
    """
    graph, labels = decision.graph, decision.item_labels
    if graph.states.rounds:
        if graph.connectivities.overlaps is not None:  # a microstate may lie across a border
            labels = run.stage("settling", settle_items, graph.connectivities, labels, decision.penalty, 0)
        memberships, n_programs = run.stage("refinement", sharpened, graph.connectivities.flows, labels)
    else:  # few items are not worth the transfers
        flows = graph_of(graph.states.chain)
        memberships, n_programs = run.host_stage("refinement", sharpened, flows, labels)
    with run.on_host("memberships"):
        labels = redraw_borders(labels, memberships.argmax(axis=1), decision.is_cut)
        return labels, memberships_from_votes(memberships, labels), n_programs
