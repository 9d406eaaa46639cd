"""The public functions' work as a user of PyTorch, cupyx or cuVS would do it.

They check no input, and the searches stay in float32 without a proof. Each takes CuPy's arrays, and returns
what the answer of our own function is compared by.
"""

from importlib.util import find_spec

import numpy as np

from gpucluster_backends.arrays import fetch

TILE_ENTRIES = 1 << 28


def usable(library, is_rehearsal):
    """A rehearsal runs PyTorch's code on the host. The other libraries need a real device."""
    if library != "PyTorch":
        return not is_rehearsal and (library == "cupyx" or find_spec("cuvs") is not None)
    if find_spec("torch") is None:
        return False
    import torch

    return is_rehearsal or torch.cuda.is_available()


def tensor(array):
    import torch

    return torch.from_dlpack(array) if hasattr(array, "__dlpack__") else torch.from_numpy(fetch(array))


def torch_distances(points, power=2):
    import torch

    return torch.cdist(tensor(points), tensor(points), power)


def cuvs_distances(points):
    import cupy
    from cuvs.distance import pairwise_distance

    return cupy.asarray(pairwise_distance(points, points, metric="euclidean"))


def torch_search(points, count):
    """Return the distances to each row's nearest others, and their indices."""
    import torch

    rows = tensor(points)
    rows = (rows - rows.mean(dim=0)).float()
    norms = rows.square().sum(dim=1)
    found = [
        torch.addmm(norms, part, rows.T, alpha=-2).topk(count + 1, largest=False)
        for part in rows.split(max(1, TILE_ENTRIES // len(rows)))
    ]
    squared = torch.cat([part.values[:, 1:] for part in found]) + norms[:, None]
    return squared.clamp(min=0).sqrt(), torch.cat([part.indices[:, 1:] for part in found])


def torch_neighbors(points, count):
    return torch_search(points, count)[0]


def cuvs_neighbors(points, count):
    import cupy
    from cuvs.neighbors import brute_force

    rows = (points - points.mean(axis=0)).astype(np.float32)
    squared, _ = brute_force.search(brute_force.build(rows, metric="sqeuclidean"), rows, count + 1)
    return cupy.sqrt(cupy.asarray(squared)[:, 1:])


def torch_neighbor_rates(points):
    """A Laplacian with Gaussian weights at local scales. Ours also weighs density, so the answers differ."""
    import torch

    distances, others = torch_search(points, 15)
    scales = distances.double().mean(dim=1)
    weights = torch.exp(-2 * distances.square() / (scales[:, None] * scales[others])).ravel() / 2
    items = torch.arange(len(others), device=others.device)
    first, second = items.repeat_interleave(15), others.ravel()
    degrees = torch.zeros_like(scales).index_add(0, first, weights).index_add(0, second, weights)
    places = torch.stack([torch.cat([first, second, items]), torch.cat([second, first, items])])
    entries = torch.cat([-weights, -weights, degrees])
    torch.sparse_coo_tensor(places, entries, check_invariants=False).coalesce().to_sparse_csr()


def torch_diffusion_rates(points):
    """The papers' Γ without its cut-offs."""
    squared = torch_distances(points).square_().fill_diagonal_(np.inf)
    variance = squared.amin(dim=1).mean()
    rates = (squared / (-2 * variance)).exp_().div_(squared).neg_()
    rates.diagonal().copy_(-rates.sum(dim=1))
    return rates


def cupyx_eigenvalues(matrix, count):
    from cupyx.scipy.sparse.linalg import eigsh

    return eigsh(matrix, count, which="LA", tol=1e-9)[0]


def torch_roots(first, second, n_items):
    """Find components by hooking roots to smaller ones, and then jumping along the pointers."""
    import torch

    roots = torch.arange(n_items, device=first.device)
    while len(first):
        roots.scatter_reduce_(0, torch.maximum(first, second), torch.minimum(first, second), "amin")
        while not torch.equal(above := roots[roots], roots):
            roots = above
        first, second = roots[first], roots[second]
        apart = first != second
        first, second = first[apart], second[apart]
    return roots


def torch_potts(couplings, temperatures, *, n_sweeps, n_states=20):
    """Swendsen-Wang at all temperatures at once. Its random numbers differ, so nothing is compared."""
    import torch

    starts, columns = tensor(couplings.indptr).long(), tensor(couplings.indices).long()
    rows = torch.repeat_interleave(starts.diff())
    once = rows < columns
    n_items, place = couplings.shape[0], rows.device
    heats = torch.tensor(temperatures, device=place)[:, None]
    chances = -torch.expm1(-tensor(couplings.data)[once] / heats).float().ravel()
    offsets = n_items * torch.arange(len(heats), device=place)[:, None]
    first, second = (rows[once] + offsets).ravel(), (columns[once] + offsets).ravel()
    spins = torch.zeros(n_items * len(heats), dtype=torch.uint8, device=place)
    together = torch.zeros(len(first), dtype=torch.int32, device=place)
    for sweep in range(n_sweeps):
        bonded = (spins[first] == spins[second]) & (torch.rand_like(chances) < chances)
        roots = torch_roots(first[bonded], second[bonded], len(spins))
        spins = torch.randint_like(spins, n_states)[roots]
        if sweep >= n_sweeps // 2:
            together += roots[first] == roots[second]


def torch_doubly_stochastic(similarities):
    """The symmetric form of Sinkhorn's steps, to the same residual as ours."""
    matrix = tensor(similarities)
    scale = matrix.new_ones(len(matrix))
    while True:
        for _ in range(6):
            sums = scale * (matrix @ scale)
            scale = scale / sums.sqrt()
        if (sums - 1).abs().max() < 1e-12:
            return (matrix * scale).mul_(scale[:, None])


def torch_power_iteration(walk, count):
    """Iterate a block until its slow span stays, and give each row to the nearest of `count` far rows."""
    import torch

    matrix = tensor(walk)
    block, labels = torch.rand(len(matrix), count + 6, dtype=matrix.dtype, device=matrix.device), None
    while True:
        for _ in range(5):
            block = matrix @ block + 0.05 * block
        block = torch.linalg.qr(block)[0]
        modes = block @ torch.linalg.eigh(block.T @ (matrix @ block))[1][:, -count:]
        distances = (modes - modes[0]).norm(dim=1)[None]
        for _ in range(count - 1):
            farthest = modes[distances.amin(dim=0).argmax()]
            distances = torch.cat([distances, (modes - farthest).norm(dim=1)[None]])
        nearest = distances.argmin(dim=0)
        before, labels = labels, nearest == nearest[0]
        if before is not None and torch.equal(before, labels):
            return labels
