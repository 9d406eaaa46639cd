// CSR matrices. `lanes` threads (a power of two, up to a warp) share a row, and always add up in the same order.

enum Given { ENTRIES = 1, BEFORE = 2, AFTER = 4 };

// With one lane, neighbouring threads take neighbouring columns of `vectors`, and read the row together.
extern "C" __global__ void sparse_product(const i64* starts, const int* columns, const u8* entries,
                                          int item_size, const double* before, const double* after,
                                          int given, i64 n_rows, const double* vectors, i64 width, int lanes,
                                          double* out) {
    const int lane_bits = __ffs(lanes) - 1;
    FOR_EACH_LANE(slot, n_rows * width * lanes) {
        const i64 cell = slot >> lane_bits, row = width == 1 ? cell : cell / width;
        const int lane = slot & (lanes - 1);
        double total = 0.0;
        if (row < n_rows) {
            const double* vector = vectors + (cell - row * width);
            const i64 stop = starts[row + 1];
            for (i64 entry = starts[row] + lane; entry < stop; entry += lanes) {
                const i64 column = columns[entry];
                double term = vector[column * width];
                if (given & BEFORE) term *= before[column];
                if (given & ENTRIES) term *= load_value(entries, item_size, entry);
                total += term;
            }
        }
        total = sum_over_lanes(total, lanes);
        if (row >= n_rows || lane) continue;
        if (given & AFTER) total *= after[row];
        out[cell] = total;
    }
}

// One cell of the same in float32, with a row's terms added in their order as the CPU adds them.
__device__ inline float single_cell(const i64* starts, const int* columns, const float* entries,
                                    const float* vectors, i64 width, i64 cell) {
    const i64 row = cell / width, stop = starts[row + 1];
    const float* vector = vectors + (cell - row * width);
    float total = 0.0f;
    for (i64 entry = starts[row]; entry < stop; ++entry) total += entries[entry] * vector[columns[entry] * width];
    return total;
}

extern "C" __global__ void single_product(const i64* starts, const int* columns, const float* entries, i64 n_rows,
                                          const float* vectors, i64 width, float* out) {
    FOR_EACH_THREAD(cell, n_rows * width) out[cell] = single_cell(starts, columns, entries, vectors, width, cell);
}

// The next term of a Chebyshev recurrence takes the place of the earlier one.
extern "C" __global__ void chebyshev_step(const i64* starts, const int* columns, const float* entries, i64 n_rows,
                                          i64 width, float centre, float factor, const float* weights,
                                          const float* forcing, const float* current, float* earlier) {
    FOR_EACH_THREAD(cell, n_rows * width) {
        const float image = single_cell(starts, columns, entries, current, width, cell) - centre * current[cell];
        earlier[cell] = (image + weights[cell % width] * forcing[cell]) * factor - earlier[cell];
    }
}

extern "C" __global__ void sum_segments(const i64* starts, const i64* order, const double* values,
                                        i64 n_segments, int lanes, double* out) {
    FOR_EACH_LANE(slot, n_segments * lanes) {
        const i64 segment = slot / lanes;
        double total = 0.0;
        if (segment < n_segments)
            for (i64 at = starts[segment] + slot % lanes; at < starts[segment + 1]; at += lanes)
                total += values[order[at]];
        total = sum_over_lanes(total, lanes);
        if (segment < n_segments && slot % lanes == 0) out[segment] = total;
    }
}

extern "C" __global__ void entry_rows(const i64* starts, i64 n_rows, int* rows) {
    FOR_EACH_THREAD(entry, starts[n_rows]) {
        i64 low = 0, high = n_rows;
        while (high - low > 1) {
            const i64 middle = (low + high) / 2;
            if (starts[middle] <= entry) low = middle;
            else high = middle;
        }
        rows[entry] = (int)low;
    }
}
