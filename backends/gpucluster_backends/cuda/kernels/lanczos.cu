// The orthogonalisation of a Lanczos step. Each block owns a stretch of the vectors, and leaves its part of
// each dot product. The block that finishes last adds the parts up, always in the same order.

#define THREADS 128

// Takes from `vector` its `overlaps` with basis rows `take_from` to `last`, and measures the `new_overlaps` with
// rows `measure_from` to `last`. Row `last` + 1 stands for the vector itself. `n_finished` starts and ends as 0.
extern "C" __global__ void lanczos_pass(const double* basis, i64 length, i64 last, i64 take_from,
                                        i64 measure_from, const double* overlaps, const double* noise,
                                        double noise_share, double* reach, double* vector, double* column,
                                        double* parts, int* n_finished, double* new_overlaps) {
    __shared__ int n_before[1];
    const i64 stretch = (length + gridDim.x - 1) / gridDim.x;
    const i64 begin = blockIdx.x * stretch, end = min(begin + stretch, length);
    const double longest = noise_share > 0.0 ? max(reach[0], sqrt(overlaps[last + 1])) : 0.0;
    if (take_from <= last)
        for (i64 at = begin + threadIdx.x; at < end; at += THREADS) {
            double taken = 0.0;
#pragma unroll 8
            for (i64 row = take_from; row <= last; ++row) taken += overlaps[row] * basis[row * length + at];
            const double left = vector[at] - taken;
            vector[at] = noise_share > 0.0 ? left + noise_share * longest * noise[at] : left;
        }
    __syncthreads();
    for (i64 row = measure_from + threadIdx.x / WARP; row <= last + 1; row += THREADS / WARP) {
        const double* other = row > last ? vector : basis + row * length;
        double total = 0.0;
#pragma unroll 8
        for (i64 at = begin + lane_index(); at < end; at += WARP) total += other[at] * vector[at];
        total = sum_over_lanes(total, WARP);
        if (lane_index() == 0) parts[row * gridDim.x + blockIdx.x] = total;
    }
    __threadfence();  // the parts must be visible to other blocks before the count says so
    __syncthreads();
    if (threadIdx.x == 0) n_before[0] = atomicAdd(n_finished, 1);
    __syncthreads();
    if (n_before[0] < (int)gridDim.x - 1) return;

    __threadfence();
    const volatile double* all_parts = parts;
    for (i64 row = measure_from + threadIdx.x / WARP; row <= last + 1; row += THREADS / WARP) {
        double total = 0.0;
#pragma unroll 8
        for (i64 block = lane_index(); block < gridDim.x; block += WARP) total += all_parts[row * gridDim.x + block];
        total = sum_over_lanes(total, WARP);
        if (lane_index() == 0) new_overlaps[row] = total;
    }
    for (i64 row = take_from + threadIdx.x; row <= last; row += THREADS) column[row] += overlaps[row];
    if (threadIdx.x == 0) {
        if (noise_share > 0.0) reach[0] = longest;
        *n_finished = 0;
    }
}

extern "C" __global__ void lanczos_finish(double* basis, i64 length, i64 last, const double* overlaps,
                                          const double* vector, double* column) {
    const double norm = sqrt(overlaps[last + 1]);
    if (thread_index() == 0) column[last + 1] = norm;
    FOR_EACH_THREAD(at, length) basis[(last + 1) * length + at] = vector[at] / norm;
}
