// Algorithms 1 and 2 by hand, for an NVIDIA GPU: fast math, no certificate, no compensated sums.
// The caller owns the memory. The tests build this for a CPU, with their own forms of the first part.

#ifdef __CUDACC__
#include <cooperative_groups.h>

#define SHARED(Type, name) __shared__ Type name

// A cooperative launch fails, and does not hang, if its blocks cannot all be resident.
template <class Arguments>
int launch(void (*kernel)(Arguments), int blocks, int threads, bool cooperative, Arguments arguments) {
    void *pointers[] = {&arguments};
    cudaError_t error = cooperative ? cudaLaunchCooperativeKernel(kernel, blocks, threads, pointers)
                                    : cudaLaunchKernel(kernel, blocks, threads, pointers);
    return error ? error : cudaDeviceSynchronize();
}

extern "C" int use_device(int number) { return cudaSetDevice(number); }
#endif

constexpr int EXPERTS = 20, BETAS = 64, STRETCH = 50;
constexpr float TO_BITS = 1.442695041f;

__device__ float exchanged(float value, int distance) { return __shfl_xor_sync(~0u, value, distance); }

// The scalars of Algorithm 1.
struct Learner {
    float rate, slope, queue, own_loss;

    // η, for a power of two.
    __device__ float eta(float log_n) const {
        float bound = 1 + slope;
        return TO_BITS * sqrtf(log_n) * rsqrtf(bound * (own_loss + 1.08f * bound));
    }

    __device__ void incur(float cost, float violation) {
        queue += violation;
        slope = rate * exp2f(TO_BITS * rate * queue);
        own_loss += cost + slope * violation;
    }
};

struct Experts {
    int instances, horizon;
    const float *rows;    // (instances, horizon, 2, EXPERTS), or their means (horizon, 2, EXPERTS).
    const float *widths;  // (2, EXPERTS), if the rows are drawn uniformly about those means.
    const float *rates;   // (BETAS)
    float *scores;        // (2, instances, BETAS): regret and CCV.
};

// Uniform on (−1, 1), by the hash that cocojax's own adversaries use.
__device__ float noise(unsigned seed, unsigned counter) {
    unsigned bits = counter * 0x9E3779B9u;
    for (int pass = 0; pass < 2; pass++) {
        bits = (bits ^ bits >> 16) * 0x85EBCA6Bu;
        bits = (bits ^ bits >> 13) * 0xC2B2AE35u;
        bits ^= bits >> 16 ^ (pass ? 0 : seed * 0x9E3779B9u);
    }
    return (bits >> 9) * 0x1p-22f - 1;
}

struct Staged {
    alignas(16) float rows[STRETCH][2][EXPERTS];
    float totals[2][EXPERTS];
};

// A block plays RUNS values of β on one instance, whose rows it stages a stretch at a time.
// Each of a run's LANES threads has a part of the experts.
template <int LANES, int RUNS>
__global__ void __launch_bounds__(LANES * RUNS) on_experts(Experts given) {
    constexpr int OWN = EXPERTS / LANES, ROW = 2 * EXPERTS;
    SHARED(Staged, staged);
    const int run = blockIdx.x * RUNS + threadIdx.x / LANES, instance = run / BETAS;
    const int first = threadIdx.x % LANES * OWN;
    const float *rows = given.rows + (given.widths ? 0 : (size_t)instance * given.horizon * ROW);
    Learner learner = {given.rates[run % BETAS], given.rates[run % BETAS], 0, 0};
    float losses[OWN] = {}, least = 0, cost = 0, expert_total = 0;

    for (int start = 0; start < given.horizon; start += STRETCH) {
        const int rounds = min(STRETCH, given.horizon - start);
        __syncthreads();
        for (int i = threadIdx.x; i < rounds * ROW; i += LANES * RUNS) {
            float value = rows[start * ROW + i];
            if (given.widths) value += given.widths[i % ROW] * noise(instance + 1, start * ROW + i);
            (&staged.rows[0][0][0])[i] = value;
        }
        __syncthreads();
        if (threadIdx.x < ROW) {
            float subtotal = 0;
            for (int t = 0; t < rounds; t++) subtotal += (&staged.rows[t][0][0])[threadIdx.x];
            expert_total += subtotal;
        }
        for (int t = 0; t < rounds; t++) {
            const float *f = staged.rows[t][0] + first, *g = staged.rows[t][1] + first;
            const float eta = learner.eta(logf(EXPERTS)), offset = eta * least;
            float total = 0, mean_f = 0, mean_g = 0;
#pragma unroll
            for (int i = 0; i < OWN; i++) {
                float mass = exp2f(offset - eta * losses[i]);
                total += mass, mean_f += mass * f[i], mean_g += mass * g[i];
            }
#pragma unroll
            for (int distance = 1; distance < LANES; distance *= 2) {
                total += exchanged(total, distance);
                mean_f += exchanged(mean_f, distance), mean_g += exchanged(mean_g, distance);
            }
            cost += mean_f / total;
            learner.incur(mean_f / total, mean_g / total);
            least = INFINITY;
#pragma unroll
            for (int i = 0; i < OWN; i++) least = fminf(least, losses[i] += f[i] + learner.slope * g[i]);
#pragma unroll
            for (int distance = 1; distance < LANES; distance *= 2) least = fminf(least, exchanged(least, distance));
        }
    }

    if (threadIdx.x < ROW) (&staged.totals[0][0])[threadIdx.x] = expert_total;
    __syncthreads();
    float best = INFINITY;
    for (int i = 0; i < EXPERTS; i++)
        if (staged.totals[1][i] == 0) best = fminf(best, staged.totals[0][i]);
    if (first == 0) given.scores[run] = cost - best, given.scores[given.instances * BETAS + run] = learner.queue;
}

