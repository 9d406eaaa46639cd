// Connected components. `parent` starts as 0, 1, 2, ...

extern "C" __global__ void unite_edges(const int* first, const int* second, i64 n_edges, int* parent) {
    FOR_EACH_THREAD(edge, n_edges) unite(parent, first[edge], second[edge]);
}

extern "C" __global__ void name_components(int* parent, i64 n_items, int* roots) {
    FOR_EACH_THREAD(item, n_items) roots[item] = find_root(parent, (int)item);
}
