"""A program written against release 0.1.0. It ran there as it stands, and must not be changed."""

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse

import gpucluster
from gpucluster import KernelKMeans, MacrostateClustering, PottsClustering, Preparation, StochasticClustering
from gpucluster.report import plots

frame = gpucluster.read(
    "samples.tsv", delimiter="tab", decimal=".", header=True, ids=True, drop_columns=["g29"]
)
assert frame.shape == (24, 29)
assert frame.attrs["notes"]
X = Preparation(preset="expression", max_missing=0.5, log=False, n_features=0, center=True).fit_transform(
    frame
)
counts = sparse.csr_array(np.rint(np.exp(frame.to_numpy())))
assert Preparation(preset="expression").fit_transform(counts).toarray().shape == (24, 29)

shared = {"metric": "euclidean", "metric_params": None, "n_neighbors": None, "neighbor_search": "exact"}
shared |= {"backend": "cpu", "random_state": 0, "n_jobs": 1, "verbose": False}
macrostate = MacrostateClustering(max_clusters=40, max_depth=1, partial=False, **shared).fit(
    X, sample_weight=np.ones(24)
)
potts = PottsClustering(n_states=20, n_chains=1, sampler="swendsen_wang", **shared).fit(X)
stochastic = StochasticClustering(max_clusters=40, n_repeats=5, max_run_steps=200, **shared).fit(X)
for model in (macrostate, potts, stochastic):
    assert model.labels_.tolist() == model.predict(X + 1e-3).tolist() == [0] * 10 + [1] * 8 + [2] * 6
    assert model.memberships_.shape == model.predict_proba(X).shape == (24, model.n_clusters_)
    assert model.explanation_.startswith("3 cluster")
    assert {stage["backend"] for stage in model.stages_} == {model.backend_} == {"cpu"}

assert macrostate.gap_ > 1
assert (np.diff(macrostate.eigenvalues_) >= 0).all()
assert macrostate.certainties_.min() > 0.68
assert macrostate.n_lp_iterations_ >= 0
assert macrostate.solutions_[3].labels.tolist() == macrostate.hierarchy_[-1].tolist()
assert np.allclose(macrostate.transition_matrix_.sum(axis=1), 0)

assert potts.temperature_ in potts.temperatures_
assert potts.labels_by_temperature_.shape == (26, 24)
assert potts.correlations_.shape == potts.couplings_.shape == (24, 24)
assert (potts.susceptibility_.shape, potts.cluster_sizes_.shape, potts.size_variances_.shape) == (
    (26,),
    (26, 20),
    (26, 6),
)
assert np.isfinite(potts.score_samples(X) + potts.bandwidths_).all()

assert stochastic.eigenvalues_[0] == 1
assert (len(stochastic.labelings_), stochastic.trajectory_.shape) == (24, (0, 24))
assert stochastic.item_consensus_.mean() > 0.5 < stochastic.cluster_consensus_.min()
assert stochastic.custom_cluster(0, 2, 10)[0] == 0
assert stochastic.consensus_block(scaled=True).shape == (24, 24)
assert stochastic.uncoupling() < 0.5
assert stochastic.stochastic_complement(0).shape == (10, 10)

cut = KernelKMeans(n_clusters=3, weighted=False).fit(X)
assert cut.objective_ > gpucluster.normalized_cut(potts.couplings_, cut.labels_)
assert MacrostateClustering(neighbor_search="approximate").fit(X).n_clusters_ == 3

axes = iter(Figure().subplots(7))
for plot in (plots.heat_map, plots.certainty_map, plots.profiles):
    plot(macrostate, X, next(axes))
plots.least_certain(macrostate, next(axes))
plots.spectrum(stochastic, next(axes))
plots.temperature_diagram(potts, next(axes))
plots.consensus_heat_map(stochastic, next(axes))
