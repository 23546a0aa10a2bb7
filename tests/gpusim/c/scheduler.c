// Runs a grid on one CPU thread, a block at a time. Threads that wait for each other are coroutines.
#include <pthread.h>
#include <setjmp.h>

#include "device.h"

enum { STACK_BYTES = 256 * 1024 + 192 };  // the odd size spreads the stacks over the CPU's cache sets

typedef enum { READY, AT_WARP_EXCHANGE, AT_BLOCK_BARRIER, FINISHED } Status;

typedef struct {
    Thread thread;
    Status status;
    u32 mask, offered;  // of the exchange or barrier that it waits at
    void *stack_pointer;
} Fiber;

Launch sim_launch;
char sim_shared[MAX_SHARED_BYTES] __attribute__((aligned(1024)));

static pthread_mutex_t launch_lock = PTHREAD_MUTEX_INITIALIZER;
static char stacks[MAX_BLOCK_THREADS][STACK_BYTES] __attribute__((aligned(64)));
static Fiber fibers[MAX_BLOCK_THREADS], *current;
static void *scheduler_stack_pointer;
static Kernel *running;
static jmp_buf on_abort;
static u32 exchanged[WARP_SIZE], barrier_votes;

// Leaves this stack, noting its top in `*save`, and resumes another. swapcontext would cost a system call.
void switch_stack(void **save, void *resume) __attribute__((visibility("hidden")));
enum { SAVED_REGISTERS = 6 };
__asm__(".pushsection .text\n"
        "switch_stack:\n"
        "    push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
        "    mov %rsp, (%rdi)\n"
        "    mov %rsi, %rsp\n"
        "    pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp\n"
        "    ret\n"
        ".popsection");

static void suspend(Status status) {
    current->status = status;
    switch_stack(&current->stack_pointer, scheduler_stack_pointer);
}

void sim_abort(int code, const char *reason) {
    Dim3 block = sim_launch.block_index, thread = current->thread.index;
    explain(code, "kernel %s, block (%u, %u, %u), thread (%u, %u, %u): %s", running->name, block.x, block.y, block.z,
            thread.x, thread.y, thread.z, reason);
    longjmp(on_abort, code);
}

u32 sim_block_barrier(bool vote) {
    current->offered = vote;
    suspend(AT_BLOCK_BARRIER);
    return barrier_votes;
}

const u32 *sim_warp_exchange(u32 mask, u32 value) {
    if (!(mask >> current->thread.lane & 1)) sim_abort(LAUNCH_FAILED, "a lane is missing from its own warp mask");
    current->mask = mask;
    current->offered = value;
    suspend(AT_WARP_EXCHANGE);
    return exchanged;
}

static void fiber_main(void) {
    running->run(&current->thread);
    suspend(FINISHED);
}

// Lays out a stack as if `switch_stack` had left it just before `fiber_main`.
static void start_fiber(u32 number) {
    void **return_address = (void **)(stacks[number] + STACK_BYTES) - 2;
    *return_address = fiber_main;
    fibers[number].stack_pointer = return_address - SAVED_REGISTERS;
    fibers[number].status = READY;
}

static u64 in_order(u64 step, u64 count) { return sim_state.reverse_order ? count - 1 - step : step; }

static u32 lanes_from(u32 first, u32 threads) { return threads - first < WARP_SIZE ? threads - first : WARP_SIZE; }

static bool all_arrived(const Fiber *warp, u32 lanes, u32 mask) {
    for (u32 lane = 0; lane < lanes; lane++) {
        if (!(mask >> lane & 1) || warp[lane].status == FINISHED) continue;
        if (warp[lane].status != AT_WARP_EXCHANGE || warp[lane].mask != mask) return false;
    }
    return true;
}

// Completes every exchange whose lanes have all arrived. Returns whether any lane can go on.
static bool complete_exchanges(Fiber *warp, u32 lanes) {
    bool waiting = false, released = false;
    memset(exchanged, 0xff, sizeof exchanged);  // reading a lane that takes no part gives NaN
    for (u32 first = 0; first < lanes; first++) {
        if (warp[first].status != AT_WARP_EXCHANGE) continue;
        waiting = true;
        current = &warp[first];
        if (!all_arrived(warp, lanes, current->mask)) continue;
        released = true;
        for (u32 lane = first; lane < lanes; lane++) {
            if (!(current->mask >> lane & 1) || warp[lane].status == FINISHED) continue;
            exchanged[lane] = warp[lane].offered;
            warp[lane].status = READY;
        }
    }
    if (waiting && !released) sim_abort(LAUNCH_FAILED, "deadlock: a lane in the warp mask never arrives");
    return released;
}

