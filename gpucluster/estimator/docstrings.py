"""The settings and attributes that all estimators share, written once for `help()` and the reference."""

import inspect
from typing import TypeVar

Estimator = TypeVar("Estimator", bound=type)

_SETTINGS = """\
n_neighbors : int or None
    Neighbours of each item in the graph. None is 1.7 log₂ n, at most 15 and n / 3, and up to four times
    that for one feature. For a consensus of shared neighbours it is 20.
neighbor_search : {"auto", "exact", "approximate"}
    "auto" is exact below 32,768 items.
metric : {"euclidean", "correlation", "spearman", "cosine", "mahalanobis", "precomputed"}
    Correlations and cosines r are taken as the distance √(2 − 2r). With "precomputed", X holds
    dissimilarities, which need not be a metric; in a sparse matrix an absent pair is infinitely far.
metric_params : dict or None
    For "mahalanobis", `{"VI": tensor}` or `{"V": covariance}`. None takes the data's covariance.
backend : {"auto", "cpu", "cuda", "cuda:N"}
    "auto" takes a GPU if there is one and the work repays starting it.
random_state : int, RandomState or None
    One seed gives one answer on every backend. None draws a new one.
n_jobs : int or None
    CPU threads. None is all. BLAS is held to one thread during a stage.
verbose : bool
    Show the stage under way."""

_ATTRIBUTES = """\
labels_ : array of shape (items,)
    Clusters are numbered by falling size, and ties by their first item. −1 is an outlier, or unusable.
n_clusters_ : int
    1 means that no structure was found.
memberships_ : array of shape (items, clusters)
    Each row sums to 1, or is zero where the label is −1.
explanation_ : str
    How many of the clusters are separate groups, and then why there is this number of them.
groups_ : array of shape (items,) or None
    The level at which deep valleys of density set all parts apart. None where there are no distances.
levels_ : array of shape (levels, items)
    Nested partitions from coarse to fine, with `labels_` among them. They are found when first asked for.
splits_ : DataFrame
    A row for each cluster that the next level divides: `level`, `parent`, `n_items`, `p_value` and
    `separation`.
backend_ : {"cpu", "cuda"}
    Where the fit ended.
stages_ : list of dict
    Where each stage ran, and for how long."""


def with_shared_docs(estimator: Estimator) -> Estimator:
    """Fill in `{shared settings}` and `{shared attributes}` in a class's docstring."""
    text = inspect.cleandoc(estimator.__doc__ or "")
    estimator.__doc__ = text.replace("{shared settings}", _SETTINGS).replace(
        "{shared attributes}", _ATTRIBUTES
    )
    return estimator
