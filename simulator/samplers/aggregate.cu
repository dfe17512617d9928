// The aggregate sampler's loud binaries on a GPU, from any table. It follows selection/kernels.cu.
// Here a job's binaries are a Poisson number of independent draws, where the CPU draws them in order.
// cuda.py defines the streams and the layout of the quantile tables.

// Mirrors JOB in aggregate_kernel.py.
struct Job {
    double expected, share, unit, log_unit, luckier, chance;
    u64 key;
    i64 table, population, bin, part;
};
static_assert(sizeof(Job) == 88, "the records must match NumPy's");

__device__ Binary loud_binary(const float* quantiles, const Job& job, double softness, i64 i) {
    u32 word[4] = {(u32)i, (u32)job.part, (u32)job.bin, LOUD};
    philox(job.key, word);
    const double louder = job.share * (word[0] + (word[1] + 0.5) / 4294967296.0) / 4294967296.0;
    const int bits = __float_as_int((float)fmin(fmax(louder / (1 - louder), FIRST_ODDS), LAST_ODDS)) - FIRST_BITS;
    const float* node = quantiles + job.table * NODES + (bits >> NODE_SHIFT);
    const double after = (double)(bits & ((1 << NODE_SHIFT) - 1)) / (1 << NODE_SHIFT);
    const double power = job.unit * (node[0] + after * (node[1] - node[0]));
    if (!(softness > 0)) return {power, power};
    return softened(power, job.luckier + job.chance * (word[2] + 0.5) / 4294967296.0, softness);
}

extern "C" __global__ void count_jobs(const Job* jobs, i64 n_jobs, i64* sizes) {
    each_lane([&](int lane) {
        const i64 k = (i64)blockIdx.x * LANES + lane;
        if (k >= n_jobs) return;
        u32 word[4] = {0, (u32)jobs[k].part, (u32)jobs[k].bin, COUNTS};
        philox(jobs[k].key, word);
        sizes[k] = poisson_quantile(word[0], jobs[k].share * jobs[k].expected);
    });
}

extern "C" __global__ void split_table(const float* quantiles, const Job* jobs, const i64* sizes, const i64* starts,
                                       const Cell* cells, const i64* todo, int capacity, double* slots,
                                       i64* n_resolved, double* foreground, double* cuts) {
    const i64 first = starts[todo[blockIdx.x]], last = starts[todo[blockIdx.x] + 1];
    i64 size = 0;
    for (i64 k = first; k < last; ++k) size += sizes[k];
    auto source = [&](i64 i) {
        i64 k = first;
        while (i >= sizes[k]) i -= sizes[k++];
        return loud_binary(quantiles, jobs[k], cells[todo[blockIdx.x]].softness, i);
    };
    split(source, size, cells[todo[blockIdx.x]], capacity, slots, n_resolved, foreground, cuts);
}

// For several populations: draw each job again, and count and sum it on either side of its cell's cut.
extern "C" __global__ void tally_jobs(const float* quantiles, const Job* jobs, const i64* sizes, const double* cuts,
                                      const double* softness, i64* n_resolved, double* foreground) {
    __shared__ Beneath parts[LANES];
    const i64 k = blockIdx.x;
    each_lane([&](int lane) {
        Beneath own = {0.0, 0.0, 0};
        for (i64 i = lane; i < sizes[k]; i += LANES) {
            const Binary binary = loud_binary(quantiles, jobs[k], softness[k], i);
            if (binary.margin < cuts[k]) own = {own.total + binary.power, 0.0, own.count + 1};
        }
        parts[lane] = own;
    });
    if (threadIdx.x) return;
    n_resolved[k] = sizes[k];
    for (int lane = 0; lane < LANES; ++lane) {
        n_resolved[k] -= parts[lane].count;
        foreground[k] += parts[lane].total;
    }
}
