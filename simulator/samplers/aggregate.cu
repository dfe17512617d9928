// Draws the aggregate sampler's loud binaries on a GPU, from any power table. aggregate_kernel.py explains the method.
// Here a group's binaries are a Poisson number of independent draws, whereas the CPU draws them in order of loudness.
// aggregate.py defines the layout of the quantile tables. This file is compiled after selection/kernels.cu.

// Mirrors GROUP in aggregate_kernel.py.
struct Group {
    double expected, loud_fraction, psd_unit, log_statistic_unit, tail_start, tail_width;
    u64 key;
    i64 histogram, component, bin, counter;
};
static_assert(sizeof(Group) == 88, "the records must match NumPy's");

// A group's i-th loud binary. Its PSD is the one that a fraction of the group exceeds, which is uniform
// between 0 and loud_fraction.
__device__ Binary loud_binary(const float* quantiles, const Group& group, double relative_scatter, i64 i) {
    u32 word[4] = {(u32)i, (u32)group.counter, (u32)group.bin, LOUD};
    philox(group.key, word);
    const double louder = group.loud_fraction * (word[0] + (word[1] + 0.5) / 4294967296.0) / 4294967296.0;
    const int bits = __float_as_int((float)fmin(fmax(louder / (1 - louder), FIRST_ODDS), LAST_ODDS)) - FIRST_BITS;
    const float* node = quantiles + group.histogram * NODES + (bits >> NODE_SHIFT);
    const double after = (double)(bits & ((1 << NODE_SHIFT) - 1)) / (1 << NODE_SHIFT);
    const double psd = group.psd_unit * (node[0] + after * (node[1] - node[0]));
    if (!(relative_scatter > 0)) return {psd, psd};
    return with_offset(psd, group.tail_start + group.tail_width * (word[2] + 0.5) / 4294967296.0, relative_scatter);
}

// Draw each group's number of loud binaries, which is Poisson with the mean loud_fraction * expected.
extern "C" __global__ void count_groups(const Group* groups, i64 n_groups, i64* sizes) {
    each_lane([&](int lane) {
        const i64 k = (i64)blockIdx.x * LANES + lane;
        if (k >= n_groups) return;
        u32 word[4] = {0, (u32)groups[k].counter, (u32)groups[k].bin, COUNTS};
        philox(groups[k].key, word);
        sizes[k] = poisson_quantile(word[0], groups[k].loud_fraction * groups[k].expected);
    });
}

// Equation (S) of docs/method.md for the loud binaries of each bin. The groups of bin j begin at starts[j].
extern "C" __global__ void threshold_groups(const float* quantiles, const Group* groups, const i64* sizes,
                                            const i64* starts, const double* relative_scatter, const Bin* bins,
                                            const i64* todo, int capacity, double* slots, i64* n_resolved,
                                            double* foreground, double* cuts) {
    const i64 j = todo[blockIdx.x], first = starts[j], last = starts[j + 1];
    i64 size = 0;
    for (i64 k = first; k < last; ++k) size += sizes[k];
    auto source = [&](i64 i) {
        i64 k = first;
        while (i >= sizes[k]) i -= sizes[k++];
        return loud_binary(quantiles, groups[k], relative_scatter[j], i);
    };
    threshold(source, size, bins[j], capacity, slots, n_resolved, foreground, cuts);
}

// For a population of several components: draw each group again, count its binaries whose statistic reaches
// the cut, and sum the PSDs of the others.
extern "C" __global__ void tally_groups(const float* quantiles, const Group* groups, const i64* sizes,
                                        const double* cuts, const double* relative_scatter, i64* n_resolved,
                                        double* foreground) {
    __shared__ Sums by_lane[LANES];
    const i64 k = blockIdx.x;
    each_lane([&](int lane) {
        Sums own = {0.0, 0.0, 0};
        for (i64 i = lane; i < sizes[k]; i += LANES) {
            const Binary binary = loud_binary(quantiles, groups[k], relative_scatter[k], i);
            if (binary.statistic < cuts[k]) own = {own.total + binary.psd, 0.0, own.count + 1};
        }
        by_lane[lane] = own;
    });
    if (threadIdx.x) return;
    n_resolved[k] = sizes[k];
    for (int lane = 0; lane < LANES; ++lane) {
        n_resolved[k] -= by_lane[lane].count;
        foreground[k] += by_lane[lane].total;
    }
}
