"""A job's methods: build their estimators, take a look with each, and look again inside their clusters."""

from collections.abc import Callable

import numpy as np

from gpucluster.app.job.flags import METHODS
from gpucluster.app.job.items import PreparedItems
from gpucluster.app.job.job import Job
from gpucluster.app.job.options import unknown_name
from gpucluster.app.subclusters.rounds import SecondLook, look_again
from gpucluster.app.subclusters.splitting import SMALLEST_SUBCLUSTER, Search
from gpucluster.app.subclusters.tree import ClusterTree, add_subclusters, build_tree
from gpucluster.estimator.base import Clusterer
from gpucluster.execution.run import Run
from gpucluster.graph.metrics import CORRELATIONS
from gpucluster.graph.partitions import renumbered, stability_of
from gpucluster.macrostate.estimator import MacrostateClustering
from gpucluster.potts.estimator import PottsClustering
from gpucluster.preparation.pca import MOST_COMPONENTS
from gpucluster.stochastic.estimator import StochasticClustering
from gpucluster.stochastic.resampling import SHARE, Resampling, cluster_resamples
from gpucluster.structure.embedding import Embedding
from gpucluster.structure.look import Look, look
from gpucluster_backends.arrays import Host
from gpucluster_backends.errors import InputError

_ESTIMATORS = dict(zip(METHODS, (MacrostateClustering, PottsClustering, StochasticClustering), strict=True))
_SHARED = ("n_clusters", "resolution", "metric", "affinity", "n_neighbors", "n_jobs")
_SECOND_LOOKS = 4
_RESAMPLED_UP_TO, _FEWEST_RESAMPLED = 1000, 5
Models = dict[str, Clusterer]


def estimators_of(job: Job, backend: str, preset: str) -> Models:
    """Build the job's estimators, and check their settings before any file is read."""
    given = {name: getattr(job, name) for name in _SHARED if getattr(job, name) is not None}
    given |= {"backend": backend, "random_state": job.seed}
    methods = METHODS if job.method == "all" else (job.method,)
    models = {method: _ESTIMATORS[method](**given) for method in methods}
    names = {
        f"{prefix}{name}"
        for method, model in models.items()
        for name in model.get_params()
        for prefix in ("", f"{method}.")
    }
    if preset == "genes" and "potts" in models and not job.n_clusters:
        models["potts"].set_params(selection="leaves")
    for key, value in job.set.items():
        if key not in names:
            raise unknown_name(
                "setting", key, sorted(name for name in names if ("." in name) == ("." in key))
            )
        only, _, name = key.rpartition(".")
        for method, model in models.items():
            if only in ("", method) and name in model.get_params():
                model.set_params(**{name: value})
    potts = models.get("potts")
    if (
        preset == "genes"
        and potts
        and (potts.affinity, potts.get_params()["selection"]) == ("auto", "lifetime")
    ):
        potts.set_params(affinity="coexpression")
    for model in models.values():
        model.check_settings()
        if job.obsp and (model.takes_pairs or not model.follows_default_rule):
            raise InputError(
                "--obsp takes the place of the default rule's graph, and these settings ask for another rule."
            )
    return models


def _search_for(job: Job, items: PreparedItems, model: Clusterer) -> Search | None:
    """Say how to look again; None if the first look saw every feature, or was told what to find."""
    source = items.measurements
    if not job.second_look or job.obsp or source is None or source.usable.sum() <= MOST_COMPONENTS:
        return None
    if not model.finds_the_number or model.metric == "mahalanobis":
        return None
    smallest = getattr(model, "min_cluster_size", None) or SMALLEST_SUBCLUSTER
    return Search(source, smallest, source.steps.standardize or model.metric in CORRELATIONS, items.batches)


def _stability_of_subclusters(run: Run, search: Search, first: Host, second: SecondLook, seed: int) -> Host:
    """Look again at resamples of the clusters that were divided. The others get 1."""
    divided, found = np.flatnonzero(np.bincount(second.origins) > 1), []
    for number in range(_SECOND_LOOKS if len(divided) else 0):
        is_drawn = np.isin(first, divided) & (
            np.random.default_rng([seed, number]).random(len(first)) < SHARE
        )
        drawn = renumbered(np.where(is_drawn, first, -1))
        again = look_again(run, search, drawn)
        found.append(drawn if again is None else again.labels)
    return np.where(np.isin(second.origins, divided), stability_of(second.labels, np.array(found)), 1.0)


