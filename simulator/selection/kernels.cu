// Thresholding on a GPU: equation (S) of docs/method.md, by the method that kernels.py explains.
//
// One block thresholds one bin of one galaxy. Each of its threads is a lane, which takes every LANES-th binary,
// sums those that are surely unresolved, and keeps the rest in slots of its own. The lanes then find the bin's cut
// together. There are no atomics, so the result is deterministic. cuda.py defines the constants in capitals.

typedef unsigned int u32;
typedef unsigned long long u64;
typedef long long i64;

// Mirrors BIN in cuda.py. `size` is an upper bound on the number of its binaries.
struct Bin {
    i64 size;
    double noise, pass_ratio;
};

// A binary's detection statistic is compared with the threshold. If it fails, its PSD joins the foreground.
struct Binary {
    double statistic, psd;
};

// A binary with the statistic psd * (rho_th / (rho_th - n))^2, whose offset n has the upper tail probability `upper`.
__device__ Binary with_offset(double psd, double upper, double relative_scatter) {
    const double own_threshold = fmax(1 + relative_scatter * normcdfinv(upper), LEAST_THRESHOLD);
    return {psd / (own_threshold * own_threshold), psd};
}

// Shared memory is written only in here, and each lane writes only its own entry. All else is the same in
// every thread of a block, so a host may also run a block as one thread that takes the lanes in turn.
#ifndef LANES_IN_TURN
template <class Work>
__device__ void each_lane(Work work) {
    __syncthreads();
    work((int)threadIdx.x);
    __syncthreads();
}
#endif

// Philox4x32-10, as in runtime/compiled.py. It replaces the counter `word` by four random words.
__device__ void philox(u64 key, u32 word[4]) {
    u32 low = (u32)key, high = (u32)(key >> 32);
    for (int round = 0; round < 10; ++round) {
        const u64 first = 0xD2511F53ull * word[0], second = 0xCD9E8D57ull * word[2];
        word[0] = (u32)(second >> 32) ^ word[1] ^ low;
        word[1] = (u32)second;
        word[2] = (u32)(first >> 32) ^ word[3] ^ high;
        word[3] = (u32)first;
        low += 0x9E3779B9u;
        high += 0xBB67AE85u;
    }
}

// A uniform number in (0, 1].
__device__ float unit_float(u32 word) { return ((float)(word >> 1) + 0.5f) / 2147483648.0f; }

// The smallest count at which the Poisson CDF reaches (word + 1/2) / 2^32. Above a mean of 500 it comes from the
// Cornish-Fisher series, which is off by one for about one word in a million.
__device__ i64 poisson_quantile(u32 word, double mean) {
    const double uniform = (word + 0.5) / 4294967296.0;
    if (mean > 500) {
        const double z = normcdfinv(uniform), root = sqrt(mean), square = z * z;
        const double small = (3 * square * square + 7 * square - 16) / (810 * mean) - z * (square + 2) / (72 * root);
        return (i64)(mean + root * z + (square + 2) / 6 + small);
    }
    i64 count = 0;
    for (double mass = exp(-mean), total = mass; total < uniform; total += mass) mass *= mean / ++count;
    return count;
}

struct Sums {
    double total, top;
    i64 count;
};

// The summed PSD, the largest statistic and the number of the kept binaries whose statistic is below `cut`.
__device__ Sums sum_below(const Binary* slots, const int* kept, double cut) {
    __shared__ Sums by_lane[LANES];
    each_lane([&](int lane) {
        Sums own = {0.0, 0.0, 0};
        for (int slot = 0; slot < kept[lane]; ++slot) {
            const Binary binary = slots[(i64)slot * LANES + lane];
            if (binary.statistic < cut) own = {own.total + binary.psd, fmax(own.top, binary.statistic), own.count + 1};
        }
        by_lane[lane] = own;
    });
    Sums all = {0.0, 0.0, 0};
    for (int lane = 0; lane < LANES; ++lane) {
        all = {all.total + by_lane[lane].total, fmax(all.top, by_lane[lane].top), all.count + by_lane[lane].count};
    }
    return all;
}

// Equation (S) for the binaries source(0) to source(size - 1). They are taken in rounds of growing length, and the
// foreground of the earlier rounds filters each new one. A bin that overflows its slots gets a count of -1.
template <class Source>
__device__ void threshold(const Source& source, i64 size, const Bin& bin, int capacity, double* room,
                          i64* n_resolved, double* foreground, double* cuts) {
    __shared__ double faint[LANES];
    __shared__ int kept[LANES];
    Binary* slots = (Binary*)room + (i64)blockIdx.x * capacity * LANES;
    each_lane([&](int lane) { faint[lane] = kept[lane] = 0; });
    double unresolved = 0.0, cut = 1e300;
    i64 count = 0;
    for (i64 begin = 0, end = 8 * LANES; begin < size && count >= 0; begin = end, end *= GROWTH) {
        const double surely_faint = bin.pass_ratio * (bin.noise + unresolved);
        each_lane([&](int lane) {
            double sum = faint[lane];
            int filled = 0;
            auto keep_if_loud = [&](Binary binary) {
                if (binary.statistic < surely_faint) sum += binary.psd;
                else if (filled++ < capacity) slots[(i64)(filled - 1) * LANES + lane] = binary;
            };
            for (int slot = 0; slot < kept[lane]; ++slot) keep_if_loud(slots[(i64)slot * LANES + lane]);
            for (i64 i = begin + lane; i < end && i < size; i += LANES) keep_if_loud(source(i));
            faint[lane] = sum;
            kept[lane] = filled;
        });
        double known = 0.0;
        for (int lane = 0; lane < LANES; ++lane) {
            known += faint[lane];
            if (kept[lane] > capacity) count = -1;
        }
        if (count < 0) break;

        // As `find_cut` in kernels.py.
        Sums rest = sum_below(slots, kept, cut = 1e300);
        count = rest.count;
        while (rest.count) {
            const double needed = bin.pass_ratio * (bin.noise + known + rest.total);
            if (rest.top < needed) {
                const Sums fainter = sum_below(slots, kept, rest.top);
                const double tied = (rest.total - fainter.total) * (1 - 1.0 / (rest.count - fainter.count));
                if (rest.top < bin.pass_ratio * (bin.noise + known + fainter.total + tied)) break;
            }
            cut = fmin(needed, rest.top);
            rest = sum_below(slots, kept, cut);
        }
        count -= rest.count;
        unresolved = known + rest.total;
    }
    if (threadIdx.x == 0) {
        n_resolved[blockIdx.x] = count;
        foreground[blockIdx.x] = unresolved;
        cuts[blockIdx.x] = cut;
    }
}

// Equation (S) for given binaries, which are sorted by bin. Those of bin j begin at starts[j].
extern "C" __global__ void threshold_array(const double* statistics, const double* psds, const i64* starts,
                                           const Bin* bins, const i64* todo, int capacity, double* slots,
                                           i64* n_resolved, double* foreground, double* cuts) {
    const i64 j = todo[blockIdx.x], first = starts[j];
    const Bin bin = bins[j];
    auto source = [&](i64 i) { return Binary{statistics[first + i], psds[first + i]}; };
    threshold(source, bin.size, bin, capacity, slots, n_resolved, foreground, cuts);
}
