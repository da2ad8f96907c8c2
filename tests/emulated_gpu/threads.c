/* A GPU's threads, as coroutines on one thread of the CPU.
 *
 * A thread runs until it has to wait. A warp runs until all its threads wait for other warps, and a
 * block until it waits for other blocks. So threads get as far ahead of each other as the kernel's
 * barriers allow, and a missing barrier changes the results in every execution. Threads take their
 * turns in ascending or in descending order. Only `resident_blocks` blocks run at once.
 *
 * This cannot show a fault in the ordering of memory: here every write is seen at once.
 */
#undef _FORTIFY_SOURCE /* It forbids longjmp from one stack to another. */
#include <fenv.h>
#include <math.h>
#include <setjmp.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <ucontext.h>

enum { WARP = 32, SHARED_BYTES = 48 << 10, STACK_BYTES = 1 << 18 };
enum { TRAPPED = 1, DEADLOCKED = 2, MISUSED = 4 };

typedef struct {
    unsigned arrived, passed;
} Barrier;

typedef struct {
    jmp_buf context;
    int number, has_started, has_ended, shuffles;
    const Barrier *awaited; /* Until it has been passed more than `passed` times. */
    unsigned passed;
    uint32_t words[2];
} Thread;

typedef struct {
    int number, running;
    unsigned long looked_in_sweep;
    Barrier all, lanes[1024]; /* A barrier among some lanes of a warp is under the first of them. */
    Thread *threads;
    char *stacks;
    _Alignas(16) char shared[SHARED_BYTES];
} Block;

typedef struct {
    void (*kernel)(void **);
    void **arguments;
    int blocks, threads, descending, failure;
    unsigned long sweep;
    Block *block;
    Thread *thread;
    jmp_buf scheduler;
    Barrier grid;
} Launch;

static _Thread_local Launch *launch;
static atomic_int failures;

static void yield(void) {
    if (!_setjmp(launch->thread->context)) _longjmp(launch->scheduler, 1);
}

static void fail(int failure) {
    launch->failure |= failure;
    _longjmp(launch->scheduler, 1);
}

static void wait_at(Barrier *barrier, unsigned count) {
    Thread *thread = launch->thread;
    thread->awaited = barrier, thread->passed = barrier->passed;
    if (++barrier->arrived == count) barrier->arrived = 0, barrier->passed++;
    yield(); /* The last to arrive waits its turn too. */
}

/* What a kernel calls. */

int gpu_thread(void) { return launch->thread->number; }
int gpu_block(void) { return launch->block->number; }
int gpu_blocks(void) { return launch->blocks; }
void *gpu_shared_memory(void) { return launch->block->shared; }
void gpu_trap(void) { fail(TRAPPED); }
void gpu_sync_block(void) { wait_at(&launch->block->all, launch->threads); }
void gpu_sync_grid(void) { wait_at(&launch->grid, launch->blocks * launch->threads); }

void gpu_sync_warp(uint32_t mask) {
    int lane = gpu_thread() % WARP;
    if (!(mask >> lane & 1)) fail(MISUSED);
    wait_at(&launch->block->lanes[gpu_thread() - lane + __builtin_ctz(mask)], __builtin_popcount(mask));
}

uint32_t gpu_shuffle(uint32_t mask, uint32_t word, int distance, int last_lane) {
    int other = gpu_thread() ^ distance, half = launch->thread->shuffles++ & 1;
    if (last_lane != WARP - 1 || distance >= WARP || !(mask >> other % WARP & 1)) fail(MISUSED);
    launch->thread->words[half] = word;
    gpu_sync_warp(mask);
    return launch->block->threads[other].words[half];
}

/* Before each look at memory that another block is to write. It ends this block's turn. */
void gpu_look(void) {
    launch->block->looked_in_sweep = launch->sweep;
    yield();
}

float gpu_exp2(float x) {
    float power = exp2f(x);
    return fpclassify(power) == FP_SUBNORMAL ? 0 : power;
}

/* The scheduler. */

static void run_thread(void) {
    launch->kernel(launch->arguments);
    launch->thread->has_ended = 1, launch->block->running--;
    _longjmp(launch->scheduler, 1);
}

static int can_run(const Block *block, const Thread *thread) {
    if (thread->has_ended || block->looked_in_sweep == launch->sweep) return 0;
    return !thread->awaited || thread->awaited->passed != thread->passed;
}

static void resume(Block *block, Thread *thread) {
    launch->block = block, launch->thread = thread, thread->awaited = NULL;
    if (_setjmp(launch->scheduler)) return;
    if (thread->has_started) _longjmp(thread->context, 1);
    ucontext_t start;
    getcontext(&start);
    start.uc_stack.ss_sp = block->stacks + (size_t)thread->number * STACK_BYTES;
    start.uc_stack.ss_size = STACK_BYTES;
    makecontext(&start, run_thread, 0);
    thread->has_started = 1;
    setcontext(&start);
}

static int in_turn(int place, int count) { return launch->descending ? count - 1 - place : place; }

/* Each of these runs what it can, and returns whether any thread ran. */

static int run_warp(Block *block, int warp) {
    int ran = 0;
    for (int place = 0; place < WARP && !launch->failure; place++) {
        Thread *thread = &block->threads[WARP * warp + in_turn(place, WARP)];
        if (can_run(block, thread)) resume(block, thread), ran = 1, place = -1;
    }
    return ran;
}

static int run_block(Block *block) {
    int ran = 0, warps = launch->threads / WARP;
    for (int place = 0; place < warps && !launch->failure; place++)
        if (run_warp(block, in_turn(place, warps))) ran = 1, place = -1;
    return ran;
}

static void start_block(Block *block, int number) {
    block->number = number, block->running = launch->threads;
    memset(block->shared, 0xff, SHARED_BYTES); /* As floats these are NaN. */
    memset(block->threads, 0, launch->threads * sizeof(Thread));
    for (int thread = 0; thread < launch->threads; thread++) block->threads[thread].number = thread;
}

void gpu_launch(void (*kernel)(void **), void **arguments, int blocks, int threads,
                int resident_blocks, int descending) {
    launch = &(Launch){kernel, arguments, blocks, threads, descending};
    if (threads % WARP || threads > 1024) launch->failure = MISUSED;
    fenv_t callers;
    fegetenv(&callers), fesetenv(FE_DFL_ENV); /* A GPU keeps denormal numbers. */

    int count = blocks < resident_blocks ? blocks : resident_blocks, started = 0, ended = 0;
    size_t stack_bytes = (size_t)threads * STACK_BYTES;
    Block *resident = calloc(count, sizeof(Block));
    for (Block *block = resident; block < resident + count; block++) {
        int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_STACK;
        block->stacks = mmap(NULL, stack_bytes, PROT_READ | PROT_WRITE, flags, -1, 0);
        block->threads = malloc(threads * sizeof(Thread));
    }
    while (ended < blocks && !launch->failure) {
        int ran = 0;
        launch->sweep++;
        for (Block *block = resident; block < resident + count && !launch->failure; block++) {
            if (!block->running && started < blocks) start_block(block, in_turn(started++, blocks));
            if (block->running) ran |= run_block(block), ended += !block->running;
        }
        if (!ran) launch->failure |= DEADLOCKED;
    }
    for (Block *block = resident; block < resident + count; block++)
        munmap(block->stacks, stack_bytes), free(block->threads);
    free(resident);
    fesetenv(&callers);
    failures |= launch->failure;
}

/* Those of all launches since it was last asked. */
int gpu_failures(void) { return atomic_exchange(&failures, 0); }
