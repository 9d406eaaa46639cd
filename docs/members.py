"""The members that a class's page shows. Its fitted attributes are in its docstring."""

import gpucluster

_OF_ESTIMATORS = ["fit", "fit_transform", "transform", "get_feature_names_out", "predict", "predict_proba"]
_OF_ONE_METHOD = ["score_samples", "custom_cluster", "consensus_block", "uncoupling", "stochastic_complement"]
_OF_NEIGHBORS = ["kneighbors", "kneighbors_graph"]
_OF_RESULTS = [name for name in vars(gpucluster.Result) if not name.startswith("_")]
SHOWN = list(dict.fromkeys(_OF_ESTIMATORS + _OF_ONE_METHOD + _OF_NEIGHBORS + _OF_RESULTS))
