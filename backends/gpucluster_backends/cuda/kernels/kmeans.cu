// One Lloyd step of many runs on a centres x items tile of dot products. A grid row is a run.
// Sums are integers, so the order of the atomics cannot change them.

extern "C" __global__ void lloyd_step(const float* dots, const float* half_norms, const float* points,
                                      i64 n_items, i64 n_features, i64 first_item, i64 n_tile,
                                      const int* offsets, i64 n_runs, const bool* sampled, int* labels,
                                      i64* sums, i64* counts, int* moves) {
    FOR_EACH_GRID_ROW(run, n_runs) {
        const int begin = offsets[run], end = offsets[run + 1];
        FOR_EACH_LANE(column, n_tile) {
            int old = 0, chosen = 0;
            bool moved = false;
            if (column < n_tile) {
                float best = half_norms[begin] - dots[begin * n_tile + column];
                for (int centre = begin + 1; centre < end; ++centre) {
                    const float score = half_norms[centre] - dots[centre * n_tile + column];
                    if (score < best) {
                        best = score;
                        chosen = centre - begin;
                    }
                }
                const i64 at = run * n_items + first_item + column;
                old = labels[at];
                labels[at] = chosen;
                moved = chosen != old && sampled[at];
            }
            // The whole warp carries each moved item across, a feature to a lane.
            u32 movers = __ballot_sync(ALL_LANES, moved);
            if (movers && lane_index() == 0) atomicAdd(&moves[run], __popc(movers));
            for (; movers; movers &= movers - 1) {
                const int source = __ffs(movers) - 1;
                const i64 from = begin + __shfl_sync(ALL_LANES, old, source);
                const i64 to = begin + __shfl_sync(ALL_LANES, chosen, source);
                const float* point = points + (first_item + column - lane_index() + source) * n_features;
                for (i64 feature = lane_index(); feature < n_features; feature += WARP) {
                    const i64 value = (int)(point[feature] * FIXED_POINT);
                    atomicAdd((u64*)&sums[to * n_features + feature], (u64)value);
                    if (from >= begin) atomicAdd((u64*)&sums[from * n_features + feature], (u64)-value);
                }
                if (lane_index() == 0) {
                    atomicAdd((u64*)&counts[to], 1ull);
                    if (from >= begin) atomicAdd((u64*)&counts[from], ~0ull);
                }
            }
        }
    }
}
