"""Produce the labelings that the consensus is made of: (runs, items), with −1 where a run has none."""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from gpucluster.execution.checkpoints import checkpoint
from gpucluster.execution.run import Run
from gpucluster.graph.partitions import intersection
from gpucluster.graph.spaces import DenseSpace, GivenSpace, Space, SparseSpace
from gpucluster.preparation.pca import MOST_COMPONENTS, principal_components
from gpucluster.preparation.scaling import learn_scaling
from gpucluster.stochastic.kmeans import Lloyd, kmeans_labelings
from gpucluster.stochastic.members import Draws, Member
from gpucluster.stochastic.nmf import FactorisedMatrix, Updates, nmf_labelings
from gpucluster.structure.embedding import Embedding
from gpucluster.structure.evidence import Candidate
from gpucluster_backends.arrays import Anywhere, Host, HostMatrix, fetch, is_sparse
from gpucluster_backends.errors import InputError
from gpucluster_backends.host import require_memory
from gpucluster_backends.protocol import Backend

_FEW_ITEMS = 300
"""Below this, runs cost next to nothing and differ most, so there are three times as many."""
_RUNS_PER_BATCH = 24
"""Fixed, because the shape of a float32 product can change its last bit, and so a run's course."""


class Ensemble(NamedTuple):
    kind: Any
    """"kmeans", "nmf", or a list of scikit-learn clusterers."""
    k_values: Sequence[int] | None
    n_runs: int | None
    max_iter: int
    loss: str
    spherical: bool

    def check_input(self, values: Anywhere) -> None:
        n_items, k_values = values.shape[0], self.k_values or [2]
        if max(k_values) > n_items:
            raise InputError(f"k_values goes up to {max(k_values)}, more than the {n_items} items. Lower it.")
        n_runs = max(95, len(k_values) * (self.n_runs or 1))
        require_memory(
            28 * n_items * n_runs, f"An ensemble of {n_runs} runs", "Lower n_runs or give fewer k_values."
        )
        if self.kind == "nmf" and (lowest := fetch(values).min()) < 0:
            raise InputError(
                f"Negative values in data: NMF needs non-negative data, and the lowest value is {lowest:g}. "
                "Give raw or log(1 + x) values without centring, "
                "subtract the minimum, or use ensemble='kmeans'."
            )


