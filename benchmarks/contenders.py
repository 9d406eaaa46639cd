"""Other ways from a file to labels: python benchmarks/contenders.py NAME FILE ITEMS LABELS.npy"""

import os
import sys
from functools import partial
from pathlib import Path

import numpy as np
from peer_versions import let_scanpy_use_pynndescent


def by_scanpy(search, path, items):
    import scanpy

    if path.suffix == ".h5ad":
        data = scanpy.read_h5ad(path)
        scanpy.pp.normalize_total(data)
        scanpy.pp.log1p(data)
    else:
        values = np.load(path)
        data = scanpy.AnnData(values if items == "rows" else values.T)
    if data.n_vars > 2000:
        scanpy.pp.highly_variable_genes(data, n_top_genes=2000, subset=True)
    if data.n_vars > 50:
        scanpy.pp.pca(data, 50)
    let_scanpy_use_pynndescent()
    scanpy.pp.neighbors(data, 15, transformer=search)
    scanpy.tl.leiden(data, flavor="igraph", n_iterations=2)
    return data.obs["leiden"].astype(int).to_numpy()


def by_scranpy(path, items):
    """Its own steps for logged values at their defaults, and its quickest markers, which have no AUC."""
    import scranpy

    genes, threads = np.load(path).T, {"num_threads": os.cpu_count()}
    variances = scranpy.model_gene_variances(genes, **threads)
    chosen = scranpy.choose_highly_variable_genes(variances["statistics"]["residual"], top=2000)
    components = scranpy.run_pca(genes[chosen], **threads)["components"]
    graph = scranpy.build_snn_graph(components, **threads)
    labels = np.asarray(scranpy.cluster_graph(graph)["membership"])
    scranpy.score_markers(genes, labels, compute_auc=False, compute_summary_min_rank=False, **threads)
    return labels


def by_flowsom(path, items):
    """It is told the number of populations."""
    from flowsom.models import FlowSOMEstimator

    return FlowSOMEstimator(n_clusters=12, seed=0).fit_predict(np.arcsinh(np.load(path) / 5))


def by_estimator(path, items):
    from gpucluster import MacrostateClustering, Preparation

    return MacrostateClustering().fit_predict(Preparation(preset="expression").fit_transform(np.load(path)))


CONTENDERS = {
    "scanpy, exact": partial(by_scanpy, "sklearn"),
    "scanpy, pynndescent": partial(by_scanpy, "pynndescent"),
    "scranpy": by_scranpy,
    "FlowSOM": by_flowsom,
    "estimator": by_estimator,
}

if __name__ == "__main__":
    name, file, side, out = sys.argv[1:]
    np.save(out, CONTENDERS[name](Path(file), side))
