"""Estimators pickled by release 0.3 look for their embedding here, under its former name."""

from gpucluster.structure.embedding import Embedding

Sample = Embedding
