// Runs CUDA C on the host. The threads of a block are fibers, resumed in shuffled order; they yield
// at barriers, at warp operations, and at random before and after atomics.
#include <ucontext.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <cstring>

#define __global__
#define __device__
using std::max;
using std::min;

struct Dim { unsigned x = 0, y = 0; };
static Dim threadIdx, blockIdx, blockDim, gridDim;

namespace shim {
constexpr int MOST = 1024, STACK = 1 << 16;
struct Context { ucontext_t start; void* saved[5]; bool started; };
struct Barrier { int arrived, alive; unsigned turn; };
struct Fiber { Context context; bool done; const Barrier* barrier; unsigned turn; };

static Context scheduler;
static Fiber fibers[MOST];
static Barrier block, warps[MOST / 32];
static uint64_t posted[MOST / 32][2][32], seed = 1, block_number = 0;
static void (*entry)(void**);
static void** arguments;
static int fault;

static unsigned random_below(unsigned n) {
    seed = seed * 6364136223846793005ull + 1442695040888963407ull;
    return (seed >> 32) * n >> 32;
}

#ifdef __SANITIZE_ADDRESS__
static void transfer(Context& from, Context& to) { swapcontext(&from.start, &to.start); }
#else
// swapcontext makes a system call; these builtins only save and restore registers.
__attribute__((noinline)) static void resume(Context& to) {
    if (to.started) __builtin_longjmp(to.saved, 1);
    setcontext(&to.start);
}
__attribute__((noinline)) static void transfer(Context& from, Context& to) {
    from.started = true;
    if (!__builtin_setjmp(from.saved)) resume(to);
}
#endif

static void yield() { transfer(fibers[threadIdx.x].context, scheduler); }
static void maybe_yield() { if (random_below(4) == 0) yield(); }

static void release_if_full(Barrier& barrier) {
    if (barrier.arrived == barrier.alive) barrier.arrived = 0, ++barrier.turn;
}

static void wait_at(Barrier& barrier) {
    Fiber& self = fibers[threadIdx.x];
    self.barrier = &barrier, self.turn = barrier.turn;
    ++barrier.arrived;
    release_if_full(barrier);
    yield();
    self.barrier = nullptr;
}

static void fiber_main() {
    for (;;) {
        entry(arguments);
        fibers[threadIdx.x].done = true;
        for (Barrier* barrier : {&block, &warps[threadIdx.x / 32]}) --barrier->alive, release_if_full(*barrier);
        yield();
    }
}

// Every lane posts a value and then sees all 32. Two buffers keep a fast lane off the slow ones' data.
template <class T> const uint64_t* exchange(T value) {
    Barrier& warp = warps[threadIdx.x / 32];
    uint64_t* slots = posted[threadIdx.x / 32][warp.turn & 1];
    slots[threadIdx.x % 32] = 0;
    memcpy(&slots[threadIdx.x % 32], &value, sizeof value);
    if (warp.alive != 32) fault = 2;
    const unsigned turn = warp.turn;
    wait_at(warp);
    if (warp.turn == turn) fault = 2;
    return slots;
}

template <class T, class F> T atomic(T* address, F change) {
    maybe_yield();
    const T old = *address;
    *address = change(old);
    maybe_yield();
    return old;
}

static int n_made = 0;
static void make_fibers(int count) {
    static char* stacks[MOST];
    for (; n_made < count; ++n_made) {
        Context& context = fibers[n_made].context;
        if (!stacks[n_made]) stacks[n_made] = (char*)malloc(STACK + 4096) + n_made % 64 * 64;
        getcontext(&context.start);
        context.start.uc_stack = {};
        context.start.uc_stack.ss_sp = stacks[n_made];
        context.start.uc_stack.ss_size = STACK;
        context.started = false;
        makecontext(&context.start, fiber_main, 0);
    }
}

static void run_block(int n_threads) {
    int order[MOST], left = n_threads;
    ++block_number;
    block = {0, n_threads, 0};
    for (int t = 0; t < n_threads; ++t) {
        order[t] = t, fibers[t].done = false, fibers[t].barrier = nullptr;
        warps[t / 32] = {0, min(32, n_threads - t / 32 * 32), 0};
    }
    while (left && !fault) {
        bool moved = false;
        for (int at = left - 1; at >= 0 && !fault; --at) {
            std::swap(order[at], order[random_below(at + 1)]);
            Fiber& fiber = fibers[order[at]];
            if (fiber.barrier && fiber.barrier->turn == fiber.turn) continue;
            threadIdx.x = order[at], moved = true;
            transfer(scheduler, fiber.context);
            if (fiber.done) order[at] = order[--left];
        }
        if (!moved) fault = 1;
    }
}
}  // namespace shim

extern "C" int run_grid(void (*entry)(void**), void** arguments, int width, int height, int n_threads) {
    if (shim::fault) shim::n_made = shim::fault = 0;  // abandoned fibers start afresh
    shim::make_fibers(n_threads);
    shim::entry = entry, shim::arguments = arguments;
    gridDim = {(unsigned)width, (unsigned)height}, blockDim = {(unsigned)n_threads, 1};
    const unsigned n_blocks = width * height, first = shim::random_below(n_blocks);
    for (unsigned at = 0; at < n_blocks && !shim::fault; ++at) {
        const unsigned number = (first + at) % n_blocks;
        blockIdx = {number % width, number / width};
        shim::run_block(n_threads);
    }
    return shim::fault;
}

#define POISON(name)                                                  \
    static uint64_t name##_block = 0;                                 \
    if (name##_block != shim::block_number) memset(name, 0x5B, sizeof name); \
    name##_block = shim::block_number

inline void __syncthreads() { shim::wait_at(shim::block); }
inline void __syncwarp() { shim::wait_at(shim::warps[threadIdx.x / 32]); }
inline void __threadfence() {}
inline int __ffs(unsigned bits) { return __builtin_ffs(bits); }
inline int __popc(unsigned bits) { return __builtin_popcount(bits); }

template <class T> T __shfl_sync(unsigned, T value, int lane) {
    memcpy(&value, &shim::exchange(value)[lane], sizeof value);
    return value;
}
template <class T> T __shfl_xor_sync(unsigned mask, T value, int step) {
    return __shfl_sync(mask, value, threadIdx.x % 32 ^ step);
}
inline unsigned lanes_equal(const uint64_t* slots, uint64_t value) {
    unsigned lanes = 0;
    for (int lane = 0; lane < 32; ++lane) lanes |= unsigned(slots[lane] == value) << lane;
    return lanes;
}
inline unsigned __ballot_sync(unsigned, bool vote) { return lanes_equal(shim::exchange(vote), 1); }
inline unsigned __match_any_sync(unsigned, int value) {
    const uint64_t* slots = shim::exchange(value);
    return lanes_equal(slots, slots[threadIdx.x % 32]);
}

template <class T> T atomicAdd(T* at, T value) { return shim::atomic(at, [=](T old) { return old + value; }); }
template <class T> T atomicMax(T* at, T value) { return shim::atomic(at, [=](T old) { return max(old, value); }); }
template <class T> T atomicExch(T* at, T value) { return shim::atomic(at, [=](T) { return value; }); }
template <class T> T atomicCAS(T* at, T expected, T value) {
    return shim::atomic(at, [=](T old) { return old == expected ? value : old; });
}
