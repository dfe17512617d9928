// Drawing and thresholding on a GPU. A cell is one bin of one galaxy.
//
// A block sifts one cell. Each of its threads is a lane, which takes every LANES-th binary, sums the
// surely unresolved ones, and keeps the rest in slots of its own. One thread per cell then thresholds
// what the lanes kept. Threads never communicate: there are no atomics, barriers or shared memory, so
// the result is deterministic, and running the threads one after another on a CPU is a fair test.
//
// launch.py defines LANES, CHUNK, STREAM and the toy population's limits.

typedef unsigned int u32;
typedef unsigned long long u64;
typedef long long i64;

// These mirror GALAXY and BIN in toy/kernel.py, where the method is explained.
struct Galaxy {
    u64 key;
    double ratio;
    u32 bulge_words;
    float mass_mean, mass_std, mass_below, mass_above, pivot, exponent, y_min, bulge_radius, disk_scale;
};
struct Bin {
    i64 candidates;
    double noise;
    float start, width;
    i64 number;
};
static_assert(sizeof(Galaxy) == 56 && sizeof(Bin) == 32, "the records must match NumPy's");

// Mirrors CELL in launch.py. `first` is where a catalogue's cell starts, or a simulated cell's galaxy.
struct Cell {
    i64 size, first;
    double noise, ratio;
};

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

__device__ float draw_mass(u32 word, const Galaxy& galaxy) {
    const float inside = 1.0f - galaxy.mass_below - galaxy.mass_above;
    const float lower = galaxy.mass_below + inside * unit_float(word);
    const float upper = galaxy.mass_above + inside * unit_float(~word);
    const float z = copysignf(normcdfinvf(fminf(lower, upper)), lower - upper);
    return fminf(fmaxf(galaxy.mass_mean + galaxy.mass_std * z, MASS_MIN), MASS_MAX);
}

__device__ float draw_distance(u32 word, const Galaxy& galaxy) {
    const u32 rest = word >> 1;
    const bool in_bulge = rest < galaxy.bulge_words;
    const u32 rank = in_bulge ? rest : rest - galaxy.bulge_words;
    const u32 words = in_bulge ? galaxy.bulge_words : 0x80000000u - galaxy.bulge_words;
    const float tail = ((float)rank + 0.5f) / (float)words;
    const float offset = in_bulge ? -galaxy.bulge_radius * normcdfinvf(0.5f * tail) : -galaxy.disk_scale * logf(tail);
    return fabsf(CENTRE + ((word & 1u) ? offset : -offset));
}

// The power of a bin's i-th candidate, or 0 if it is rejected. The counter is the CPU kernel's.
struct ToySource {
    Galaxy galaxy;
    Bin bin;
    __device__ double operator()(i64 i) const {
        u32 word[4] = {(u32)(i % CHUNK), (u32)(i / CHUNK), (u32)bin.number, STREAM};
        philox(galaxy.key, word);
        const float mass_1 = draw_mass(word[0], galaxy), mass_2 = draw_mass(word[1], galaxy);
        const float distance = draw_distance(word[3], galaxy);
        const float mass = (mass_1 + mass_2) / galaxy.pivot, tilt = galaxy.exponent / 3.0f;
        const float stretch = exp2f(tilt * log2f(mass));
        const float offset = bin.width * expf(tilt * (mass - 1.0f)) * unit_float(word[2]);
        const float y = stretch * bin.start + offset;
        if (offset > stretch * bin.width || y < galaxy.y_min || y > 1.0f || distance < DISTANCE_MIN) return 0.0;
        const float amplitude = mass_1 * mass_2 * exp2f(-log2f(y) / galaxy.exponent) / distance;
        return amplitude * amplitude;
    }
};

struct ArraySource {
    const double* values;
    __device__ double operator()(i64 i) const { return values[i]; }
};

