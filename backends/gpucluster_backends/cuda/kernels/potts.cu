// Potts sweeps. Grid rows run over chains and grid columns over edges or items, so many small
// chains and one huge chain both fill the device. cpu/potts.py makes the same draws.

#define SPIN_MASK ((1u << SPIN_BITS) - 1)
enum Purpose { BONDS, SPINS, SEEDS };

__device__ inline u64 stream(u64 key, int sweep, Purpose purpose) {
    return split_mix(key, 3ull * sweep + purpose);
}

// 31 random bits.
__device__ inline u32 draw(u64 stream, u32 counter) {
    u32 x = counter + (u32)stream;
    x = (x ^ (x >> 16)) * 0x7FEB352Du;
    x = (x ^ (x >> 15) ^ (u32)(stream >> 32)) * 0x846CA68Bu;
    x = (x ^ (x >> 16)) * 0x9E3779B1u;
    return (x ^ (x >> 15)) >> 1;
}

// Counts the edges whose ends agree on the `compared` bits after the sweep before (0: no count),
// and unites this sweep's bonds.
extern "C" __global__ void draw_bonds(const int* first, const int* second, i64 n_edges, i64 n_items,
                                      i64 n_chains, const u64* keys, const u32* thresholds,
                                      const u32* states, int sweep, u32 compared, int drawing, int* parent,
                                      u32* together) {
    FOR_EACH_GRID_ROW(chain, n_chains) {
        const u64 numbers = stream(keys[chain], sweep, BONDS);
        const u32* state = states + chain * n_items;
        FOR_EACH_THREAD(edge, n_edges) {
            const int a = first[edge], b = second[edge];
            const u32 difference = state[a] ^ state[b];
            const i64 at = chain * n_edges + edge;
            if (compared && !(difference & compared)) ++together[at];
            if (drawing && !(difference & SPIN_MASK) && draw(numbers, (u32)edge) < thresholds[at])
                unite(parent + chain * n_items, a, b);
        }
    }
}

// Names each item's cluster in its state, sums sizes with one atomic per cluster and warp, marks
// the clusters that hold a Wolff seed and, for the penalty, threads each cluster's items into a list.
extern "C" __global__ void gather_clusters(i64 n_items, i64 n_chains, const u64* keys, int sweep,
                                           int sampler, int* parent, u32* states, int* sizes, int* seeded,
                                           int* heads, int* following) {
    FOR_EACH_GRID_ROW(chain, n_chains) {
        const u64 numbers = stream(keys[chain], sweep, SEEDS);
        const i64 base = chain * n_items;
        FOR_EACH_LANE(item, n_items) {
            const int root = item < n_items ? find_root(parent + base, (int)item) : -1;
            const u32 peers = __match_any_sync(ALL_LANES, root);
            if (root < 0) continue;
            if (lane_index() == __ffs(peers) - 1) atomicAdd(&sizes[base + root], __popc(peers));
            states[base + item] = (u32)root << SPIN_BITS | (states[base + item] & SPIN_MASK);
            if (sampler != SWENDSEN_WANG && (draw(numbers, (u32)item) & 1)) seeded[base + root] = sweep;
            if (sampler == PENALIZED_WOLFF) following[base + item] = atomicExch(&heads[base + root], (int)item);
        }
    }
}

// exp(-penalty * excess / T) as an integer, from one factor for each bit of the excess.
__device__ inline u64 decayed(const u64* decay, i64 excess) {
    u64 weight = 1ull << 31;
    for (int bit = 0; excess && weight; ++bit, excess >>= 1)
        if (excess & 1) weight = weight * decay[bit] >> 31;
    return weight >> 7;
}

