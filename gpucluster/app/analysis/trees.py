"""A job's trees: take a look with each method, measure its stability, and look again inside its clusters."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpucluster.app.job.items import PreparedItems
from gpucluster.app.job.job import Job
from gpucluster.app.job.methods import Methods, parameters_of
from gpucluster.app.subclusters.rounds import SecondLook
from gpucluster.app.subclusters.splitting import SMALLEST_SUBCLUSTER, Search
from gpucluster.app.subclusters.subdivision import subdivide, take_second_look
from gpucluster.estimator.method import Method
from gpucluster.estimator.settings import seed_of
from gpucluster.execution.run import Run
from gpucluster.graph.metrics import CORRELATIONS
from gpucluster.graph.partitions import stability_of
from gpucluster.preparation.pca import MOST_COMPONENTS
from gpucluster.stochastic.resampling import Resampling, cluster_resamples
from gpucluster.structure.embedding import Embedding
from gpucluster.structure.look import Rows, embed_once, look
from gpucluster.structure.tree import ClusterTree
from gpucluster_backends.arrays import Host

_RESAMPLED_UP_TO = 1000
_FEWEST_RESAMPLED = 5
Trees = dict[str, ClusterTree]
HowFound = dict[str, dict[str, Any]]
"""For each method, its parameters, backend and stages."""


def wants_stability(job: Job, n_items: int) -> bool:
    return n_items <= _RESAMPLED_UP_TO if job.stability is None else job.stability


def rows_for(run: Run, job: Job, items: PreparedItems, method: Method) -> Rows:
    # Components that nobody asked for only save room, and must not change the rule.
    origin = items.prepared.projection if items.prepared and not job.n_components else None
    return method.check_rows(items.values, run.findings)._replace(origin=origin, graph=items.graph)


def _seed_of(run: Run, method: Method) -> int:
    if method.random_state is not None:
        return seed_of(method.random_state)
    (seed,) = run.saved("seed", lambda: (np.array(seed_of(None)),))  # a resumed job goes on with it
    return int(seed)


def _resample(run: Run, method: Method, embedding: Embedding, tree: ClusterTree) -> Host | None:
    """Return (resamples, rows) labels. They keep to the look's count, unless the default rule found that."""
    if embedding.metric is None or method.finds_modules or len(embedding) < _FEWEST_RESAMPLED:
        return None
    resolution = getattr(method, "resolution", None)
    count = None if method.finds_the_number or resolution else tree.n_clusters
    plan = Resampling(run.seed, n_neighbors=method.n_neighbors, resolution=resolution, n_clusters=count)
    return cluster_resamples(run, embedding, tree.labels[embedding.rows], plan)


def _first_looks(run: Run, job: Job, items: PreparedItems, methods: Methods) -> tuple[Trees, HowFound]:
    """The methods share their embedding and graph, and the stochastic method's resamples."""
    trees, how = Trees(), HowFound()
    embeddings = dict[str, Embedding]()
    resample_later = {}
    for name, method in methods.items():
        rows = rows_for(run, job, items, method)._replace(embeddings=embeddings)
        with run.timed_apart() as stages, run.on_host("bookkeeping"):
            plan = method.plan(rows, _seed_of(run, method))
            trees[name] = look(run, rows, plan)
        how[name] = {"parameters": parameters_of(method), "backend": run.backend.name, "stages": stages}
        resample_later[name] = (method.for_rows(rows), embed_once(run, rows, plan.embedding))
    shared = trees["stochastic"].resamples if "stochastic" in trees else None
    for name, tree in trees.items():
        method, embedding = resample_later[name]
        if shared is not None:
            tree.stability = stability_of(tree.labels, shared)
        elif wants_stability(job, len(tree.labels)):
            resamples = _resample(run, method, embedding, tree)
            if resamples is not None:
                tree.stability = stability_of(tree.labels, embedding.spread(resamples.T).T)
    return trees, how


def _search_for(job: Job, items: PreparedItems, method: Method) -> Search | None:
    """Say how to look again; None if the first look saw every feature, or was told what to find."""
    source = items.measurements
    if not job.second_look or job.obsp or source is None or source.usable.sum() <= MOST_COMPONENTS:
        return None
    if not method.finds_the_number or method.metric == "mahalanobis":
        return None
    return Search(
        source=source,
        smallest=getattr(method, "min_cluster_size", None) or SMALLEST_SUBCLUSTER,
        by_correlation=source.steps.standardize or method.metric in CORRELATIONS,
        batches=items.batches,
    )


def find_trees(
    run: Run, job: Job, items: PreparedItems, methods: Methods, check_room: Callable[[int], None]
) -> tuple[Trees, HowFound]:
    """Return each method's finished tree. `check_room` refuses a number of clusters that would not fit."""
    trees, how = _first_looks(run, job, items, methods)
    second_looks = dict[tuple[bytes, int], SecondLook | None]()  # methods that agree share one
    for name, tree in trees.items():
        search = _search_for(job, items, methods[name])
        if search is not None:
            key = (tree.labels.tobytes(), search.smallest)
            if key not in second_looks:
                check_room(tree.n_clusters)
                with run.on_host("second look: bookkeeping"):
                    second_looks[key] = take_second_look(run, search, tree)
            if second := second_looks[key]:
                tree = subdivide(tree, second)
        trees[name] = replace(tree, placed=tree.placed.unscaled(run, items.lengths, len(items.features)))
        trees[name].finish(run)
    return trees, how
