// The toy's binaries on a GPU, from the CPU's random numbers. It follows selection/kernels.cu.
// sampler.py defines CHUNK, the streams and the toy's limits.

// These mirror GALAXY and BIN in kernel.py, where the method is explained.
struct Galaxy {
    u64 key;
    double ratio;
    u32 bulge_words;
    float mass_mean, mass_std, mass_below, mass_above, pivot, exponent, y_min, bulge_radius, disk_scale, softness;
};
struct Bin {
    i64 candidates;
    double expected, noise;
    float start, width;
    i64 number;
};
static_assert(sizeof(Galaxy) == 64 && sizeof(Bin) == 40, "the records must match NumPy's");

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
    __device__ Binary operator()(i64 i) const {
        const double power = draw_power(i);
        if (!(galaxy.softness > 0.0f)) return {power, power};
        u32 word[4] = {(u32)(i % CHUNK), (u32)(i / CHUNK), (u32)bin.number, SCATTER};
        philox(galaxy.key, word);
        return softened(power, (~word[0] + 0.5) / 4294967296.0, galaxy.softness);
    }
    __device__ double draw_power(i64 i) const {
        u32 word[4] = {(u32)(i % CHUNK), (u32)(i / CHUNK), (u32)bin.number, BINARIES};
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

extern "C" __global__ void split_toy(const Galaxy* galaxies, const Bin* bins, const Cell* cells, const i64* todo,
                                     int capacity, double* slots, i64* n_resolved, double* foreground, double* cuts) {
    const Cell cell = cells[todo[blockIdx.x]];
    const ToySource source = {galaxies[cell.first], bins[todo[blockIdx.x]]};
    u32 word[4] = {0, 0, (u32)source.bin.number, COUNTS};
    philox(source.galaxy.key, word);
    split(source, poisson_quantile(word[0], source.bin.expected), cell, capacity, slots, n_resolved, foreground, cuts);
}