def default_k_values(kind: Any, n_items: int) -> list[int]:
    """Return 2 to √n, at most 20; NMF finds parts, not pieces, and gets only small ranks."""
    most = min(5, max(2, n_items // 4)) if kind == "nmf" else min(20, max(2, round(n_items**0.5)))
    return list(range(2, most + 1))


def _members(k_values: Sequence[int], n_runs: int | None, total: int) -> list[Member]:
    return [
        Member(int(k), replicate)
        for k in k_values
        for replicate in range(n_runs or -(-total // len(k_values)))
    ]


def _collected(
    run: Run, name: str, function: Callable[..., Any], shared: tuple[Any, ...], groups: list[list[Member]]
) -> Host:
    batches = dict(run.batches(name, function, shared, [(tuple(group),) for group in groups]))
    return np.concatenate([batches[at][0] for at in range(len(groups))])


def _in_batches(members: list[Member], size: int) -> list[list[Member]]:
    return [members[at : at + size] for at in range(0, len(members), size)]


def coordinates_of(run: Run, space: Space) -> DenseSpace:
    if isinstance(space, GivenSpace):
        distances, items = space.points, np.arange(len(space))
        if is_sparse(distances):
            raise InputError("k-means cannot run on sparse dissimilarities. Use affinity='shared_neighbors'.")
        with run.on_host("classical scaling"):
            scaling = learn_scaling(distances, items, always=True)
            assert scaling is not None
            return DenseSpace(np.ascontiguousarray(scaling.place(distances, items)[:, :MOST_COMPONENTS]))
    if isinstance(space, SparseSpace):
        projection = run.stage("principal components", principal_components, space, MOST_COMPONENTS)
        return run.stage("scores", projection.apply, space)
    return space


def labelings_of(
    run: Run, embedding: Embedding, ensemble: Ensemble, draws: Draws, usual_runs: int = 95
) -> Host:
    """Run the ensemble on a sample. Unless told otherwise, k-means makes about `usual_runs`."""
    if not isinstance(ensemble.kind, str):
        return _by_clusterers(run, fetch(embedding.values)[embedding.rows].astype(float), ensemble, draws)
    k_values = ensemble.k_values or default_k_values(ensemble.kind, len(embedding))
    if ensemble.kind == "nmf":
        members = _members(k_values, ensemble.n_runs, 60)
        groups = [
            batch
            for _, alike in groupby(members, lambda member: member.k)
            for batch in _in_batches(list(alike), 2 * _RUNS_PER_BATCH)
        ]
        shared = (
            FactorisedMatrix.of(fetch(embedding.values)[embedding.rows].astype(float)),
            Updates(ensemble.loss, ensemble.max_iter),
            draws,
        )
        return _collected(run, "NMF", nmf_labelings, shared, groups)
    space = coordinates_of(run, embedding.space)
    lloyd = Lloyd(
        ensemble.max_iter, ensemble.spherical and space is embedding.space and embedding.projection is None
    )
    groups = _in_batches(
        _members(k_values, ensemble.n_runs, 3 * usual_runs if len(space) < _FEW_ITEMS else usual_runs),
        max(min(_RUNS_PER_BATCH, -(-usual_runs // 2)), 50_000 // len(space)),
    )
    return _collected(run, "k-means", _kmeans_in, (space, lloyd, draws), groups)


def _kmeans_in(
    backend: Backend, space: DenseSpace, lloyd: Lloyd, draws: Draws, members: tuple[Member, ...]
) -> tuple[Host]:
    return kmeans_labelings(backend, space.single, lloyd, draws, members)


def graph_labelings(ranked: list[Candidate], count: int) -> Host:
    """Share `count` runs among the neighbour graph's best partitions, by their squared evidence.

    k-means cuts only along planes; these runs follow clusters of any shape.
    """
    weights = np.square([candidate.evidence for candidate in ranked]) + 1e-300
    return np.repeat(
        [candidate.labels for candidate in ranked],
        np.round(count * weights / weights.sum()).astype(int),
        axis=0,
    )


def within_parts(labelings: Host, parts: Host) -> Host:
    """Split the runs' clusters where they span separate parts of the neighbour graph."""
    if not parts.any():
        return labelings
    return np.array([intersection(labels, parts) for labels in labelings])


def _by_clusterers(run: Run, values: HostMatrix, ensemble: Ensemble, draws: Draws) -> Host:
    members = []
    for number, clusterer in enumerate(ensemble.kind):
        parameters = clusterer.get_params()
        k_values = ensemble.k_values if ensemble.k_values and "n_clusters" in parameters else [0]
        members += [
            Member(int(k), replicate, number) for k in k_values for replicate in range(ensemble.n_runs or 5)
        ]
    groups = [list(alike) for _, alike in groupby(members, lambda member: (member.clusterer, member.k))]
    return _collected(run, "clusterers", _fit_clusterers, (values, ensemble.kind, draws), groups)


def _fit_clusterers(
    backend: Backend, values: HostMatrix, clusterers: list[Any], draws: Draws, members: tuple[Member, ...]
) -> tuple[Host]:
    from sklearn.base import clone  # slow to load, and only these ensembles need it

    labelings = np.full((len(members), values.shape[0]), -1, np.int32)
    masks = zip(
        labelings,
        members,
        draws.items(members, values.shape[0]),
        draws.features(members, values.shape[1]),
        strict=True,
    )
    for labels, member, items, features in masks:
        model = clone(clusterers[member.clusterer])
        seeds = [name for name in model.get_params() if name.rpartition("__")[2] == "random_state"]
        if member.replicate and not seeds and items.all() and features.all():
            labels[:] = labelings[0]  # it would only repeat itself
            continue
        model.set_params(**dict.fromkeys(seeds, int(draws.generator(member).integers(2**31))))
        if member.k:
            model.set_params(n_clusters=member.k)
        with backend.on_host("scikit-learn"), checkpoint(None):
            found = np.asarray(model.fit_predict(values[np.flatnonzero(items)][:, np.flatnonzero(features)]))
        labels[items] = np.maximum(found, -1)
    return (labelings,)
