// Thresholding on a GPU: equation (S) of docs/method.md. A cell is one bin of one galaxy.
//
// A block splits one cell. Each of its threads is a lane, which takes every LANES-th binary, sums the surely
// unresolved ones, and keeps the rest in slots of its own. The lanes then peel what they kept, together.
// There are no atomics, so the result is deterministic. cuda.py defines the constants in capitals.

typedef unsigned int u32;
typedef unsigned long long u64;
typedef long long i64;

// Mirrors CELL in cuda.py. `size` bounds the number of its binaries, and `first` is for their source to use.
struct Cell {
    i64 size, first;
    double noise, ratio, softness;
};

// A binary is judged by its margin, and adds its power to the foreground if it fails.
struct Binary {
    double margin, power;
};

// As `boost` in kernels.py, for the n that has the chance `upper` of being exceeded.
__device__ Binary softened(double power, double upper, double softness) {
    const double share = fmax(1 + softness * normcdfinv(upper), LEAST_THRESHOLD);
    return {power / (share * share), power};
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

__device__ float unit_float(u32 word) { return ((float)(word >> 1) + 0.5f) / 2147483648.0f; }

// As in runtime/philox.py. Above a mean of 500 it is the Cornish-Fisher series, which is off by one for
// about one word in a million.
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

struct Beneath {
    double total, top;
    i64 count;
};

// The summed power, the largest margin and the number of what the lanes keep below the margin `ceiling`.
__device__ Beneath beneath(const Binary* slots, const int* kept, double ceiling) {
    __shared__ Beneath parts[LANES];
    each_lane([&](int lane) {
        Beneath own = {0.0, 0.0, 0};
        for (int slot = 0; slot < kept[lane]; ++slot) {
            const Binary binary = slots[(i64)slot * LANES + lane];
            if (binary.margin < ceiling) own = {own.total + binary.power, fmax(own.top, binary.margin), own.count + 1};
        }
        parts[lane] = own;
    });
    Beneath all = {0.0, 0.0, 0};
    for (int lane = 0; lane < LANES; ++lane) {
        all = {all.total + parts[lane].total, fmax(all.top, parts[lane].top), all.count + parts[lane].count};
    }
    return all;
}

// Split the binaries source(0) to source(size - 1), in rounds that grow and that the foreground so far filters.
// A cell that overflows its slots gets a count of -1.
template <class Source>
__device__ void split(const Source& source, i64 size, const Cell& cell, int capacity, double* room,
                      i64* n_resolved, double* foreground, double* cuts) {
    __shared__ double faint[LANES];
    __shared__ int kept[LANES];
    Binary* slots = (Binary*)room + (i64)blockIdx.x * capacity * LANES;
    each_lane([&](int lane) { faint[lane] = kept[lane] = 0; });
    double unresolved = 0.0, cut = 1e300;
    i64 count = 0;
    for (i64 begin = 0, end = FIRST_ROUND; begin < size && count >= 0; begin = end, end *= GROWTH) {
        const double surely_faint = cell.ratio * (cell.noise + unresolved);
        each_lane([&](int lane) {
            double sum = faint[lane];
            int filled = 0;
            auto sift = [&](Binary binary) {
                if (binary.margin < surely_faint) sum += binary.power;
                else if (filled++ < capacity) slots[(i64)(filled - 1) * LANES + lane] = binary;
            };
            for (int slot = 0; slot < kept[lane]; ++slot) sift(slots[(i64)slot * LANES + lane]);
            for (i64 i = begin + lane; i < end && i < size; i += LANES) sift(source(i));
            faint[lane] = sum;
            kept[lane] = filled;
        });
        double known = 0.0;
        for (int lane = 0; lane < LANES; ++lane) {
            known += faint[lane];
            if (kept[lane] > capacity) count = -1;
        }
        if (count < 0) break;

        // As `peel` in kernels.py.
        Beneath rest = beneath(slots, kept, cut = 1e300);
        count = rest.count;
        while (rest.count) {
            const double bar = cell.ratio * (cell.noise + known + rest.total);
            if (rest.top < bar) {
                const Beneath fainter = beneath(slots, kept, rest.top);
                const double its_equals = (rest.total - fainter.total) * (1 - 1.0 / (rest.count - fainter.count));
                if (rest.top < cell.ratio * (cell.noise + known + fainter.total + its_equals)) break;
            }
            cut = fmin(bar, rest.top);
            rest = beneath(slots, kept, cut);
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

extern "C" __global__ void split_array(const double* margins, const double* powers, const Cell* cells,
                                       const i64* todo, int capacity, double* slots, i64* n_resolved,
                                       double* foreground, double* cuts) {
    const Cell cell = cells[todo[blockIdx.x]];
    auto source = [&](i64 i) { return Binary{margins[cell.first + i], powers[cell.first + i]}; };
    split(source, cell.size, cell, capacity, slots, n_resolved, foreground, cuts);
}
