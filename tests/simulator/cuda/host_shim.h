// Just enough of CUDA for a C++ compiler to build the shipped kernels.
#include <cmath>

#define __device__
#define __global__

struct Index {
    unsigned x;
};
static Index blockIdx, threadIdx, blockDim, gridDim;

// The normal quantile, by Newton's method on ln Φ, which is concave and so converges from anywhere.
static float normcdfinvf(float p) {
    double z = -std::sqrt(-2 * std::log(2.0 * p < 1 ? 2.0 * p : 1)) * 0.85;
    for (int step = 0; step < 30; ++step) {
        const double cdf = std::erfc(-z / M_SQRT2) / 2;
        const double change = std::log(cdf / p) * cdf * std::sqrt(2 * M_PI) * std::exp(z * z / 2);
        z -= change;
        if (std::fabs(change) < 1e-4) break;
    }
    return (float)z;
}

// Run every thread of a grid. A GPU promises no order, so the tests try both.
template <class Kernel>
static void for_each_thread(unsigned blocks, unsigned threads, bool backwards, Kernel kernel) {
    gridDim.x = blocks;
    blockDim.x = threads;
    for (unsigned block = 0; block < blocks; ++block) {
        for (unsigned thread = 0; thread < threads; ++thread) {
            blockIdx.x = backwards ? blocks - 1 - block : block;
            threadIdx.x = backwards ? threads - 1 - thread : thread;
            kernel();
        }
    }
}
