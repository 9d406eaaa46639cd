"""The default: linear programs sharpen the memberships of the clusters that the slow modes propose."""

from gpucluster.estimator.prediction import memberships_from_votes, redraw_borders
from gpucluster.execution.run import Run
from gpucluster.graph.lumping import spread_back
from gpucluster.macrostate.sharpening import sharpened
from gpucluster.structure.decision import Decision
from gpucluster.structure.grouping import ItemGraph, settle_items
from gpucluster_backends.arrays import Anywhere, Device, Host
from gpucluster_backends.protocol import Backend


def _on_items(backend: Backend, graph: ItemGraph, memberships: Host) -> tuple[Device, Host]:
    spread = spread_back(backend, graph.states.rounds, memberships, relax=True)
    return spread, backend.to_host(spread.argmax(axis=1))


def _led(backend: Backend, memberships: Anywhere, labels: Host) -> Device:
    return memberships_from_votes(backend.resident(memberships).copy(), backend.to_device(labels))


def fuzzy_clusters(run: Run, decision: Decision) -> tuple[Host, Anywhere, int]:
    """Return each item's label and memberships, and the number of linear programs solved."""
    graph = decision.graph
    if not graph.states.rounds:  # few items are not worth the transfers
        memberships, n_programs = run.host_stage("refinement", sharpened, graph.states.chain, decision.labels)
        labels = redraw_borders(decision.labels, memberships.argmax(axis=1), decision.is_cut)
        return labels, memberships_from_votes(memberships, labels), n_programs
    of_states, n_programs = run.stage("refinement", sharpened, graph.states.chain, decision.labels)
    of_items, best = run.stage("memberships", _on_items, graph, of_states)
    labels = redraw_borders(decision.item_labels, best, decision.is_cut)
    if graph.connectivities.overlaps is not None:
        labels = run.stage("settling", settle_items, graph.connectivities, labels, decision.penalty, 0)
    return labels, run.stage("memberships", _led, of_items, labels), n_programs
