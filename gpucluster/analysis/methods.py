"""A job's methods: build their estimators, fit them, and look again inside their clusters."""

import sys
from collections.abc import Callable

import numpy as np

from gpucluster.analysis.answers import Answer, answer_of, with_second_look
from gpucluster.analysis.flags import METHODS
from gpucluster.analysis.items import PreparedItems
from gpucluster.analysis.job import Job
from gpucluster.analysis.options import unknown_name
from gpucluster.estimator.base import Clusterer, fit_together
from gpucluster.execution.run import Run
from gpucluster.graph.partitions import renumbered, stability_of
from gpucluster.macrostate.estimator import MacrostateClustering
from gpucluster.potts.estimator import PottsClustering
from gpucluster.preparation.principal import MOST_COMPONENTS
from gpucluster.second_look.rounds import SecondLook, look_again
from gpucluster.second_look.splitting import FEWEST_IN_A_PIECE, Search
from gpucluster.stochastic.estimator import StochasticClustering, resamples_of
from gpucluster.stochastic.resampling import SHARE
from gpucluster_backends.arrays import Host

_ESTIMATORS = dict(zip(METHODS, (MacrostateClustering, PottsClustering, StochasticClustering), strict=True))
_SHARED = ("n_clusters", "resolution", "metric", "affinity", "n_neighbors", "n_jobs")
_SECOND_LOOKS = 4
Models = dict[str, Clusterer]


def estimators_of(job: Job, backend: str) -> Models:
    """Build the job's estimators, and check their settings before any file is read."""
    given = {name: getattr(job, name) for name in _SHARED if getattr(job, name) is not None}
    given |= {
        "backend": backend,
        "random_state": job.seed,
        "verbose": sys.stderr.isatty() and not job.quiet,
    }
    methods = METHODS if job.method == "all" else (job.method,)
    models = {method: _ESTIMATORS[method](**given) for method in methods}
    names = {
        f"{prefix}{name}"
        for method, model in models.items()
        for name in model.get_params()
        for prefix in ("", f"{method}.")
    }
    if job.preset == "genes" and "potts" in models and not (job.n_clusters or job.resolution):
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
        job.preset == "genes"
        and potts
        and (potts.affinity, potts.get_params()["selection"]) == ("auto", "lifetime")
    ):
        potts.set_params(affinity="coexpression")
    for model in models.values():
        model.check_settings()
    return models


def _search_for(job: Job, items: PreparedItems, model: Clusterer) -> Search | None:
    """Say how to look again; None if the first look saw every feature, or was told what to find."""
    source = items.measurements
    if not job.second_look or source is None or source.usable.sum() <= MOST_COMPONENTS:
        return None
    if not model.finds_the_number or model.metric == "mahalanobis":
        return None
    smallest = getattr(model, "min_cluster_size", None) or FEWEST_IN_A_PIECE
    return Search(source, smallest, source.steps.standardize or model.metric == "correlation", items.batches)


def _stability_of_pieces(run: Run, search: Search, first: Host, look: SecondLook, seed: int) -> Host:
    """Look again at resamples of the clusters that were divided. The others get 1."""
    divided, found = np.flatnonzero(np.bincount(look.origins) > 1), []
    for number in range(_SECOND_LOOKS if len(divided) else 0):
        is_drawn = np.isin(first, divided) & (
            np.random.default_rng([seed, number]).random(len(first)) < SHARE
        )
        drawn = renumbered(np.where(is_drawn, first, -1))
        again = look_again(run, search, drawn)
        found.append(drawn if again is None else again.labels)
    return np.where(np.isin(look.origins, divided), stability_of(look.labels, np.array(found)), 1.0)


def _second_look(
    run: Run, search: Search, first: Answer, seed: int | None
) -> tuple[SecondLook | None, Host | None]:
    """Look again at the first copy of each item. With a `seed`, also return the clusters' stability."""
    rows, places = first.placed.rows, first.placed.places
    distinct = np.full(len(places), -1)
    distinct[rows] = first.labels[rows]
    if (look := look_again(run, search, distinct)) is None:
        return None, None
    stability = None if seed is None else _stability_of_pieces(run, search, distinct, look, seed)
    return look._replace(labels=np.append(look.labels[rows], -1)[places]), stability


def answers_of(
    run: Run, job: Job, items: PreparedItems, models: Models, check_room: Callable[[int], None]
) -> dict[str, Answer]:
    """Fit the methods. `check_room` refuses a number of clusters whose tables would not fit.

    They share the stochastic method's resamples, and a second look at the same clusters.
    """
    fit_together(models.values(), items.values)
    stochastic = models.get("stochastic")
    resamples = (
        resamples_of(stochastic) if isinstance(stochastic, StochasticClustering) else np.empty((0, 0), int)
    )
    answers, looks = {}, dict[tuple[bytes, int], tuple[SecondLook | None, Host | None]]()
    for method, model in models.items():
        answers[method] = answer_of(run, model, resamples)
        if (search := _search_for(job, items, model)) is None:
            continue
        if (key := (model.labels_.tobytes(), search.smallest)) not in looks:
            check_room(model.n_clusters_)
            with run.on_host("second look: bookkeeping"):
                looks[key] = _second_look(run, search, answers[method], job.seed if len(resamples) else None)
        answers[method] = with_second_look(answers[method], *looks[key])
    return answers
