// Neighbour search: selection from a tile of dot products, exact distances, and list overlaps.

// The warp inserts one entry into an ascending list, each lane moving one place at a time.
__device__ inline void insert(volatile float* distances, volatile int* indices, int width, float distance,
                              int index) {
    for (int base = (width - 1) / WARP * WARP; base >= 0; base -= WARP) {
        const int place = base + lane_index();
        const bool changes = place < width && distances[place] > distance;
        const bool shifts = changes && place > 0 && distances[place - 1] > distance;
        const float new_distance = shifts ? distances[place - 1] : distance;
        const int new_index = shifts ? indices[place - 1] : index;
        __syncwarp();
        if (changes) {
            distances[place] = new_distance;
            indices[place] = new_index;
        }
    }
    __syncwarp();
}

// A warp reads a row of dot products 32 columns at a time, and a ballot finds the few that beat its list's
// last. `norms` are those of the columns' items, which begin at `first_item`. The item `skipped` is left out.
__device__ inline void select_from_row(const float* dots, float norm, const float* norms, i64 first_item,
                                       i64 n_columns, i64 skipped, int width, volatile float* list, int* listed) {
    float bound = list[width - 1];
    for (i64 base = 0; base < n_columns; base += WARP) {
        const i64 column = base + lane_index();
        const bool valid = column < n_columns && first_item + column != skipped;
        const float distance = valid ? norm + norms[first_item + column] - 2.0f * dots[column] : 0.0f;
        for (u32 hits = __ballot_sync(ALL_LANES, valid && distance < bound); hits; hits &= hits - 1) {
            const int source = __ffs(hits) - 1;
            const float offered = __shfl_sync(ALL_LANES, distance, source);
            if (offered < bound) {
                insert(list, listed, width, offered, (int)(first_item + base + source));
                bound = list[width - 1];
            }
        }
    }
}

extern "C" __global__ void select_nearest(const float* dots, const float* norms, i64 first_row, i64 n_rows,
                                          i64 first_column, i64 n_columns, int width, float* distances,
                                          int* indices) {
    FOR_EACH_WARP(row, n_rows) {
        select_from_row(dots + row * n_columns, norms[first_row + row], norms, first_column, n_columns,
                        first_row + row, width, distances + row * width, indices + row * width);
    }
}

// The rows of the tile belong to the queries that are `asked`.
extern "C" __global__ void select_for_queries(const float* dots, const int* asked, i64 n_rows,
                                              const float* query_norms, const float* norms, i64 first_column,
                                              i64 n_columns, int width, float* distances, int* indices) {
    FOR_EACH_WARP(row, n_rows) {
        const i64 query = asked[row];
        select_from_row(dots + row * n_columns, query_norms[query], norms, first_column, n_columns, -1, width,
                        distances + query * width, indices + query * width);
    }
}

// Distance and selection in one, for few features: a thread keeps its item in registers and walks through
// all others, which the threads of a warp read together. Ties go to the smaller index.
// A launch covers only the others from `first` to `last`, so that it is short.
extern "C" __global__ void nearest_directly(const double* points, i64 n_items, int n_features, i64 first, i64 last,
                                            int width, double* distances, int* indices) {
    FOR_EACH_THREAD(item, n_items) {
        double own[DIRECT_FEATURES];
#pragma unroll
        for (int feature = 0; feature < DIRECT_FEATURES; ++feature)
            own[feature] = feature < n_features ? points[item * n_features + feature] : 0.0;
        double* list = distances + item * width;
        int* listed = indices + item * width;
        double bound = list[width - 1] * list[width - 1] * (1.0 + 1e-15);
        for (i64 other = first; other < last; ++other) {
            double total = 0.0;
#pragma unroll
            for (int feature = 0; feature < DIRECT_FEATURES; ++feature) {
                if (feature == n_features) break;
                const double difference = own[feature] - points[other * n_features + feature];
                total += difference * difference;
            }
            if (total > bound || other == item) continue;
            const double distance = sqrt(total);
            if (distance >= list[width - 1]) continue;
            int place = width - 1;
            for (; place > 0 && list[place - 1] > distance; --place)
                list[place] = list[place - 1], listed[place] = listed[place - 1];
            list[place] = distance, listed[place] = (int)other;
            bound = list[width - 1] * list[width - 1] * (1.0 + 1e-15);
        }
    }
}

