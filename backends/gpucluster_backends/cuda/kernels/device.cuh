// Put in front of every .cu file by the loader. Bare NVRTC has no standard headers.

typedef long long i64;
typedef unsigned long long u64;
typedef unsigned int u32;
typedef unsigned char u8;

#define WARP 32
#define ALL_LANES 0xffffffffu

__device__ inline int lane_index() { return threadIdx.x % WARP; }
__device__ inline i64 thread_index() { return (i64)blockIdx.x * blockDim.x + threadIdx.x; }
__device__ inline i64 thread_count() { return (i64)gridDim.x * blockDim.x; }

// Grid-stride loops. In the warp forms all lanes make the same number of turns, as ballots need.
#define FOR_EACH_THREAD(i, n) for (i64 i = thread_index(); i < (n); i += thread_count())
#define FOR_EACH_WARP(i, n) for (i64 i = thread_index() / WARP; i < (n); i += thread_count() / WARP)
#define FOR_EACH_LANE(i, n) for (i64 i = thread_index(); i - lane_index() < (n); i += thread_count())
#define FOR_EACH_GRID_ROW(i, n) for (i64 i = blockIdx.y; i < (n); i += gridDim.y)

// An input's values are read in the type that they are stored in, which their size tells: whole numbers of
// one or two bytes, or floats of four or eight. All threads take the same branch.
__device__ inline double load_value(const u8* values, int item_size, i64 at) {
    if (item_size == 1) return values[at];
    if (item_size == 2) return ((const unsigned short*)values)[at];
    if (item_size == 4) return ((const float*)values)[at];
    return ((const double*)values)[at];
}

// log2(1 + factor x value), raised first to `floor`. A gap stays one.
__device__ inline double take_log(double value, double factor, double floor) {
    const double scaled = value * factor;
    return log2(1.0 + (scaled < floor ? floor : scaled));
}

// Adds up `lanes` neighbouring lanes (a power of two); each of them gets the total.
__device__ inline double sum_over_lanes(double value, int lanes) {
    for (int step = lanes / 2; step > 0; step /= 2) value += __shfl_xor_sync(ALL_LANES, value, step);
    return value;
}

// Number `place` of the SplitMix64 sequence that starts at `key`.
__device__ inline u64 split_mix(u64 key, u64 place) {
    u64 z = key + (place + 1) * 0x9E3779B97F4A7C15ull;
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ull;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBull;
    return z ^ (z >> 31);
}

// Lock-free union-find. A parent is never larger than its child, so a root is the smallest item
// of its tree and no race can make a cycle; a stale path-halving write still names an ancestor.
__device__ inline int find_root(volatile int* parent, int item) {
    int above = parent[item];
    while (above != item) {
        const int next = parent[above];
        if (next != above) parent[item] = next;
        item = above;
        above = next;
    }
    return item;
}

__device__ inline void unite(int* parent, int a, int b) {
    a = find_root(parent, a);
    b = find_root(parent, b);
    while (a != b) {
        const int high = max(a, b), low = min(a, b);
        const int seen = atomicCAS(&parent[high], high, low);
        if (seen == high) return;
        a = find_root(parent, seen);
        b = find_root(parent, low);
    }
}
