// The orthogonalisation of a Lanczos step. Each block owns a stretch of the vectors. It leaves its part
// of each dot product for the next launch, in which every block adds the parts up in the same order.

#define THREADS 128

__device__ inline double whole(const double* parts, i64 row) {
    double total = 0.0;
    for (i64 block = 0; block < gridDim.x; ++block) total += parts[row * gridDim.x + block];
    return total;
}

// Takes from `vector` its overlaps with basis rows `take_from` to `last`, which `parts` holds, and measures
// those with rows `measure_from` to `last`. Row `last` + 1 stands for the vector itself.
extern "C" __global__ void lanczos_pass(const double* basis, i64 length, i64 last, i64 take_from,
                                        i64 measure_from, const double* parts, const double* noise,
                                        double noise_share, double* reach, double* vector, double* column,
                                        double* new_parts) {
    __shared__ double overlaps[THREADS];
    const i64 stretch = (length + gridDim.x - 1) / gridDim.x;
    const i64 begin = blockIdx.x * stretch, end = min(begin + stretch, length);
    for (i64 base = take_from; base <= last; base += THREADS) {
        const i64 count = min((i64)THREADS, last + 1 - base);
        if (threadIdx.x < count) {
            overlaps[threadIdx.x] = whole(parts, base + threadIdx.x);
            if (blockIdx.x == 0) column[base + threadIdx.x] += overlaps[threadIdx.x];
        }
        __syncthreads();
        for (i64 at = begin + threadIdx.x; at < end; at += THREADS) {
            double taken = 0.0;
            for (i64 row = 0; row < count; ++row) taken += overlaps[row] * basis[(base + row) * length + at];
            vector[at] -= taken;
        }
        __syncthreads();
    }
    if (noise_share > 0.0) {
        // Every block arrives at the same maximum, whether or not the first has stored it yet.
        if (threadIdx.x == 0) {
            overlaps[0] = max(reach[0], sqrt(whole(parts, last + 1)));
            if (blockIdx.x == 0) reach[0] = overlaps[0];
        }
        __syncthreads();
        for (i64 at = begin + threadIdx.x; at < end; at += THREADS)
            vector[at] += noise_share * overlaps[0] * noise[at];
        __syncthreads();
    }
    for (i64 row = measure_from + threadIdx.x / WARP; row <= last + 1; row += THREADS / WARP) {
        const double* other = row > last ? vector : basis + row * length;
        double total = 0.0;
        for (i64 at = begin + lane_index(); at < end; at += WARP) total += other[at] * vector[at];
        total = sum_over_lanes(total, WARP);
        if (lane_index() == 0) new_parts[row * gridDim.x + blockIdx.x] = total;
    }
}

extern "C" __global__ void lanczos_finish(double* basis, i64 length, i64 last, const double* parts,
                                          const double* vector, double* column) {
    const double norm = sqrt(whole(parts, last + 1));
    if (thread_index() == 0) column[last + 1] = norm;
    FOR_EACH_THREAD(at, length) basis[(last + 1) * length + at] = vector[at] / norm;
}
