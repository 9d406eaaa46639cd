"""From measurements to coordinates: missing values, counts, variable features, batches, components.

Prepared blocks are made again for each use, unless the whole prepared matrix takes at most half the memory of
the input, as with microarrays. A dense matrix that is stored by columns is first copied by rows, if three
times its size fits in memory.

`principal_components` is the usual PCA. Each of the others has a reason:

- `components_of_residuals`, with the same solver, never makes prepared counts dense.
- `principal_scores` gives the tests every variance exactly, hundreds of times, on a few hundred host points.
- The second look's `find_signals` works on each cluster's Pearson residuals, and first rules out noise by a
  Cholesky factor.
"""