extern "C" int experts(int multiprocessors, int instances, int horizon, const float *rows,
                       const float *widths, const float *rates, float *scores) {
    Experts given = {instances, horizon, rows, widths, rates, scores};
    if (instances >= 4 * multiprocessors) return launch(on_experts<1, 64>, instances, 64, false, given);
    return launch(on_experts<4, 32>, 2 * instances, 128, false, given);
}

// The cost is half the squared distance from (x, y), and the constraint is ax·x + ay·y + b.
struct Round {
    float x, y, ax, ay, b;
};

struct Cover {
    int side, horizon;  // The side is a multiple of 4.
    float rate, slack;
    const Round *rounds;
    float4 *losses;   // (side, side / 4), unless they fit in registers.
    float *partials;  // (2, SUMS, blocks)
    float *scores;    // The cost and the CCV.
};

enum { TOTAL, MEAN_X, MEAN_Y, MEAN_F, MEAN_G, LEAST, SUMS };
constexpr int THREADS = 256, WARPS = THREADS / 32, HELD_ROWS = 8, ROWS_IN_FLIGHT = 4;

struct ByWarp {
    float sums[SUMS][WARPS], whole[SUMS];
};

__device__ float joined(int sum, float a, float b) { return sum == LEAST ? fminf(a, b) : a + b; }

__device__ float over_warp(int sum, float value) {
#pragma unroll
    for (int distance = 1; distance < 32; distance *= 2) value = joined(sum, value, exchanged(value, distance));
    return value;
}

// Warp s finishes sum s, first over the block and then over the device.
__device__ void over_device(float (&sums)[SUMS], float *partials) {
    SHARED(ByWarp, shared);
    const int warp = threadIdx.x / 32, lane = threadIdx.x % 32;
    const float blank = warp == LEAST ? INFINITY : 0;
#pragma unroll
    for (int sum = 0; sum < SUMS; sum++) {
        float value = over_warp(sum, sums[sum]);
        if (lane == 0) shared.sums[sum][warp] = value;
    }
    __syncthreads();
    if (warp < SUMS) {
        float value = over_warp(warp, lane < WARPS ? shared.sums[warp][lane] : blank);
        if (lane == 0) partials[warp * gridDim.x + blockIdx.x] = value;
    }
    cooperative_groups::this_grid().sync();
    if (warp < SUMS) {
        float value = blank;
        for (int block = lane; block < gridDim.x; block += 32)
            value = joined(warp, value, partials[warp * gridDim.x + block]);
        value = over_warp(warp, value);
        if (lane == 0) shared.whole[warp] = value;
    }
    __syncthreads();
#pragma unroll
    for (int sum = 0; sum < SUMS; sum++) sums[sum] = shared.whole[sum];
}

