"""Plots of a clustering. Each draws on a Matplotlib `ax` (a new one if None) and returns it.

`model` is a `Result` or a fitted estimator. Large data is thinned evenly.
Names are drawn as typed, never as mathematics.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from scipy import sparse

from gpucluster.app.interpretation.associations import typed
from gpucluster.app.interpretation.contrasts import cohens_d
from gpucluster.app.report import gene_plots, study_plots
from gpucluster.app.report.axes import MOST_NAMES, legend_beside, name_ticks, new_or_given, note_left_out
from gpucluster.app.report.scores import draw_scores, standard_scores
from gpucluster.app.report.subjects import (
    Shown,
    as_model,
    first_of,
    is_result,
    thinned,
    tree_with,
    with_values,
)
from gpucluster.app.report.tracks import draw_tracks
from gpucluster.execution.deferred import Deferred
from gpucluster.graph.partitions import indicator
from gpucluster.graph.spaces import DenseSpace
from gpucluster.macrostate.clustering import Macrostates
from gpucluster.preparation.pca import principal_components
from gpucluster.stochastic.records import Walk
from gpucluster_backends.arrays import Host, HostMatrix, densified
from gpucluster_backends.cpu.backend import CpuBackend
from gpucluster_backends.errors import InputError

__all__ = [
    "certainty_map",
    "consensus_distributions",
    "consensus_heat_map",
    "heat_map",
    "least_certain",
    "profile_panels",
    "profiles",
    "spectrum",
    "survival_curves",
    "temperature_diagram",
    "trait_heat_map",
]

_MOST_MARKERS = 30
_MOST_PROFILES = 12


def _variances(values: HostMatrix) -> Host:
    return (
        (values * values).mean(axis=0) - values.mean(axis=0) ** 2
        if sparse.issparse(values)
        else values.var(axis=0)
    )


def _table(values: Any, features: Sequence[object] | None) -> tuple[HostMatrix, Sequence[object]]:
    table = sparse.csr_array(values) if sparse.issparse(values) else np.asarray(values, float)
    return table, getattr(values, "columns", range(1, table.shape[1] + 1)) if features is None else features


def _in_cluster_order(model: Shown, most: int) -> Host:
    order = np.lexsort((-model.memberships_.max(axis=1), model.labels_))
    return thinned(order[model.labels_[order] >= 0], most)


def _left_out(model: Shown, items: Host) -> str:
    """Return the end of an axis' label, if some clusters have none of `items`."""
    count = model.n_clusters_ - len(np.unique(model.labels_[items]))
    return f"; {count} small clusters are left out" if count else ""