// All probed cells at once. A block takes some items of one cell, each in a thread's registers, and passes the
// items of the cells that it meets through shared memory. A task is (cell, first item, last item + 1).
#define STAGED 64
extern "C" __global__ void search_cells(const float* points, int n_features, const i64* tasks, i64 n_tasks,
                                        const i64* bounds, const i64* met_starts, const i64* met, int width,
                                        float* distances, int* indices) {
    __shared__ float staged[STAGED * PROBED_FEATURES];
    const int padded = (n_features + 7) / 8 * 8;
    FOR_EACH_GRID_ROW(task, n_tasks) {
        const i64 cell = tasks[3 * task], item = tasks[3 * task + 1] + threadIdx.x;
        const bool has_item = item < tasks[3 * task + 2];
        float own[PROBED_FEATURES];
#pragma unroll
        for (int feature = 0; feature < PROBED_FEATURES; ++feature)
            own[feature] = has_item && feature < n_features ? points[item * n_features + feature] : 0.0f;
        float* list = distances + item * width;
        int* listed = indices + item * width;
        float bound = has_item ? list[width - 1] : -1.0f;
        for (i64 turn = met_starts[cell]; turn < met_starts[cell + 1]; ++turn) {
            const i64 stop = bounds[met[turn] + 1];
            for (i64 base = bounds[met[turn]]; base < stop; base += STAGED) {
                const int count = (int)min((i64)STAGED, stop - base);
                __syncthreads();
                for (int at = threadIdx.x; at < count * padded; at += blockDim.x)
                    staged[at] = at % padded < n_features ? points[(base + at / padded) * n_features + at % padded] : 0.0f;
                __syncthreads();
                for (int other = 0; has_item && other < count; ++other) {
                    float total = 0.0f;
#pragma unroll
                    for (int feature = 0; feature < PROBED_FEATURES; ++feature) {
                        if (feature % 8 == 0 && feature == padded) break;
                        const float difference = own[feature] - staged[other * padded + feature];
                        total = fmaf(difference, difference, total);
                    }
                    if (total >= bound || base + other == item) continue;
                    int place = width - 1;
                    for (; place > 0 && list[place - 1] > total; --place)
                        list[place] = list[place - 1], listed[place] = listed[place - 1];
                    list[place] = total, listed[place] = (int)(base + other);
                    bound = list[width - 1];
                }
            }
        }
    }
}

// `lanes` threads (a power of two) share a pair, so that short rows still fill a warp.
extern "C" __global__ void pair_distances(const double* left, const double* right, i64 n_features,
                                          const int* first, const int* second, i64 n_pairs, int lanes,
                                          double* out) {
    FOR_EACH_LANE(slot, n_pairs * lanes) {
        const i64 pair = slot / lanes;
        double total = 0.0;
        if (pair < n_pairs) {
            const double* a = left + first[pair] * n_features;
            const double* b = right + second[pair] * n_features;
            for (i64 feature = slot % lanes; feature < n_features; feature += lanes) {
                const double difference = a[feature] - b[feature];
                total += difference * difference;
            }
        }
        total = sum_over_lanes(total, lanes);
        if (pair < n_pairs && slot % lanes == 0) out[pair] = total;
    }
}

extern "C" __global__ void neighbor_overlap(const int* neighbors, i64 n_items, int width, int* shared,
                                            bool* mutual) {
    FOR_EACH_THREAD(entry, n_items * width) {
        const i64 item = entry / width;
        const int* own = neighbors + item * width;
        const int* theirs = neighbors + (i64)neighbors[entry] * width;
        int count = 1;
        bool returned = false;
        for (int a = 0; a < width; ++a) {
            const int other = theirs[a];
            returned |= other == item;
            for (int b = 0; b < width; ++b) count += own[b] == other;
        }
        shared[entry] = count + returned;
        mutual[entry] = returned;
    }
}
