"""A method's settings, their checks, and the plan of a look that follows from them.

Estimators extend these classes. A job uses them as they are, and so never loads scikit-learn.
"""

from copy import copy
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from gpucluster.estimator import pairwise, settings
from gpucluster.estimator.matrices import checked_matrix
from gpucluster.graph.metrics import METRICS, MetricName
from gpucluster.graph.neighbors import SEARCHES, Search
from gpucluster.structure.decision import CountSettings
from gpucluster.structure.embedding import Embedding, EmbeddingRules
from gpucluster.structure.look import DefaultRule, NamedRule, Plan, Rows
from gpucluster_backends.arrays import Anywhere, fetch
from gpucluster_backends.errors import InputError
from gpucluster_backends.findings import Findings
from gpucluster_backends.host import require_memory
from gpucluster_backends.selection import parse_backend


@dataclass(kw_only=True, eq=False, repr=False)
class Method:
    """A method adds its own settings, extends `check_settings`, and supplies `_rule`."""

    n_clusters: int | None = None
    affinity: str = "auto"
    n_neighbors: int | None = None
    neighbor_search: Search = "auto"
    metric: MetricName = "euclidean"
    metric_params: dict[str, Any] | None = None
    backend: str = "auto"
    random_state: Any = 0
    n_jobs: int | None = None
    verbose: bool = False

    _usual_affinity: ClassVar[str] = "auto"

    def check_settings(self) -> None:
        """Raise a ValueError that names the first setting at fault."""
        settings.whole("n_clusters", self.n_clusters, 1, optional=True)
        settings.whole("n_neighbors", self.n_neighbors, 1, optional=True)
        settings.one_of("metric", self.metric, METRICS)
        settings.one_of("neighbor_search", self.neighbor_search, SEARCHES)
        settings.threads(self.n_jobs)
        if not isinstance(self.metric_params, dict | None):
            raise InputError(f"metric_params must be a dict or None, not {self.metric_params!r}.")
        parse_backend(self.backend)

    @property
    def takes_pairs(self) -> bool:
        """Whether X is items × items."""
        return "precomputed" in (self.affinity, self.metric)

    @property
    def follows_default_rule(self) -> bool:
        return False

    @property
    def finds_the_number(self) -> bool:
        """Whether the number of clusters is left to the default rule, so that a second look may add some."""
        is_limited = self._counts.max_clusters or (self._counts.resolution or 1) < 1
        return self.follows_default_rule and not is_limited and not self.n_clusters

    @property
    def finds_modules(self) -> bool:
        """Whether clusters are picked from a background for being tight.

        Even chance ones would pass the test of a split, so they are not tested.
        """
        return False

    @property
    def _drops_noise(self) -> bool:
        """Whether the method works on the principal components that stand above noise."""
        return False

    @property
    def _counts(self) -> CountSettings:
        return CountSettings(*(getattr(self, name, None) for name in CountSettings._fields))

    def _check_values(self, X: Any) -> Anywhere:
        """Return the input as finite rows."""
        return checked_matrix(X, "X")

    def _holds_correlations(self, values: Anywhere) -> bool:
        if self.affinity != "precomputed":
            return False
        # A rule that was asked for by name takes positive similarities as its graph.
        chooses_freely = getattr(self, "selection", None) == "auto"
        return pairwise.has_signed_correlations(values) or (
            chooses_freely and pairwise.has_positive_correlations(values)
        )

    def check_rows(self, X: Any, findings: Findings) -> Rows:
        """Check the settings and the input, and return the rows to look at."""
        self.check_settings()
        rows = Rows(self._check_values(X), embeddings={})
        if self.takes_pairs:
            values = fetch(rows.values).astype(float, copy=False)
            from_correlations = self._holds_correlations(values)
            if from_correlations:
                values = pairwise.correlation_distances(values)
            values = pairwise.checked_pairwise(values, findings, distances=self.affinity != "precomputed")
            rows = rows._replace(values=values, from_correlations=from_correlations)
        n_items = rows.values.shape[0]
        if (self.n_clusters or 1) > n_items:
            raise InputError(f"n_clusters={self.n_clusters} is more than the {n_items} items. Lower it.")
        require_memory(24 * n_items * (self.n_clusters or 1), "The table of memberships", "Lower n_clusters.")
        self._check_size(rows.values)
        return rows

    def _check_size(self, values: Anywhere) -> None:
        """Refuse input that the method's own settings cannot serve."""

    def for_rows(self, rows: Rows) -> Self:
        """Return the settings that hold for some rows. Correlations have become distances."""
        if not rows.from_correlations:
            return self
        method = copy(self)
        method.affinity = self._usual_affinity
        method.metric = "precomputed"
        return method

    def _rule(self, seed: int, **given: Any) -> DefaultRule | NamedRule:
        """Return the steps that the settings ask for. They will get two or more items."""
        raise NotImplementedError

    def _details_of_heaps(self, embedding: Embedding) -> Any:
        raise NotImplementedError

    def plan(self, rows: Rows, seed: int, **given: Any) -> Plan:
        """Say what `look` is to do. `given` is what else is known of each item."""
        method = self.for_rows(rows)
        kind: Any = {"precomputed": "similarities", "labelings": "labelings"}.get(method.affinity, "items")
        embedding = EmbeddingRules(
            kind=kind,
            metric=method.metric,
            metric_params=method.metric_params,
            denoise=method._drops_noise and not rows.from_correlations,
            n_clusters=method.n_clusters,
        )
        return Plan(
            rule=method._rule(seed, **given),
            embedding=embedding,
            n_neighbors=method.n_neighbors,
            neighbor_search=method.neighbor_search,
            counts=method._counts,
            is_tested=not method.finds_modules,
            details_of_heaps=method._details_of_heaps,
        )
