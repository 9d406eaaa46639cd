// Passes over the input in which a warp takes a row.

// Dense rows have a `width`. CSR rows have the width 0, and `starts`.
extern "C" __global__ void row_totals(const u8* values, int item_size, const i64* starts, i64 width, i64 n_rows,
                                      double* totals) {
    FOR_EACH_WARP(row, n_rows) {
        const i64 start = width ? row * width : starts[row], stop = width ? start + width : starts[row + 1];
        double total = 0.0;
        for (i64 at = start + lane_index(); at < stop; at += WARP) total += load_value(values, item_size, at);
        total = sum_over_lanes(total, WARP);
        if (lane_index() == 0) totals[row] = total;
    }
}

extern "C" __global__ void group_products(const u8* values, int item_size, const i64* starts, const int* columns,
                                          i64 n_rows, const int* groups, const double* vectors, i64 width,
                                          double* products) {
    FOR_EACH_WARP(row, n_rows) {
        const double* own = vectors + groups[row] * width;
        const i64 stop = starts[row + 1];
        double total = 0.0;
        for (i64 at = starts[row] + lane_index(); at < stop; at += WARP)
            total += load_value(values, item_size, at) * own[columns[at]];
        total = sum_over_lanes(total, WARP);
        if (lane_index() == 0) products[row] = total;
    }
}

// Column j goes to `places[j]`, unless that is -1. `out` starts as zeros.
extern "C" __global__ void logged_columns(const u8* values, int item_size, const i64* starts, const int* columns,
                                          i64 n_rows, const double* factors, const int* places, i64 width,
                                          double* out) {
    FOR_EACH_WARP(row, n_rows) {
        const double factor = factors[row];
        const i64 stop = starts[row + 1];
        for (i64 at = starts[row] + lane_index(); at < stop; at += WARP) {
            const int place = places[columns[at]];
            if (place >= 0) out[row * width + place] = take_log(load_value(values, item_size, at), factor, 0.0);
        }
    }
}

// A row's weights interpolate between two curves in a row, so all others are 0.
extern "C" __global__ void standardize_residuals(double* rows, i64 n_rows, i64 width, const double* weights,
                                                 const double* curves, i64 n_curves, const double* gains,
                                                 double* lengths) {
    FOR_EACH_WARP(row, n_rows) {
        double* own = rows + row * width;
        i64 first = 0;
        while (first < n_curves - 2 && weights[row * n_curves + first] == 0.0) ++first;
        const double lower = weights[row * n_curves + first], upper = weights[row * n_curves + first + 1];
        double total = 0.0, squares = 0.0;
        for (i64 at = lane_index(); at < width; at += WARP) {
            const double* curve = curves + first * width + at;
            const double residual = (own[at] - lower * curve[0] - upper * curve[width]) * gains[at];
            own[at] = residual, total += residual, squares += residual * residual;
        }
        const double mean = sum_over_lanes(total, WARP) / width;
        const double length = sqrt(max(sum_over_lanes(squares, WARP) - width * mean * mean, 0.0));
        const double scale = length > 0.0 ? 1.0 / length : 1.0;
        for (i64 at = lane_index(); at < width; at += WARP) own[at] = (own[at] - mean) * scale;
        if (lane_index() == 0) lengths[row] = length;
    }
}

__device__ inline void copy_value(const u8* from, i64 at, u8* to, i64 place, int item_size) {
    if (item_size == 1) to[place] = from[at];
    else if (item_size == 2) ((unsigned short*)to)[place] = ((const unsigned short*)from)[at];
    else if (item_size == 4) ((u32*)to)[place] = ((const u32*)from)[at];
    else ((u64*)to)[place] = ((const u64*)from)[at];
}

// New row r is a copy of the entries from `begins[r]` on.
extern "C" __global__ void take_rows(const u8* values, int item_size, const int* columns, const i64* begins,
                                     const i64* new_starts, i64 n_rows, u8* new_values, int* new_columns) {
    FOR_EACH_WARP(row, n_rows) {
        const i64 shift = begins[row] - new_starts[row], stop = new_starts[row + 1];
        for (i64 at = new_starts[row] + lane_index(); at < stop; at += WARP) {
            copy_value(values, at + shift, new_values, at, item_size);
            new_columns[at] = columns[at + shift];
        }
    }
}

// Row r's column j goes to `places[groups[r], j]`, unless that is -1. `counts[r + 1]` gets how many stay.
extern "C" __global__ void count_kept(const i64* starts, const int* columns, i64 n_rows, const int* groups,
                                      const int* places, i64 n_columns, i64* counts) {
    FOR_EACH_WARP(row, n_rows) {
        const int* own = places + groups[row] * n_columns;
        const i64 stop = starts[row + 1];
        double count = 0.0;
        for (i64 at = starts[row] + lane_index(); at < stop; at += WARP) count += own[columns[at]] >= 0;
        count = sum_over_lanes(count, WARP);
        if (lane_index() == 0) counts[row + 1] = (i64)count;
    }
}

extern "C" __global__ void move_kept(const i64* starts, const int* columns, i64 n_rows, const int* groups,
                                     const int* places, i64 n_columns, const u8* values, int item_size,
                                     const i64* new_starts, u8* new_values, int* new_columns) {
    FOR_EACH_WARP(row, n_rows) {
        const int* own = places + groups[row] * n_columns;
        const i64 stop = starts[row + 1];
        i64 next = new_starts[row];
        for (i64 base = starts[row]; base < stop; base += WARP) {
            const i64 at = base + lane_index();
            const int place = at < stop ? own[columns[at]] : -1;
            const u32 kept = __ballot_sync(ALL_LANES, place >= 0);
            if (place >= 0) {
                const i64 target = next + __popc(kept & ((1u << lane_index()) - 1));
                copy_value(values, at, new_values, target, item_size);
                new_columns[target] = place;
            }
            next += __popc(kept);
        }
    }
}

// The logs of counts times their columns' `gains`, and two sums for each row: of those, and of each one
// times (itself less twice the row's curve). A row's curve lies at its position between two tabulated ones.
extern "C" __global__ void logs_beside_curves(const u8* values, int item_size, const i64* starts,
                                              const int* columns, i64 n_rows, const double* factors,
                                              const double* curves, i64 n_curves, i64 width,
                                              const double* positions, const double* gains, double* logs,
                                              double* sums) {
    FOR_EACH_WARP(row, n_rows) {
        const i64 knot = min((i64)positions[row], n_curves - 2), stop = starts[row + 1];
        const double share = positions[row] - knot, factor = factors[row];
        double total = 0.0, squares = 0.0;
        for (i64 at = starts[row] + lane_index(); at < stop; at += WARP) {
            const double* curve = curves + knot * width + columns[at];
            const double value = take_log(load_value(values, item_size, at), factor, 0.0) * gains[columns[at]];
            logs[at] = value;
            total += value;
            squares += value * (value - 2.0 * ((1.0 - share) * curve[0] + share * curve[width]));
        }
        total = sum_over_lanes(total, WARP), squares = sum_over_lanes(squares, WARP);
        if (lane_index() == 0) sums[2 * row] = total, sums[2 * row + 1] = squares;
    }
}
