// All that follows the product in a matrix of distances, in one pass over it.

// Turns dot products into distances, or with `halved_squares` into half their squares. Where a squared
// distance is at most its row's `doubtful`, the product has cancelled, and the warp takes direct differences.
extern "C" __global__ void finish_distances(double* dots, i64 n_rows, i64 n_columns, const double* left,
                                            const double* right, i64 n_features, const double* left_norms,
                                            const double* right_norms, const double* doubtful,
                                            int halved_squares) {
    const i64 n_warps = (n_columns + DISTANCES_AT_ONCE * WARP - 1) / (DISTANCES_AT_ONCE * WARP);
    FOR_EACH_GRID_ROW(row, n_rows) {
        double* line = dots + row * n_columns;
        const double norm = left_norms[row], bound = doubtful[row];
        FOR_EACH_WARP(part, n_warps) {
            const i64 first = part * DISTANCES_AT_ONCE * WARP + lane_index();
            double squares[DISTANCES_AT_ONCE];
            bool has_doubts = false;
#pragma unroll
            for (int turn = 0; turn < DISTANCES_AT_ONCE; ++turn) {
                const i64 column = first + turn * WARP;
                // The norms are added first, so that both orders of a pair round alike.
                squares[turn] = column < n_columns ? (norm + right_norms[column]) - 2.0 * line[column] : 0.0;
                has_doubts |= column < n_columns && squares[turn] <= bound;
            }
            const bool warp_has_doubts = __ballot_sync(ALL_LANES, has_doubts);
#pragma unroll
            for (int turn = 0; turn < DISTANCES_AT_ONCE; ++turn) {
                const i64 column = first + turn * WARP;
                const bool is_doubted = column < n_columns && squares[turn] <= bound;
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
                if (column < n_columns) line[column] = halved_squares ? 0.5 * squares[turn] : sqrt(squares[turn]);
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
