// Sums of every column over groups of rows, without a sort of the entries and without atomics.
//
// `order` lists the rows by group, and group g runs from `bounds[g]`. Each group is cut into `n_parts`. A part
// has a table of its own, to which its rows are added one after another, so the sums never vary.

// What is summed. The number is that of the terms.
enum Terms { MOMENTS = 2, ABOUT_ORIGIN = 3, RANKED = 5 };
enum Options { LOGGED = 1, HAS_FACTORS = 2 };

struct Plan {
    int n_terms, options;
    double floor;
    const double *centres, *spreads;
    const float* ranks;
    double bins_per_log;  // 0 unless the ranks are those of counts, which lie by bin and then by column
    i64 width;
};

__device__ inline float rank_of(const Plan& plan, double value, i64 column) {
    if (plan.bins_per_log > 0.0)
        return plan.ranks[(i64)min(ceil(value * plan.bins_per_log), RANK_BINS - 1.0) * plan.width + column];
    const float score = (float)((value - plan.centres[column]) * plan.spreads[column]);
    const int bin = (int)((score / (1.0f + fabsf(score)) + 1.0f) * (float)(RANK_BINS / 2 - 1e-3));
    return plan.ranks[column * RANK_BINS + bin];
}

__device__ inline void add_terms(const Plan& plan, double given, double factor, i64 column, double* sums) {
    if (plan.n_terms == MOMENTS) {
        sums[0] += given, sums[1] += given * given * factor;
        return;
    }
    double value = plan.options & LOGGED ? take_log(given, factor, plan.floor) : given;
    if (plan.n_terms == ABOUT_ORIGIN) {
        value -= plan.centres[column];
        if (value == value) sums[0] += value, sums[1] += value * value, sums[2] += given;
        return;
    }
    if (value != value) value = 0.0;
    const double rank = rank_of(plan, value, column);
    sums[0] += value, sums[1] += value * value, sums[2] += rank, sums[3] += rank * rank, sums[4] += value != 0.0;
}

// Where part `task % n_parts` of group `task / n_parts` begins, or with `end` 1 where it ends.
__device__ inline i64 part_bound(const i64* bounds, i64 task, i64 n_parts, int end) {
    const i64 group = task / n_parts;
    return bounds[group] + (bounds[group + 1] - bounds[group]) * (task % n_parts + end) / n_parts;
}

// A block shares out each row's entries, which all lie in different columns.
extern "C" __global__ void sum_sparse(const i64* starts, const int* columns, const u8* values, int item_size,
                                      i64 width, const i64* order, const i64* bounds, i64 n_tasks, i64 n_parts,
                                      int n_terms, int options, double floor, const double* factors,
                                      const double* centres, const double* spreads, const float* ranks,
                                      double bins_per_log, double* tables) {
    const Plan plan = {n_terms, options, floor, centres, spreads, ranks, bins_per_log, width};
    FOR_EACH_GRID_ROW(task, n_tasks) {
        double* table = tables + task * width * n_terms;
        const i64 last = part_bound(bounds, task, n_parts, 1);
        for (i64 place = part_bound(bounds, task, n_parts, 0); place < last; ++place) {
            const i64 row = order[place], stop = starts[row + 1];
            const double factor = options & HAS_FACTORS ? factors[row] : 1.0;
            for (i64 at = starts[row] + threadIdx.x; at < stop; at += blockDim.x) {
                const i64 column = columns[at];
                add_terms(plan, load_value(values, item_size, at), factor, column, table + column * n_terms);
            }
            __syncthreads();
        }
    }
}

// A thread takes a column, and keeps its sums in registers.
extern "C" __global__ void sum_dense(const u8* values, int item_size, i64 width, const i64* order,
                                     const i64* bounds, i64 n_tasks, i64 n_parts, int n_terms, int options,
                                     double floor, const double* factors, const double* centres,
                                     const double* spreads, const float* ranks, double bins_per_log,
                                     double* tables) {
    const Plan plan = {n_terms, options, floor, centres, spreads, ranks, bins_per_log, width};
    FOR_EACH_GRID_ROW(task, n_tasks) {
        const i64 first = part_bound(bounds, task, n_parts, 0), last = part_bound(bounds, task, n_parts, 1);
        if (first == last) continue;
        FOR_EACH_THREAD(column, width) {
            double sums[RANKED] = {0.0, 0.0, 0.0, 0.0, 0.0};
            for (i64 place = first; place < last; ++place) {
                const i64 row = order[place];
                const double factor = options & HAS_FACTORS ? factors[row] : 1.0;
                add_terms(plan, load_value(values, item_size, row * width + column), factor, column, sums);
            }
#pragma unroll
            for (int term = 0; term < RANKED; ++term)
                if (term < n_terms) tables[(task * width + column) * n_terms + term] += sums[term];
        }
    }
}
