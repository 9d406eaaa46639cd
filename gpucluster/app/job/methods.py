"""The methods that a job asks for, with their settings."""

from dataclasses import fields
from typing import Any

from gpucluster.app.job.flags import METHODS
from gpucluster.app.job.job import Job
from gpucluster.app.job.options import unknown_name
from gpucluster.app.job.resources import backend_setting
from gpucluster.estimator.method import Method
from gpucluster.macrostate.method import MacrostateMethod
from gpucluster.potts.method import PottsMethod
from gpucluster.stochastic.method import StochasticMethod
from gpucluster_backends.errors import InputError

_CLASSES = dict(zip(METHODS, (MacrostateMethod, PottsMethod, StochasticMethod), strict=True))
_SHARED = ("n_clusters", "resolution", "metric", "affinity", "n_neighbors", "n_jobs")
Methods = dict[str, Method]


def parameters_of(method: Method) -> dict[str, Any]:
    return {name: getattr(method, name) for name in sorted(field.name for field in fields(method))}


def _apply_set(methods: Methods, assignments: dict[str, Any]) -> None:
    """`--set` names a setting of every method that has it, or of one, as in potts.n_sweeps."""
    plain = {name for method in methods.values() for name in parameters_of(method)}
    qualified = {f"{key}.{name}" for key, method in methods.items() for name in parameters_of(method)}
    for key, value in assignments.items():
        known = qualified if "." in key else plain
        if key not in known:
            raise unknown_name("setting", key, sorted(known))
        only, _, name = key.rpartition(".")
        for own, method in methods.items():
            if only in ("", own) and name in parameters_of(method):
                setattr(method, name, value)


def methods_of(job: Job, preset: str) -> Methods:
    """Build the job's methods, and check their settings."""
    given = {name: getattr(job, name) for name in _SHARED if getattr(job, name) is not None}
    given |= {"backend": backend_setting(job), "random_state": job.seed}
    methods = {name: _CLASSES[name](**given) for name in (METHODS if job.method == "all" else (job.method,))}
    on_genes = methods.get("potts") if preset == "genes" else None
    if isinstance(on_genes, PottsMethod) and not job.n_clusters:
        on_genes.selection = "leaves"
    _apply_set(methods, job.set)
    if isinstance(on_genes, PottsMethod) and (on_genes.affinity, on_genes.selection) == ("auto", "lifetime"):
        on_genes.affinity = "coexpression"
    for method in methods.values():
        method.check_settings()
        if job.obsp and (method.takes_pairs or not method.follows_default_rule):
            raise InputError(
                "--obsp takes the place of the default rule's graph, and these settings ask for another rule."
            )
    return methods
