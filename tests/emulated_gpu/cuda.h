// As much of CUDA as benchmarks/contenders/kernels.cu uses, on the threads of threads.c.
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>

using std::max, std::min;

extern "C" {
int gpu_thread(), gpu_block(), gpu_blocks(), gpu_failures();
void *gpu_shared_memory();
void gpu_sync_block(), gpu_sync_grid();
uint32_t gpu_shuffle(uint32_t mask, uint32_t word, int distance, int last_lane);
void gpu_launch(void (*)(void **), void **, int blocks, int threads, int resident_blocks, int descending);
}

struct float4 {
    float x, y, z, w;
};
struct Dimensions {
    int x;
};

#define __global__
#define __device__
#define __launch_bounds__(...)
#define __syncthreads gpu_sync_block
#define threadIdx (Dimensions{gpu_thread()})
#define blockIdx (Dimensions{gpu_block()})
#define gridDim (Dimensions{gpu_blocks()})
#define SHARED(Type, name) Type &name = *(Type *)gpu_shared_memory()

inline float rsqrtf_(float x) { return 1 / sqrtf(x); }
#define rsqrtf rsqrtf_

inline float __shfl_xor_sync(uint32_t mask, float value, int distance) {
    uint32_t word;
    memcpy(&word, &value, 4);
    word = gpu_shuffle(mask, word, distance, 31);
    memcpy(&value, &word, 4);
    return value;
}

namespace cooperative_groups {
struct this_grid {
    void sync() { gpu_sync_grid(); }
};
}  // namespace cooperative_groups

template <class Arguments>
int launch(void (*kernel)(Arguments), int blocks, int threads, bool cooperative, Arguments arguments) {
    void *given[] = {(void *)kernel, &arguments};
    auto thread = [](void **given) { ((void (*)(Arguments))given[0])(*(Arguments *)given[1]); };
    gpu_launch(thread, given, blocks, threads, cooperative ? blocks : 1, 0);
    return gpu_failures();
}
