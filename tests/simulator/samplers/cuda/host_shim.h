// Just enough of CUDA for a C++ compiler to build the shipped kernels.
// With LANES_IN_TURN a block is one thread that takes its lanes in turn. Without, it is real threads and barriers.
#include <cmath>
#include <condition_variable>
#include <cstring>
#include <mutex>
#include <thread>
#include <vector>

#define __device__
#define __global__
#define __shared__ static

struct Index {
    unsigned x;
};
static Index blockIdx, blockDim;

// The normal quantile, by Newton's method on ln Φ, which is concave and so converges from anywhere.
static double normcdfinv(double p, double tolerance = 1e-9) {
    if (p > 0.5) return -normcdfinv(1 - p, tolerance);
    double z = -std::sqrt(-2 * std::log(2 * p)) * 0.85;
    for (int step = 0; step < 30; ++step) {
        const double cdf = std::erfc(-z / M_SQRT2) / 2;
        const double change = std::log(cdf / p) * cdf * std::sqrt(2 * M_PI) * std::exp(z * z / 2);
        z -= change;
        if (std::fabs(change) < tolerance) break;
    }
    return z;
}
inline float normcdfinvf(float p) { return (float)normcdfinv(p, 1e-4); }

inline int __float_as_int(float value) {
    int bits;
    std::memcpy(&bits, &value, 4);
    return bits;
}

#ifdef LANES_IN_TURN
static Index threadIdx;
static bool lanes_backwards;

template <class Work>
void each_lane(Work work) {
    for (unsigned lane = 0; lane < blockDim.x; ++lane) work(lanes_backwards ? blockDim.x - 1 - lane : lane);
}

template <class Kernel>
void run_block(bool backwards, Kernel kernel) {
    lanes_backwards = backwards;
    kernel();
}
#else
static thread_local Index threadIdx;

static void __syncthreads() {
    static std::mutex mutex;
    static std::condition_variable released;
    static unsigned waiting, generation;
    std::unique_lock<std::mutex> lock(mutex);
    const unsigned own = generation;
    if (++waiting < blockDim.x) return released.wait(lock, [&] { return generation != own; });
    waiting = 0;
    ++generation;
    released.notify_all();
}

template <class Kernel>
void run_block(bool, Kernel kernel) {
    std::vector<std::thread> threads;
    for (unsigned lane = 0; lane < blockDim.x; ++lane) threads.emplace_back([&, lane] { threadIdx.x = lane, kernel(); });
    for (auto& thread : threads) thread.join();
}
#endif

// A GPU promises no order, so the tests try both.
template <class Kernel>
static void for_each_thread(unsigned blocks, unsigned threads, bool backwards, Kernel kernel) {
    blockDim.x = threads;
    for (unsigned block = 0; block < blocks; ++block) {
        blockIdx.x = backwards ? blocks - 1 - block : block;
        run_block(backwards, kernel);
    }
}
