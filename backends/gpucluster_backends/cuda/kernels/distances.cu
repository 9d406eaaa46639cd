// All that follows the product in a matrix of distances, in one pass over it.

// Turns dot products into distances, or with `halved_squares` into half their squares. Where a squared
// distance is at most its row's `doubtful`, the product has cancelled, and the warp takes direct differences.
// With `mirrors`, only the pairs on and above the diagonal are read, and each is written to both its places.
extern "C" __global__ void finish_distances(double* dots, i64 n_rows, i64 n_columns, const double* left,
                                            const double* right, i64 n_features, const double* left_norms,
                                            const double* right_norms, const double* doubtful,
                                            int halved_squares, int mirrors) {
    const i64 n_warps = (n_columns + DISTANCES_AT_ONCE * WARP - 1) / (DISTANCES_AT_ONCE * WARP);
    FOR_EACH_GRID_ROW(row, n_rows) {
        double* line = dots + row * n_columns;
        const double norm = left_norms[row], bound = doubtful[row];
        const i64 least = mirrors ? row : 0;
        FOR_EACH_WARP(part, n_warps) {
            if ((part + 1) * DISTANCES_AT_ONCE * WARP <= least) continue;
            const i64 first = part * DISTANCES_AT_ONCE * WARP + lane_index();
            double squares[DISTANCES_AT_ONCE];
            bool has_doubts = false;
#pragma unroll
            for (int turn = 0; turn < DISTANCES_AT_ONCE; ++turn) {
                const i64 column = first + turn * WARP;
                const bool is_own = least <= column && column < n_columns;
                squares[turn] = is_own ? (norm + right_norms[column]) - 2.0 * line[column] : 0.0;
                has_doubts |= is_own && squares[turn] <= bound;
            }
            const bool warp_has_doubts = __ballot_sync(ALL_LANES, has_doubts);
#pragma unroll
            for (int turn = 0; turn < DISTANCES_AT_ONCE; ++turn) {
                const i64 column = first + turn * WARP;
                const bool is_own = least <= column && column < n_columns;
                const bool is_doubted = is_own && squares[turn] <= bound;
                u32 doubted = warp_has_doubts ? __ballot_sync(ALL_LANES, is_doubted) : 0;
                for (; doubted; doubted &= doubted - 1) {
                    const int owner = __ffs(doubted) - 1;
                    const double* other = right + (column - lane_index() + owner) * n_features;
                    double total = 0.0;
                    for (i64 feature = lane_index(); feature < n_features; feature += WARP) {
                        const double difference = left[row * n_features + feature] - other[feature];
                        total += difference * difference;
                    }
                    total = sum_over_lanes(total, WARP);
                    if (lane_index() == owner) squares[turn] = total;
                }
                const double distance = halved_squares ? 0.5 * squares[turn] : sqrt(squares[turn]);
                if (is_own) line[column] = distance;
                if (is_own && mirrors) dots[column * n_columns + row] = distance;
            }
        }
    }
}

// The papers' rate at each distance, in place. formulas.py has the same formula.
extern "C" __global__ void diffusion_rates(double* distances, i64 size, double variance, double highest,
                                           double radius) {
    FOR_EACH_THREAD(at, size) {
        const double distance = distances[at];
        const double squared = max(distance * distance, 1e-30 * variance);
        distances[at] = distance <= radius ? min(exp(squared / (-2.0 * variance)) / squared, highest) : 0.0;
    }
}

// `columns` holds the other items feature by feature, so that a warp reads neighbouring ones. A thread uses each
// value that it loads for several rows.
extern "C" __global__ void manhattan_dense(const double* rows, i64 n_rows, const double* columns, i64 n_columns,
                                           i64 n_features, double* out) {
    FOR_EACH_GRID_ROW(group, (n_rows + DISTANCES_AT_ONCE - 1) / DISTANCES_AT_ONCE) {
        const i64 first = group * DISTANCES_AT_ONCE;
        FOR_EACH_THREAD(column, n_columns) {
            double totals[DISTANCES_AT_ONCE] = {};
            for (i64 feature = 0; feature < n_features; ++feature) {
                const double value = columns[feature * n_columns + column];
#pragma unroll
                for (int turn = 0; turn < DISTANCES_AT_ONCE; ++turn)
                    totals[turn] += fabs(rows[min(first + turn, n_rows - 1) * n_features + feature] - value);
            }
#pragma unroll
            for (int turn = 0; turn < DISTANCES_AT_ONCE; ++turn)
                if (first + turn < n_rows) out[(first + turn) * n_columns + column] = totals[turn];
        }
    }
}

// A thread merges one pair of CSR rows.
extern "C" __global__ void manhattan_sparse(const i64* starts, const int* columns, const double* values, i64 n_rows,
                                            const i64* other_starts, const int* other_columns,
                                            const double* other_values, i64 n_others, double* out) {
    const int beyond = 0x7fffffff;
    FOR_EACH_GRID_ROW(row, n_rows) {
        FOR_EACH_THREAD(other, n_others) {
            const i64 end = starts[row + 1], other_end = other_starts[other + 1];
            double total = 0.0;
            for (i64 own = starts[row], theirs = other_starts[other]; own < end || theirs < other_end;) {
                const int column = own < end ? columns[own] : beyond;
                const int other_column = theirs < other_end ? other_columns[theirs] : beyond;
                const double value = column <= other_column ? values[own++] : 0.0;
                total += fabs(value - (other_column <= column ? other_values[theirs++] : 0.0));
            }
            out[row * n_others + other] = total;
        }
    }
}