// A thread has four columns of some rows. One pass adds the last round's losses and weighs the
// points for this one. Its exponents are relative to the least loss before that addition, from
// which the new least is too near for its weight to underflow.
template <bool IN_REGISTERS>
__global__ void __launch_bounds__(THREADS, IN_REGISTERS ? 1 : 2) on_cover(Cover given) {
    const int across = given.side / 4, number = blockIdx.x * THREADS + threadIdx.x;
    const int apart = gridDim.x * THREADS / across, column = number % across;
    const int top = number / across < apart ? number / across : given.side;
    const float cell = 1.0f / given.side, log_n = 2 * logf(given.side);
    Learner learner = {given.rate, given.rate, 0, 0};
    float4 held[HELD_ROWS] = {};
    float least = 0, cost = 0, ccv = 0;

    for (int t = 0; t < given.horizon; t++) {
        const Round now = given.rounds[t], last = given.rounds[max(t - 1, 0)];
        const float eta = learner.eta(log_n), offset = eta * least;
        const float last_weight = t ? 0.5f : 0, last_slope = t ? learner.slope : 0;
        float sums[SUMS] = {0, 0, 0, 0, 0, INFINITY}, ys[4], by_column[4] = {};
#pragma unroll
        for (int j = 0; j < 4; j++) ys[j] = (4 * column + j + 0.5f) * cell;

        auto updated = [&](float4 stored, int row) {
            const float x = (row + 0.5f) * cell, last_cost = last_weight * (x - last.x) * (x - last.x);
            const float last_g = last.ax * x + last.b - given.slack, g = now.ax * x + now.b - given.slack;
            float losses[4] = {stored.x, stored.y, stored.z, stored.w}, masses = 0;
#pragma unroll
            for (int j = 0; j < 4; j++) {
                losses[j] += last_cost + last_weight * (ys[j] - last.y) * (ys[j] - last.y) +
                             last_slope * fmaxf(last_g + last.ay * ys[j], 0);
                const float mass = exp2f(offset - eta * losses[j]);
                masses += mass, by_column[j] += mass;
                sums[MEAN_G] += mass * fmaxf(g + now.ay * ys[j], 0);
                sums[LEAST] = fminf(sums[LEAST], losses[j]);
            }
            sums[MEAN_X] += masses * x, sums[MEAN_F] += masses * (x - now.x) * (x - now.x);
            return float4{losses[0], losses[1], losses[2], losses[3]};
        };
        if constexpr (IN_REGISTERS) {
#pragma unroll
            for (int k = 0; k < HELD_ROWS; k++)
                if (top + k * apart < given.side) held[k] = updated(held[k], top + k * apart);
        } else {
            for (int row = top; row < given.side; row += ROWS_IN_FLIGHT * apart) {
                float4 *start = given.losses + (size_t)row * across + column;
#pragma unroll
                for (int k = 0; k < ROWS_IN_FLIGHT; k++)
                    held[k] = t && row + k * apart < given.side ? start[k * apart * across] : float4{};
#pragma unroll
                for (int k = 0; k < ROWS_IN_FLIGHT; k++)
                    if (row + k * apart < given.side) start[k * apart * across] = updated(held[k], row + k * apart);
            }
        }
#pragma unroll
        for (int j = 0; j < 4; j++) {
            sums[TOTAL] += by_column[j], sums[MEAN_Y] += by_column[j] * ys[j];
            sums[MEAN_F] += by_column[j] * (ys[j] - now.y) * (ys[j] - now.y);
        }

        over_device(sums, given.partials + t % 2 * SUMS * gridDim.x);
        const float x = sums[MEAN_X] / sums[TOTAL], y = sums[MEAN_Y] / sums[TOTAL];
        cost += ((x - now.x) * (x - now.x) + (y - now.y) * (y - now.y)) / 2;
        ccv += fmaxf(now.ax * x + now.ay * y + now.b, 0);
        learner.incur(sums[MEAN_F] / sums[TOTAL] / 2, sums[MEAN_G] / sums[TOTAL]);
        least = sums[LEAST];
    }
    if (number == 0) given.scores[0] = cost, given.scores[1] = ccv;
}

// `partials` has room for two blocks on each multiprocessor.
extern "C" int cover(int multiprocessors, int side, int horizon, float rate, float slack,
                     const Round *rounds, float4 *losses, float *partials, float *scores) {
    Cover given = {side, horizon, rate, slack, rounds, losses, partials, scores};
    const int rows_at_once = multiprocessors * THREADS / (side / 4);
    if (side % 4 || 2 * multiprocessors * THREADS < side / 4) return -1;
    if (rows_at_once * HELD_ROWS >= side) return launch(on_cover<true>, multiprocessors, THREADS, true, given);
    return launch(on_cover<false>, 2 * multiprocessors, THREADS, true, given);
}
