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

// Counts the edges whose ends shared a cluster in the sweep before, and unites this sweep's bonds.
extern "C" __global__ void draw_bonds(const int* first, const int* second, i64 n_edges, i64 n_items,
                                      i64 n_chains, const u64* keys, const u32* thresholds,
                                      const u32* states, int sweep, int counting, int drawing, int* parent,
                                      u32* together) {
    FOR_EACH_GRID_ROW(chain, n_chains) {
        const u64 numbers = stream(keys[chain], sweep, BONDS);
        const u32* state = states + chain * n_items;
        FOR_EACH_THREAD(edge, n_edges) {
            const int a = first[edge], b = second[edge];
            const u32 difference = state[a] ^ state[b];
            const i64 at = chain * n_edges + edge;
            if (counting && !difference) ++together[at];
            if (drawing && !(difference & SPIN_MASK) && draw(numbers, (u32)edge) < thresholds[at])
                unite(parent + chain * n_items, a, b);
        }
    }
}

// Names each item's cluster in its state, sums sizes with one atomic per cluster and warp, and marks
// the clusters that hold a Wolff seed.
extern "C" __global__ void gather_clusters(i64 n_items, i64 n_chains, const u64* keys, int sweep,
                                           int sampler, int* parent, u32* states, int* sizes, int* seeded) {
    FOR_EACH_GRID_ROW(chain, n_chains) {
        const u64 numbers = stream(keys[chain], sweep, SEEDS);
        const i64 base = chain * n_items;
        FOR_EACH_LANE(item, n_items) {
            const int root = item < n_items ? find_root(parent + base, (int)item) : -1;
            const u32 peers = __match_any_sync(ALL_LANES, root);
            if (root < 0) continue;
            if (lane_index() == __ffs(peers) - 1) atomicAdd(&sizes[base + root], __popc(peers));
            states[base + item] = (u32)root << SPIN_BITS | (states[base + item] & SPIN_MASK);
            if (sampler == WOLFF && (draw(numbers, (u32)item) & 1)) seeded[base + root] = sweep;
        }
    }
}

// Gives the clusters their new spins, records the largest sizes in row `measured` (-1: none) through
// a cascade of atomic maxima, and clears the work arrays for the next sweep.
extern "C" __global__ void respin(i64 n_items, i64 n_chains, const u64* keys, int sweep, int sampler,
                                  int n_states, i64 measured, i64 n_measured, int* parent, u32* states,
                                  int* sizes, const int* seeded, int* largest) {
    FOR_EACH_GRID_ROW(chain, n_chains) {
        const u64 numbers = stream(keys[chain], sweep, SPINS);
        const i64 base = chain * n_items;
        FOR_EACH_THREAD(item, n_items) {
            const u32 root = states[base + item] >> SPIN_BITS;
            if (sampler == SWENDSEN_WANG || seeded[base + root] == sweep)
                states[base + item] = root << SPIN_BITS | (u32)((u64)draw(numbers, root) * n_states >> 31);
            parent[base + item] = (int)item;
            if (root != item) continue;
            int size = sizes[base + item];
            sizes[base + item] = 0;
            if (measured < 0) continue;
            int* top = largest + (chain * n_measured + measured) * N_LARGEST;
            if (size > ((volatile int*)top)[N_LARGEST - 1])
                for (int rank = 0; rank < N_LARGEST && size; ++rank) size = min(size, atomicMax(&top[rank], size));
        }
    }
}
