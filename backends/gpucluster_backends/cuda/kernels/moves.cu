// What each item of a weighted graph is drawn to. cpu/moves.py makes the same choices.

extern "C" __global__ void strongest_entries(const i64* starts, const int* columns, const double* weights,
                                             const double* factors, i64 n_items, i64* chosen) {
    FOR_EACH_THREAD(item, n_items) {
        i64 best = -1;
        double most = 0.0;
        for (i64 entry = starts[item]; entry < starts[item + 1]; ++entry) {
            const double pull = weights[entry] * factors[columns[entry]];
            if (columns[entry] == item || pull <= 0.0) continue;
            if (pull > most || (pull == most && columns[entry] < columns[best])) most = pull, best = entry;
        }
        chosen[item] = best;
    }
}

// The largest of score + heat * Gumbel noise is a draw from the Boltzmann distribution.
__device__ inline double gumbel(u64 stream, int label) {
    return -log(-log(((double)(split_mix(stream, label) >> 12) + 0.5) / 4503599627370496.0));
}

extern "C" __global__ void best_moves(const i64* starts, const int* columns, const double* weights,
                                      i64 n_items, const int* labels, const double* masses,
                                      const double* volumes, double penalty, double heat, u64 key, int half,
                                      int* moved) {
    FOR_EACH_THREAD(item, n_items) {
        const u64 stream = split_mix(key, item);
        const i64 begin = starts[item], end = starts[item + 1];
        const int own = labels[item];
        const double mass = masses[item];
        int best = own;
        double most = 0.0;
        // Its own cluster first, then each neighbouring one by rising number: no scratch space is needed.
        for (int label = own, passed = -1; label >= 0 && (int)(stream >> 63) == half;) {
            double tie = 0.0;
            int next = -1;
            for (i64 entry = begin; entry < end; ++entry) {
                if (columns[entry] == item || weights[entry] <= 0.0) continue;
                const int theirs = labels[columns[entry]];
                if (theirs == label) tie += weights[entry];
                if (theirs > passed && theirs != own && (next < 0 || theirs < next)) next = theirs;
            }
            double score = tie - penalty * mass * (label == own ? volumes[label] - mass : volumes[label]);
            if (heat > 0.0) score += heat * mass * gumbel(stream, label);
            if (label == own || score > most) most = score, best = label;
            label = passed = next;
        }
        moved[item] = best;
    }
}