// Pass the binaries `begin` to `end` of this block's cell through this thread's lane.
// `foreground` is that of all binaries before `begin`; more binaries can only raise it.
template <class Source>
__device__ void sift(const Source& source, const Cell& cell, i64 begin, i64 end, int capacity,
                     const double* foreground, double* slots, int* kept, double* faint, int* overflow) {
    if (begin >= cell.size) return;
    const i64 lane = (i64)blockIdx.x * LANES + threadIdx.x;
    double* own = slots + (i64)blockIdx.x * capacity * LANES + threadIdx.x;
    const double cut = cell.ratio * (cell.noise + foreground[blockIdx.x]);
    double sum = faint[lane];
    int count = 0;
    for (int slot = 0; slot < kept[lane]; ++slot) {
        const double power = own[(i64)slot * LANES];
        if (power < cut) sum += power;
        else own[(i64)count++ * LANES] = power;
    }
    for (i64 i = begin + threadIdx.x; i < end && i < cell.size; i += LANES) {
        const double power = source(i);
        if (power < cut) sum += power;
        else if (count < capacity) own[(i64)count++ * LANES] = power;
        else overflow[lane] = 1;
    }
    kept[lane] = count;
    faint[lane] = sum;
}

extern "C" __global__ void sift_toy(const Galaxy* galaxies, const Bin* bins, const Cell* cells, const i64* todo,
                                    i64 begin, i64 end, int capacity, const double* foreground, double* slots,
                                    int* kept, double* faint, int* overflow) {
    const Cell cell = cells[todo[blockIdx.x]];
    const ToySource source = {galaxies[cell.first], bins[todo[blockIdx.x]]};
    sift(source, cell, begin, end, capacity, foreground, slots, kept, faint, overflow);
}

extern "C" __global__ void sift_array(const double* values, const Cell* cells, const i64* todo,
                                      i64 begin, i64 end, int capacity, const double* foreground, double* slots,
                                      int* kept, double* faint, int* overflow) {
    const Cell cell = cells[todo[blockIdx.x]];
    const ArraySource source = {values + cell.first};
    sift(source, cell, begin, end, capacity, foreground, slots, kept, faint, overflow);
}

struct Beneath {
    double total, top;
    i64 count;
};

__device__ Beneath beneath(const double* slots, const int* kept, double ceiling) {
    Beneath found = {0.0, 0.0, 0};
    for (int lane = 0; lane < LANES; ++lane) {
        for (int slot = 0; slot < kept[lane]; ++slot) {
            const double power = slots[(i64)slot * LANES + lane];
            if (power < ceiling) found = {found.total + power, fmax(found.top, power), found.count + 1};
        }
    }
    return found;
}

// Threshold what each cell's lanes hold, as `peel` in split_kernels.py does. A cell that overflowed gets -1.
extern "C" __global__ void settle(const Cell* cells, const i64* todo, i64 n_cells, i64 begin, int capacity,
                                  const double* slots, const int* kept, const double* faint, const int* overflow,
                                  i64* n_resolved, double* foreground, double* cuts) {
    const i64 c = (i64)blockIdx.x * blockDim.x + threadIdx.x;
    if (c >= n_cells) return;
    const Cell cell = cells[todo[c]];
    if (begin >= cell.size) return;
    slots += c * capacity * LANES;
    kept += c * LANES;
    double known = 0.0, cut = 1e300;
    bool lost = false;
    for (int lane = 0; lane < LANES; ++lane) {
        known += faint[c * LANES + lane];
        lost |= overflow[c * LANES + lane] != 0;
    }
    Beneath rest = beneath(slots, kept, cut);
    const i64 held = rest.count;
    while (rest.count) {
        const double bar = cell.ratio * (cell.noise + known + rest.total);
        if (rest.top < bar) {
            const Beneath fainter = beneath(slots, kept, rest.top);
            const double confusion = fainter.total + (rest.count - fainter.count - 1) * rest.top;
            if (rest.top < cell.ratio * (cell.noise + known + confusion)) break;
        }
        cut = fmin(bar, rest.top);
        rest = beneath(slots, kept, cut);
    }
    n_resolved[c] = lost ? -1 : held - rest.count;
    foreground[c] = known + rest.total;
    cuts[c] = cut;
}
