"""Arrays and kernels for gpucluster: one contract, met by a CPU and a CUDA backend.

No method asks which backend it has. An array is typed `Host`, `Device`, or `Anywhere` if an earlier stage
left it; read that through `backend.resident` or `fetch`. mypy keeps the first two apart, and the emulated
device catches the other mix-ups when the tests run.

One seed gives one answer because:

- Potts scans draw from a counter-based generator, keyed by seed, temperature, replicate, sweep and edge or
  root. They compare integers, and name a cluster by its smallest item.
- k-means sums its centres in fixed-point integers, in batches of a fixed size.
- Tiles and spans do not depend on the threads, the workers or the memory limit. Copies of an item are made
  equal again after every matrix product.
- Sparse products and sums by label add in a fixed order, without floating-point atomics. They are our own
  kernels: cuSPARSE's are not repeatable, and CuPy's product of two sparse matrices is reported to return
  zeros at large sizes.
- A large Gram matrix is formed in float32 from values rounded to whole steps, so few that every sum is exact.
  That moves a value by at most 0.6% of its feature's spread, and only the axes depend on it.
- The axes of sparse counts come from values rounded likewise, added in one order without fused multiply-add.
  How full the kept genes are chooses that way, and not how the counts are stored. Scores are in float64.
- Start vectors are made on the host, and ties go to the smaller index. Sorts that decide anything are stable:
  NumPy's default sort, and SciPy's orderings that use it, break ties by the processor.
- Dense neighbours are shortlisted in float32, 1,024 features at a time, and ranked in float64 from direct
  differences. The exact search proves each list by a rounding bound, or searches again.

To add a backend:

1. Subclass `Backend` in protocol.py, which serves the functions and the estimators. `cluster` also needs
   `ApplicationBackend` in application.py. tests/emulator/functions.py lists all that the methods ask of `xp`,
   and cuda/sparse.py all that they ask of a sparse matrix.
2. Teach `is_on_device`, `fetch` and `namespace` in arrays.py the new arrays.
3. Name it in selection.py, and import its library only when it is selected. `get_backend` and the functions'
   calls.py take any device for CUDA.
4. Add the name to the `backend` fixture in tests/conftest.py, so that every method test runs on it.
   app/cli/parity.py can compare it with the CPU, though `doctor` asks for CUDA.
"""