def _second_look(
    run: Run, search: Search, first: ClusterTree, seed: int | None
) -> tuple[SecondLook | None, Host | None]:
    """Look again at the first copy of each item. With a `seed`, also return the clusters' stability."""
    rows, places = first.placed.rows, first.placed.places
    distinct = np.full(len(places), -1)
    distinct[rows] = first.labels[rows]
    if (second := look_again(run, search, distinct)) is None:
        return None, None
    stability = None if seed is None else _stability_of_subclusters(run, search, distinct, second, seed)
    return second._replace(labels=np.append(second.labels[rows], -1)[places]), stability


def _seed_of(run: Run, model: Clusterer) -> int:
    if model.random_state is not None:
        return model.draw_seed()
    (seed,) = run.saved("seed", lambda: (np.array(model.draw_seed()),))  # a resumed job goes on with it
    return int(seed)


def wants_stability(job: Job, n_items: int) -> bool:
    return n_items <= _RESAMPLED_UP_TO if job.stability is None else job.stability


def _resample(run: Run, model: Clusterer, found: Look) -> Host:
    """Return (resamples, rows) labels. They keep to the look's count, unless the default rule found that."""
    embedding, resolution = found.embedding, getattr(model, "resolution", None)
    if embedding.metric is None or model.finds_modules or len(embedding) < _FEWEST_RESAMPLED:
        return found.resamples
    count = None if model.finds_the_number or resolution else model.n_clusters_
    plan = Resampling(run.seed, n_neighbors=model.n_neighbors, resolution=resolution, n_clusters=count)
    return embedding.spread(cluster_resamples(run, embedding, found.labels[embedding.rows], plan).T).T


def _first_looks(run: Run, job: Job, items: PreparedItems, models: Models) -> dict[str, Look]:
    """Take each method's look. Its estimator publishes that, for the report's plots and for run.json."""
    looks, embeddings = {}, dict[str, Embedding]()
    # Components that nobody asked for only save room, and must not change the rule.
    origin = items.prepared.projection if items.prepared and not job.n_components else None
    for method, model in models.items():
        rows = model.check_input(items.values, run.findings)[0]._replace(
            embeddings=embeddings, origin=origin, graph=items.graph
        )
        with run.timed_apart() as stages, run.on_host("bookkeeping"):
            found = look(run, rows, *model.plan_look(_seed_of(run, model)))
            model.publish(found)
        model.backend_, model.stages_ = run.backend.name, stages
        looks[method] = found
    shared = max((found.resamples for found in looks.values()), key=len)
    for method, found in looks.items():
        resamples = shared
        if not len(shared) and wants_stability(job, len(found.labels)):
            resamples = _resample(run, models[method], found)
        looks[method] = found._replace(embedding=found.embedding.without_input(), resamples=resamples)
    return looks


def answers_of(
    run: Run, job: Job, items: PreparedItems, models: Models, check_room: Callable[[int], None]
) -> dict[str, ClusterTree]:
    """Find each method's tree. `check_room` refuses a number of clusters whose tables would not fit.

    The methods share the stochastic method's resamples, and a second look at the same clusters.
    """
    looks = _first_looks(run, job, items, models)
    trees, seconds = {}, dict[tuple[bytes, int], tuple[SecondLook | None, Host | None]]()
    for method, model in models.items():
        resamples = looks[method].resamples
        placed = looks[method].embedding.placed().unscaled(run, items.lengths, len(items.features))
        tree = build_tree(run, looks[method], placed, test_splits=not model.finds_modules)
        if (search := _search_for(job, items, model)) is not None:
            if (key := (tree.labels.tobytes(), search.smallest)) not in seconds:
                check_room(model.n_clusters_)
                with run.on_host("second look: bookkeeping"):
                    seconds[key] = _second_look(run, search, tree, run.seed if len(resamples) else None)
            tree = add_subclusters(tree, *seconds[key])
        trees[method] = tree
    return trees