// Each new spin depends on the spin counts that the last one left, so a chain's clusters go in turn:
// a block of one warp takes a chain, with its lanes over neighbours and then over spins.
extern "C" __global__ void respin_with_penalty(const i64* starts, const int* adjacent, i64 n_items,
                                               i64 n_chains, const u64* keys, const u64* decay, int sweep,
                                               int n_states, const int* sizes, const int* seeded,
                                               const int* heads, const int* following, u32* states) {
    __shared__ int totals[1 << SPIN_BITS];
    __shared__ int touching[1 << SPIN_BITS];
    __shared__ u64 weights[1 << SPIN_BITS];
    const int lane = lane_index();
    FOR_EACH_WARP(chain, n_chains) {
        const u64 numbers = stream(keys[chain], sweep, SPINS);
        const i64 base = chain * n_items;
        volatile u32* state = states + base;
        for (int spin = lane; spin < n_states; spin += WARP) totals[spin] = touching[spin] = 0;
        __syncwarp();
        for (i64 item = lane; item < n_items; item += WARP) atomicAdd(&totals[state[item] & SPIN_MASK], 1);
        __syncwarp();
        for (int root = 0; root < n_items; ++root) {
            if (seeded[base + root] != sweep) continue;
            const int size = sizes[base + root];
            if (lane == 0) totals[state[root] & SPIN_MASK] -= size;
            for (int member = heads[base + root]; member >= 0; member = following[base + member])
                for (i64 entry = starts[member] + lane; entry < starts[member + 1]; entry += WARP) {
                    const u32 other = state[adjacent[entry]];
                    if (other >> SPIN_BITS != (u32)root) atomicAdd(&touching[other & SPIN_MASK], 1);
                }
            __syncwarp();
            i64 fewest = n_items * n_items;
            for (int spin = 0; spin < n_states; ++spin)
                fewest = min(fewest, (i64)size * totals[spin] - touching[spin]);
            for (int spin = lane; spin < n_states; spin += WARP)
                weights[spin] =
                    decayed(decay + chain * DECAY_BITS, (i64)size * totals[spin] - touching[spin] - fewest);
            __syncwarp();
            u64 total = 0;
            for (int spin = 0; spin < n_states; ++spin) total += weights[spin];
            u64 target = draw(numbers, root) * total >> 31;
            int chosen = 0;
            while (weights[chosen] <= target) target -= weights[chosen++];
            for (int spin = lane; spin < n_states; spin += WARP) touching[spin] = 0;
            if (lane == 0) {
                totals[chosen] += size;
                for (int member = heads[base + root]; member >= 0; member = following[base + member])
                    state[member] = (u32)root << SPIN_BITS | chosen;
            }
            __syncwarp();
        }
    }
}

// Gives the clusters their new spins, records the largest sizes in row `measured` (-1: none) through
// a cascade of atomic maxima, and clears the work arrays for the next sweep.
extern "C" __global__ void respin(i64 n_items, i64 n_chains, const u64* keys, int sweep, int sampler,
                                  int n_states, i64 measured, i64 n_measured, const int* seeded, int* parent,
                                  int* sizes, int* heads, u32* states, int* largest) {
    FOR_EACH_GRID_ROW(chain, n_chains) {
        const u64 numbers = stream(keys[chain], sweep, SPINS);
        const i64 base = chain * n_items;
        FOR_EACH_THREAD(item, n_items) {
            const u32 root = states[base + item] >> SPIN_BITS;
            if (sampler == SWENDSEN_WANG || (sampler == WOLFF && seeded[base + root] == sweep))
                states[base + item] = root << SPIN_BITS | (u32)((u64)draw(numbers, root) * n_states >> 31);
            parent[base + item] = (int)item;
            if (root != item) continue;
            int size = sizes[base + item];
            sizes[base + item] = 0;
            if (sampler == PENALIZED_WOLFF) heads[base + item] = -1;
            if (measured < 0) continue;
            int* top = largest + (chain * n_measured + measured) * N_LARGEST;
            if (size > ((volatile int*)top)[N_LARGEST - 1])
                for (int rank = 0; rank < N_LARGEST && size; ++rank) size = min(size, atomicMax(&top[rank], size));
        }
    }
}