// Runs until every lane has finished or is at the block's barrier.
static void run_warp(Fiber *warp, u32 lanes) {
    do {
        for (u32 step = 0; step < lanes; step++) {
            current = &warp[in_order(step, lanes)];
            if (current->status == READY) switch_stack(&scheduler_stack_pointer, current->stack_pointer);
        }
    } while (complete_exchanges(warp, lanes));
}

// Returns whether any thread was waiting.
static bool open_barrier(u32 threads) {
    bool waiting = false;
    barrier_votes = 0;
    for (Fiber *fiber = fibers; fiber < fibers + threads; fiber++) {
        if (fiber->status != AT_BLOCK_BARRIER) continue;
        waiting = true;
        barrier_votes += fiber->offered;
        fiber->status = READY;
    }
    return waiting;
}

static void run_cooperative_block(u32 threads) {
    u32 warps = (threads + WARP_SIZE - 1) / WARP_SIZE;
    for (u32 number = 0; number < threads; number++) start_fiber(number);
    do {
        for (u32 step = 0; step < warps; step++) {
            u32 first = WARP_SIZE * in_order(step, warps);
            run_warp(fibers + first, lanes_from(first, threads));
        }
    } while (open_barrier(threads));
}

static void run_independent_block(u32 threads) {
    for (u32 step = 0; step < threads; step++) {
        current = &fibers[in_order(step, threads)];
        running->run(&current->thread);
    }
}

// A warp is taken to issue as many instructions as its busiest lane.
static void collect_instructions(u32 threads) {
    for (u32 first = 0; first < threads; first += WARP_SIZE) {
        u64 most = 0;
        for (u32 lane = 0; lane < lanes_from(first, threads); lane++) {
            Thread *thread = &fibers[first + lane].thread;
            if (thread->instructions > most) most = thread->instructions;
            sim_launch.work.instructions += thread->instructions;
            thread->instructions = 0;
        }
        sim_launch.work.warp_instructions += most;
    }
}

static u64 volume(Dim3 size) { return (u64)size.x * size.y * size.z; }

static Dim3 unravel(u64 number, Dim3 size) {
    return (Dim3){number % size.x, number / size.x % size.y, number / size.x / size.y};
}

static int run_blocks(void) {
    int code = setjmp(on_abort);
    if (code) return code;
    u64 blocks = volume(sim_launch.grid), threads = volume(sim_launch.block);
    for (u32 number = 0; number < threads; number++) {
        fibers[number].thread = (Thread){unravel(number, sim_launch.block), number % WARP_SIZE, number / WARP_SIZE, 0};
    }
    for (u64 step = 0; step < blocks; step++) {
        sim_launch.block_index = unravel(in_order(step, blocks), sim_launch.grid);
        memset(sim_shared, 0xff, sim_launch.shared_bytes);  // reading it before writing it gives NaN
        if (running->cooperative) run_cooperative_block(threads);
        else run_independent_block(threads);
        collect_instructions(threads);
        if (sim_state.trace) collect_patterns();
    }
    return SUCCESS;
}

int run_grid(Kernel *kernel, Dim3 grid, Dim3 block, u32 dynamic_shared_bytes, void **arguments) {
    pthread_mutex_lock(&launch_lock);
    running = kernel;
    sim_launch = (Launch){
        .grid = grid,
        .block = block,
        .shared_bytes = kernel->static_shared_bytes + dynamic_shared_bytes,
        .dynamic_shared_bytes = dynamic_shared_bytes,
        .arguments = arguments,
        .work = kernel->work,
    };
    sim_launch.work.launches++;
    int code = sim_state.execute ? run_blocks() : SUCCESS;
    kernel->work = sim_launch.work;
    pthread_mutex_unlock(&launch_lock);
    return code;
}
