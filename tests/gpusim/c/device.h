// The simulated device, as the driver, the runtime and the scheduler share it.
#pragma once

#include <stddef.h>

#include "kernel.h"

// Those of a Tesla T4, compute capability 7.5.
enum {
    MULTIPROCESSORS = 40,
    MAX_BLOCK_THREADS = 1024,
    MAX_BLOCK_Z = 64,
    MAX_GRID_YZ = 65535,
    DEFAULT_SHARED_BYTES = 48 * 1024,
    MAX_SHARED_BYTES = 64 * 1024,
};

// Mirrors `Kernel` in native.py.
typedef struct {
    const char *name;
    void (*run)(Thread *);
    u64 cooperative;  // whether its threads wait for each other
    u64 max_threads, static_shared_bytes, max_dynamic_shared_bytes;
    Work work;  // of all its launches so far
} Kernel;

// Mirrors `State` in native.py.
typedef struct {
    u64 execute, reverse_order, trace;
    u64 memory_limit, used_bytes, peak_bytes;
    u64 uploads, upload_bytes, downloads, download_bytes;
    char failing_call[64];
    s64 failure_code, calls_before_failure, failures_left;
    char error_detail[1024];  // explains the next driver error
    void *(*load_module)(const char *ptx);
    Kernel *(*find_kernel)(void *module, const char *name);
    void *(*find_variable)(void *module, const char *name, size_t *size);
    void (*on_download)(void *host, size_t size);
} State;

extern State sim_state;

// The error code that was ordered for this call, or SUCCESS.
int injected_failure(const char *call);

// Opens every driver and runtime function.
#define MAY_FAIL()                             \
    do {                                       \
        int code = injected_failure(__func__); \
        if (code) return code;                 \
    } while (0)

// Sets the explanation of a driver error, and returns its code.
int explain(int code, const char *format, ...) __attribute__((format(printf, 2, 3)));

// Makes a module's variable known as device memory.
void register_variable(void *start, size_t size);

// Counts the accesses that a block has made.
void collect_patterns(void);

int run_grid(Kernel *kernel, Dim3 grid, Dim3 block, u32 dynamic_shared_bytes, void **arguments);
