"""Eigenpairs of large symmetric operators.

The solvers are our own and serve all backends, because CuPy's `eigsh` is silent on failure and wrong on
repeated eigenvalues. Each wins somewhere, and all but the last check their residuals.

- `lanczos` serves whatever the others do not, or fail at. After it converges it searches again at right
  angles to what it found, which recovers repeated eigenvalues.
- `filtering` serves sparse matrices from 20,000 rows. It gives way to Lanczos where many eigenvalues tie with
  the last.
- `shift_invert` serves a stiff Γ, for which Lanczos would take thousands of steps. A count of operations,
  from the graph's depth, its widest separator and the spread of its rates, chooses it.
- `davidson` serves the papers' dense Γ from 1,000 items, which is too large for the cache.
- `krylov` serves principal components, of which those within the noise need not converge.
"""