def _mark_clusters(ax: Axes, model: Shown, labels: Host) -> None:
    """Draw a strip of the clusters' colours and numbers above an image."""
    clusters, starts, sizes = np.unique(labels, return_index=True, return_counts=True)
    ax.broken_barh(
        list(zip(starts - 0.5, sizes, strict=True)),
        (1.005, 0.04),
        facecolors=model.colors_of(clusters),
        transform=ax.get_xaxis_transform(),
        clip_on=False,
    )
    for cluster, start, size in zip(clusters, starts, sizes, strict=True):
        if size > len(labels) / 50:
            ax.text(
                start + (size - 1) / 2,
                1.022,
                model.name_of(cluster)[: max(3, 120 * size // len(labels))].rstrip("\\"),
                transform=ax.get_xaxis_transform(),
                ha="center",
                va="center",
                fontsize=8,
            )


def _telling_features(values: HostMatrix, labels: Host, most: int) -> Host:
    """Take all features if they are few, else the best markers of each cluster in turn."""
    if values.shape[1] <= 3 * most:
        return np.arange(values.shape[1])
    if labels.max() < 1:
        return np.sort(np.argsort(-_variances(values), kind="stable")[:most])
    members = indicator(labels).T
    own = members.sum(axis=1)[:, None], densified(members @ values), densified(members @ (values * values))
    sizes, sums, squares = (table.sum(axis=0) - table for table in own)
    ranked = np.argsort(-cohens_d(own, (sizes, sums, squares)), axis=1, kind="stable")[
        :, : max(1, most // (labels.max() + 1))
    ]
    return np.array(list(dict.fromkeys(ranked.ravel())))


def heat_map(
    model: Any,
    values: Any = None,
    ax: Axes | None = None,
    *,
    ids: Sequence[object] | None = None,
    features: Sequence[object] | None = None,
    annotations: Any = None,
) -> Axes:
    """Show the items in cluster order, as columns, by the features that tell the clusters apart.

    A result whose items are genes shows those as rows, each standardised, with the tree beside them.

    Parameters
    ----------
    model : Result or a fitted estimator
    values : (items, features), dense or sparse, or None
        None takes the markers of a result that has not been loaded.
    ids : sequence or None
        The items' names, unless the input has them.
    features : sequence or None
        Their names, unless `values` is a DataFrame.
    annotations : DataFrame or None
        Up to four columns, with a row for each item, to draw as tracks. A result brings its own.
    ax : Axes or None
        None makes a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import gpucluster, matplotlib.figure, sklearn.datasets
    >>> iris, ax = sklearn.datasets.load_iris(as_frame=True), matplotlib.figure.Figure().subplots()
    >>> _ = heat_map(gpucluster.cluster(iris.data, annotations=iris.target), ax=ax)
    """
    if annotations is not None and values is None and is_result(model):
        raise InputError("With annotations, give the values too. Or give the annotations to cluster().")
    model, values = with_values(model, values)
    tracks = model.annotations
    if annotations is not None:
        tracks = {
            name: own
            for name, column in pd.DataFrame(annotations).items()
            if (own := typed(column)) is not None
        }
    ax, ids = new_or_given(ax), getattr(values, "index", None) if ids is None else ids
    table, features = _table(values, features)
    if model.ancestors is not None:
        return gene_plots.draw_heat_map(model, table, features, tracks, ax)
    items, shown = _in_cluster_order(model, 1500), _telling_features(table, model.labels_, _MOST_MARKERS)
    draw_scores(ax, standard_scores(densified(table[items][:, shown]).T))
    _mark_clusters(ax, model, model.labels_[items])
    draw_tracks(ax, tracks, items)
    name_ticks(ax.yaxis, [features[at] for at in shown])
    note = _left_out(model, items)
    if ids is not None and not callable(ids) and len(items) <= MOST_NAMES:
        name_ticks(ax.xaxis, [ids[at] for at in items], 90)
    else:
        ax.set(xticks=[], xlabel=f"Items, by cluster and falling certainty{note}")
    return ax


def certainty_map(model: Any, values: Any = None, ax: Axes | None = None) -> Axes:
    """Map the items on their first two principal components; the less certain, the paler.

    Parameters
    ----------
    model : Result or a fitted estimator
    values : (items, features), dense or sparse, or None
        None takes the markers of a result that has not been loaded.
    ax : Axes or None
        None makes a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import gpucluster, matplotlib.figure, sklearn.datasets
    >>> iris, ax = sklearn.datasets.load_iris(as_frame=True), matplotlib.figure.Figure().subplots()
    >>> _ = certainty_map(gpucluster.cluster(iris.data), ax=ax)
    """
    model, values = with_values(model, values)
    ax, (table, features) = new_or_given(ax), _table(values, None)
    items = thinned(np.arange(table.shape[0]), 10_000)
    varied = np.sort(
        np.argsort(-_variances(table[items]), kind="stable")[: 500 if len(items) > 500 else 5000]
    )
    points, labels = np.ascontiguousarray(densified(table[items][:, varied]), float), model.labels_[items]
    if table.shape[1] > 2:
        points = (
            principal_components(CpuBackend(1), DenseSpace(points), 2)
            .apply(CpuBackend(1), DenseSpace(points))
            .points
        )
        ax.set(xlabel="Principal component 1", ylabel="Principal component 2")
    else:
        ax.set(xlabel="First feature", ylabel="Second feature" if len(features) > 1 else "")
    points = np.column_stack([points, np.zeros(len(items))])
    even = 1 / max(2, model.n_clusters_)
    strength = np.where(
        labels < 0,
        1,
        0.15 + 0.85 * np.clip((model.memberships_[items].max(axis=1) - even) / (1 - even), 0, 1),
    )
    ax.scatter(
        points[:, 0],
        points[:, 1],
        s=float(np.clip(6000 / len(items), 3, 45)),
        c=1 - (1 - model.colors_of(labels)) * strength[:, None],
        linewidths=0,
        rasterized=len(items) > 500,
    )
    for cluster in np.unique(labels[(labels >= 0) & (labels < MOST_NAMES)]):
        x, y = np.median(points[labels == cluster, :2], axis=0)
        ax.text(
            x,
            y,
            model.name_of(cluster),
            ha="center",
            va="center",
            weight="bold",
            bbox={"boxstyle": "circle,pad=0.15", "fc": "white", "ec": model.colors_of(cluster), "alpha": 0.8},
        )
    return ax


def profiles(
    model: Any, values: Any = None, ax: Axes | None = None, *, features: Sequence[object] | None = None
) -> Axes:
    """Draw the largest clusters' means across features that have an order, such as times.

    Parameters
    ----------
    model : Result or a fitted estimator
    values : (items, features), dense or sparse, or None
        None takes the markers of a result that has not been loaded.
    features : sequence or None
        Their names, unless `values` is a DataFrame.
    ax : Axes or None
        None makes a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import gpucluster, matplotlib.figure, sklearn.datasets
    >>> iris, ax = sklearn.datasets.load_iris(as_frame=True), matplotlib.figure.Figure().subplots()
    >>> _ = profiles(gpucluster.cluster(iris.data), ax=ax)
    """
    model, values = with_values(model, values)
    ax, (table, features) = new_or_given(ax), _table(values, features)
    shown = _telling_features(table, model.labels_, _MOST_MARKERS)
    for cluster in range(min(model.n_clusters_, _MOST_PROFILES)):
        block = densified(table[thinned(np.flatnonzero(model.labels_ == cluster), 2000)][:, shown])
        ax.plot(
            block.mean(axis=0),
            color=model.colors_of(cluster),
            label=model.name_of(cluster),
            marker="o" if len(shown) < 10 else None,
        )
        if model.n_clusters_ <= 5:
            ax.fill_between(
                range(len(shown)),
                *np.quantile(block, [0.25, 0.75], axis=0),
                color=model.colors_of(cluster),
                alpha=0.15,
                lw=0,
            )
    name_ticks(ax.xaxis, [features[at] for at in shown], 90)
    ax.set_ylabel("Mean value")
    note_left_out(ax, _MOST_PROFILES, model.n_clusters_)
    legend_beside(ax, title="Cluster")
    return ax


def profile_panels(
    model: Any, values: Any = None, ax: Axes | None = None, *, features: Sequence[object] | None = None
) -> Axes:
    """Give each of the 24 largest clusters a panel of its items' profiles, coloured by membership.

    Each item is standardised, as suits genes over times or conditions.

    Parameters
    ----------
    model : Result or a fitted estimator
    values : (items, features), dense or sparse, or None
        None takes the values of a result that has not been loaded.
    features : sequence or None
        Their names, unless `values` is a DataFrame.
    ax : Axes or None
        The panels are its `child_axes`. None makes a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import gpucluster, matplotlib.figure, sklearn.datasets
    >>> iris, ax = sklearn.datasets.load_iris(as_frame=True), matplotlib.figure.Figure().subplots()
    >>> _ = profile_panels(gpucluster.cluster(iris.data), ax=ax)
    """
    model, values = with_values(model, values)
    return gene_plots.draw_panels(model, *_table(values, features), new_or_given(ax))


def spectrum(model: Any, ax: Axes | None = None) -> Axes:
    """Show the eigenvalues of the macrostate or stochastic method, and the eigengap that was chosen.

    Parameters
    ----------
    model : Result or a fitted estimator
    ax : Axes or None
        None makes a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import gpucluster, matplotlib.figure, sklearn.datasets
    >>> iris, ax = sklearn.datasets.load_iris(as_frame=True), matplotlib.figure.Figure().subplots()
    >>> _ = spectrum(gpucluster.cluster(iris.data), ax=ax)
    """
    tree = tree_with(model, Macrostates | Walk, "the macrostate or stochastic method")
    if isinstance(tree.details, Macrostates):
        values = tree.details.spectrum.get(tree.start_run).rates
        count = tree.details.depths[0].max() + 1
    else:
        values = tree.details.eigenvalues.get(tree.start_run)
        count = tree.n_clusters if tree.subdivision is None else tree.subdivision.parents.max() + 1
    values = values[: max(12, 2 * count + 2)]
    ax = new_or_given(ax)
    numbers = np.arange(1, len(values) + 1)
    ax.scatter(numbers, values, c=np.where(numbers <= count, "#1f77b4", "#999999"), zorder=2)
    if count < len(values):
        ax.axvspan(count + 0.15, count + 0.85, color="#ffdd99", label=f"The eigengap after {count}")
        ax.legend(frameon=False, loc="center right")
    ax.locator_params(axis="x", integer=True)
    ax.set(
        xlabel="Eigenvalue number",
        ylabel="Relaxation rate" if isinstance(tree.details, Macrostates) else "Eigenvalue of the consensus",
    )
    return ax


def temperature_diagram(model: Any, ax: Axes | None = None) -> Axes:
    """Show how the largest clusters of the Potts method split and melt as the temperature rises.

    Parameters
    ----------
    model : Result or a fitted estimator
    ax : Axes or None
        None makes a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import gpucluster, matplotlib.figure, sklearn.datasets
    >>> iris, ax = sklearn.datasets.load_iris(as_frame=True), matplotlib.figure.Figure().subplots()
    >>> _ = temperature_diagram(gpucluster.cluster(iris.data, method="potts"), ax=ax)
    """
    tree = tree_with(model, Deferred, "the Potts method")
    magnet = tree.details.get(tree.start_run)
    ax = new_or_given(ax)
    if len(magnet.temperatures):
        for rank, sizes in enumerate(magnet.cluster_sizes.T[: max(6, tree.n_clusters)]):
            ax.plot(
                magnet.temperatures,
                sizes,
                color=colormaps["viridis"](min(0.9, rank / 6)),
                marker=".",
                label=("Largest", "Second", "Third")[rank] if rank < 3 else None,
            )
        height = magnet.cluster_sizes.max() / max(magnet.susceptibility.max(), 1e-300)
        ax.fill_between(
            magnet.temperatures,
            magnet.susceptibility * height,
            color="#dddddd",
            zorder=0,
            label="Susceptibility (scaled)",
        )
        ax.axvline(magnet.temperature, color="#d62728", ls="--", label="Closest to the result")
        legend_beside(ax)
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")
    ax.set(xlabel="Temperature", ylabel="Items in the cluster")
    return ax


def consensus_heat_map(model: Any, ax: Axes | None = None, *, k: int | None = None) -> Axes:
    """Show how often two items fell together, in the stochastic method or at one k of `k_range`.

    Parameters
    ----------
    model : Result or a fitted estimator
    k : int or None
        None takes the stochastic method, or else the k with the fewest ambiguous pairs.
    ax : Axes or None
        None makes a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import gpucluster, matplotlib.figure, sklearn.datasets
    >>> iris, ax = sklearn.datasets.load_iris(as_frame=True), matplotlib.figure.Figure().subplots()
    >>> _ = consensus_heat_map(gpucluster.cluster(iris.data, k_range=(2, 4)), k=3, ax=ax)
    """
    if is_result(model) and (k is not None or (model.by_k is not None and "stochastic" not in model.methods)):
        k = int(model.by_k["pac"].idxmin()) if k is None else k
        if model.by_k is None or k not in model.by_k.index:
            raise InputError(f"This result has no consensus for k = {k}. Give a k_range that holds it.")
        return study_plots.draw_consensus(first_of(model)[1], k, ax)
    tree = tree_with(model, Walk, "the stochastic method or with k_range")
    shown = Shown.of_arrays(tree.labels, tree.memberships, tree.names)
    return draw_walk(tree.details, shown, np.arange(len(tree.labels)), ax)


def draw_walk(walk: Walk, shown: Shown, rows: Host, ax: Axes | None) -> Axes:
    """Draw the stochastic method's consensus. `rows` are those of the items that are `shown`."""
    ax = new_or_given(ax)
    items = _in_cluster_order(shown, 300)
    block = walk.block(rows[items], rows[items])
    image = ax.imshow(
        block / (block.max() or 1), cmap="Blues", vmin=0, vmax=1, interpolation="none", aspect="auto"
    )
    ax.figure.colorbar(
        image, cax=ax.inset_axes((1.02, 0.25, 0.025, 0.5)), label="Share of runs together", ticks=[0, 0.5, 1]
    )
    _mark_clusters(ax, shown, shown.labels_[items])
    note = _left_out(shown, items)
    ax.set(xticks=[], yticks=[], xlabel=f"Items, by cluster{note}", ylabel="The same items")
    return ax


def least_certain(
    model: Any, ax: Axes | None = None, *, ids: Sequence[object] | None = None, count: int = 12
) -> Axes:
    """Show how the least certain items are shared among the clusters.

    Parameters
    ----------
    model : Result or a fitted estimator
    ids : sequence or None
        The items' names, unless the input has them.
    count : int
        How many items.
    ax : Axes or None
        None makes a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import gpucluster, matplotlib.figure, sklearn.datasets
    >>> iris, ax = sklearn.datasets.load_iris(as_frame=True), matplotlib.figure.Figure().subplots()
    >>> _ = least_certain(gpucluster.cluster(iris.data), ax=ax)
    """
    model = as_model(model)
    ids = model.ids if ids is None else ids
    ax, inside = new_or_given(ax), np.flatnonzero(model.labels_ >= 0)
    items = inside[np.argsort(model.memberships_[inside].max(axis=1), kind="stable")[:count]]
    for row, shares in enumerate(model.memberships_[items]):
        order = np.argsort(-shares, kind="stable")[: (shares > 1e-3).sum()]
        starts = np.cumsum(shares[order]) - shares[order]
        ax.broken_barh(
            list(zip(starts, shares[order], strict=True)), (row - 0.4, 0.8), facecolors=model.colors_of(order)
        )
        for cluster, start in zip(order[:3], starts, strict=False):
            if shares[cluster] > 0.06:
                ax.text(
                    start + shares[cluster] / 2,
                    row,
                    model.name_of(cluster),
                    ha="center",
                    va="center",
                    fontsize=8,
                )
    name_ticks(ax.yaxis, [ids[item] if len(ids) else item for item in items])
    ax.set(xlim=(0, 1), ylim=(len(items) - 0.5, -0.5), xlabel="Membership of each cluster")
    return ax


def survival_curves(result: Any, ax: Axes | None = None) -> Axes:
    """Draw the Kaplan-Meier curves of the twelve largest clusters, with the numbers at risk below.

    Parameters
    ----------
    result : Result
        Of a job with `survival`.
    ax : Axes or None
        None makes a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import gpucluster, matplotlib.figure, sklearn.datasets
    >>> iris, ax = sklearn.datasets.load_iris(as_frame=True), matplotlib.figure.Figure().subplots()
    >>> known = {"months": iris.data["sepal length (cm)"], "dead": iris.target.index % 2}
    >>> result = gpucluster.cluster(iris.data, annotations=known, survival=("months", "dead"))
    >>> _ = survival_curves(result, ax)
    """
    _, found, record = first_of(result)
    if not record.get("survival"):
        raise InputError("This result has no survival. Give cluster() survival=(time, event).")
    return study_plots.draw_survival(record["survival"], found.spelt, np.arange(len(found.spelt)), ax)


def consensus_distributions(result: Any, ax: Axes | None = None) -> Axes:
    """Draw for each k the cumulative distribution of the pairs' consensus. A flat middle is a clear k.

    Parameters
    ----------
    result : Result
        Of a job with `k_range`.
    ax : Axes or None
        None makes a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import gpucluster, matplotlib.figure, sklearn.datasets
    >>> iris, ax = sklearn.datasets.load_iris(as_frame=True), matplotlib.figure.Figure().subplots()
    >>> _ = consensus_distributions(gpucluster.cluster(iris.data, k_range=(2, 4)), ax=ax)
    """
    if result.by_k is None:
        raise InputError("This result has no consensus for each k. Give cluster() a k_range.")
    return study_plots.draw_distributions(first_of(result)[1], ax)


def trait_heat_map(result: Any, ax: Axes | None = None) -> Axes:
    """Show how the modules' profiles correlate with the samples' traits. Significant ones are written in.

    Parameters
    ----------
    result : Result
        Of a job on genes, with `feature_annotations`.
    ax : Axes or None
        None makes a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import gpucluster, matplotlib.figure, sklearn.datasets
    >>> iris, ax = sklearn.datasets.load_iris(as_frame=True), matplotlib.figure.Figure().subplots()
    >>> pixels, rows = sklearn.datasets.load_digits().data[:200], {"row": [at // 8 for at in range(64)]}
    >>> _ = trait_heat_map(gpucluster.cluster(pixels, preset="genes", feature_annotations=rows), ax)
    """
    if result.traits.empty:
        raise InputError("This result has no traits. Cluster genes, and give feature_annotations.")
    return study_plots.draw_traits(result.traits, first_of(result)[1].spelt, ax)
