"""A job's methods: build their estimators, fit them, and look again inside their clusters."""

import sys

from gpucluster.analysis.answers import Answer, answer_of, with_second_look
from gpucluster.analysis.intake import PreparedItems
from gpucluster.analysis.options import METHODS, Job, unknown_name
from gpucluster.estimator.base import Clusterer, fit_together
from gpucluster.execution.run import Run
from gpucluster.macrostate.estimator import MacrostateClustering
from gpucluster.potts.estimator import PottsClustering
from gpucluster.preparation.principal import MOST_COMPONENTS
from gpucluster.second_look.rounds import SecondLook, look_again
from gpucluster.second_look.splitting import FEWEST_IN_A_PIECE, Search
from gpucluster.stochastic.estimator import StochasticClustering

_ESTIMATORS = dict(zip(METHODS, (MacrostateClustering, PottsClustering, StochasticClustering), strict=True))
_SHARED = ("n_clusters", "resolution", "metric", "affinity", "n_neighbors", "n_jobs")
Models = dict[str, Clusterer]


def estimators_of(job: Job, backend: str) -> Models:
    """Build the job's estimators, and check their settings before any file is read."""
    given = {name: job[name] for name in _SHARED if job[name] is not None}
    given |= {
        "backend": backend,
        "random_state": job["seed"],
        "verbose": sys.stderr.isatty() and not job["quiet"],
    }
    methods = METHODS if job["method"] == "all" else (job["method"],)
    models = {method: _ESTIMATORS[method](**given) for method in methods}
    names = {
        f"{prefix}{name}"
        for method, model in models.items()
        for name in model.get_params()
        for prefix in ("", f"{method}.")
    }
    for key, value in job["set"].items():
        if key not in names:
            raise unknown_name(
                "setting", key, sorted(name for name in names if ("." in name) == ("." in key))
            )
        only, _, name = key.rpartition(".")
        for method, model in models.items():
            if only in ("", method) and name in model.get_params():
                model.set_params(**{name: value})
    for model in models.values():
        model.check_settings()
    return models


def _search_for(job: Job, items: PreparedItems, model: Clusterer) -> Search | None:
    """Say how to look again; None if the first look saw every feature, or was told what to find."""
    source = items.measurements
    if not job["second_look"] or source is None or source.usable.sum() <= MOST_COMPONENTS:
        return None
    if not model.finds_the_number or model.metric == "mahalanobis":
        return None
    smallest = getattr(model, "min_cluster_size", None) or FEWEST_IN_A_PIECE
    return Search(source, smallest, source.steps.standardize or model.metric == "correlation", items.batches)


def answers_of(run: Run, job: Job, items: PreparedItems, models: Models) -> dict[str, Answer]:
    """Fit the methods. Those that find the same clusters share one second look."""
    fit_together(models.values(), items.values)
    answers, looks = {}, dict[tuple[bytes, int], SecondLook | None]()
    for method, model in models.items():
        answers[method] = answer_of(run, model)
        if (search := _search_for(job, items, model)) is not None:
            if (key := (model.labels_.tobytes(), search.smallest)) not in looks:
                with run.on_host("second look: bookkeeping"):
                    looks[key] = look_again(run, search, model.labels_)
            answers[method] = with_second_look(answers[method], looks[key])
    return answers
