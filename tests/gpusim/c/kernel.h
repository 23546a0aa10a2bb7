// What a kernel translated from PTX can use. Every PTX register is a u64 that holds the value's bits.
#pragma once

#include <fenv.h>
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

// Named as in PTX.
typedef uint8_t u8;
typedef uint16_t u16;
typedef uint32_t u32;
typedef uint64_t u64;
typedef unsigned __int128 u128;
typedef int8_t s8;
typedef int16_t s16;
typedef int32_t s32;
typedef int64_t s64;
typedef __int128 s128;
typedef _Float16 f16;
typedef float f32;
typedef double f64;

enum { WARP_SIZE = 32 };

// The driver and the runtime give these the same numbers.
enum {
    SUCCESS = 0,
    INVALID_VALUE = 1,
    OUT_OF_MEMORY = 2,
    INVALID_DEVICE = 101,
    INVALID_PTX = 218,
    NOT_FOUND = 500,
    ILLEGAL_ADDRESS = 700,
    ASSERTION_FAILED = 710,
    MISALIGNED_ADDRESS = 716,
    LAUNCH_FAILED = 719,
    NOT_SUPPORTED = 801,
};

// Mirrors `Work` in work.py.
typedef struct {
    u64 launches, instructions, warp_instructions;
    u64 global_loads, global_load_bytes, global_stores, global_store_bytes;
    u64 shared_loads, shared_stores, constant_loads, local_accesses, atomics;
    u64 float32_operations, float64_operations;
    u64 sectors, least_sectors, bank_cycles, least_bank_cycles;
} Work;

typedef struct {
    u32 x, y, z;
} Dim3;

typedef struct {
    Dim3 index;
    u32 lane, warp;
    u64 instructions;
} Thread;

// The launch that is running. There is only ever one.
typedef struct {
    Dim3 grid, block, block_index;
    u32 shared_bytes, dynamic_shared_bytes;
    void **arguments;
    Work work;
} Launch;

extern Launch sim_launch;
extern char sim_shared[];

// ---- The scheduler's services

// Ends the launch with an error.
_Noreturn void sim_abort(int code, const char *reason);
// Waits for the whole block. Returns how many threads voted true.
u32 sim_block_barrier(bool vote);
// Waits for the lanes in `mask`. Returns the value that each lane offered.
const u32 *sim_warp_exchange(u32 mask, u32 value);

// The lanes of `mask` that voted true.
INLINE u32 ballot(u32 mask, bool vote) {
    const u32 *votes = sim_warp_exchange(mask, vote);
    u32 result = 0;
    for (int lane = 0; lane < WARP_SIZE; lane++) result |= (u32)(votes[lane] == 1) << lane;
    return result & mask;
}

// ---- Memory

// These check an address, and note the access if patterns are being traced. `site` tells the instruction from the
// kernel's others. Inlined, they would double the time that gcc takes.
void *checked_address(const Thread *thread, u32 site, u64 address, u32 size);
void *shared_address(const Thread *thread, u32 site, u32 offset, u32 size);
enum { UNTRACED = 0 };

INLINE bool is_shared(u64 address) { return address - (u64)sim_shared < sim_launch.shared_bytes; }

// An access that names no state space counts as global unless it is to shared memory.
INLINE void count_generic_load(u64 address, u32 size) {
    Work *work = &sim_launch.work;
    if (is_shared(address)) work->shared_loads++;
    else work->global_loads++, work->global_load_bytes += size;
}

INLINE void count_generic_store(u64 address, u32 size) {
    Work *work = &sim_launch.work;
    if (is_shared(address)) work->shared_stores++;
    else work->global_stores++, work->global_store_bytes += size;
}

// ---- Floating point

#define DEFINE_BIT_CASTS(Float, Bits)                                                        \
    INLINE Float as_##Float(u64 bits) { return (union { Bits b; Float f; }){.b = bits}.f; }  \
    INLINE u64 bits_of_##Float(Float value) { return (union { Bits b; Float f; }){.f = value}.b; }

DEFINE_BIT_CASTS(f16, u16)
DEFINE_BIT_CASTS(f32, u32)
DEFINE_BIT_CASTS(f64, u64)

INLINE f32 flush_subnormal(f32 x) { return fabsf(x) < 0x1p-126f ? copysignf(0, x) : x; }

// NaN gives 0.
INLINE f64 saturate(f64 x) { return x > 1 ? 1 : x > 0 ? x : 0; }

// These ignore a NaN, and put -0 below +0.
INLINE f64 float_min(f64 a, f64 b) { return a < b || b != b || (a == b && signbit(a)) ? a : b; }
INLINE f64 float_max(f64 a, f64 b) { return a > b || b != b || (a == b && !signbit(a)) ? a : b; }

// ---- Bits

INLINE u64 low_bits(u32 count) { return count >= 64 ? ~0ull : (1ull << count) - 1; }

INLINE u64 extract_bits(u64 value, u32 start, u32 length, u32 width, bool is_signed) {
    if (!length) return 0;
    u32 end = start + length < width ? start + length : width, kept = start < end ? end - start : 0;
    u64 field = kept ? value >> start & low_bits(kept) : 0;
    return is_signed && value >> (end - 1) & 1 ? field | ~low_bits(kept) : field;
}

INLINE u64 insert_bits(u64 field, u64 into, u32 start, u32 length) {
    if (start >= 64) return into;
    u64 mask = low_bits(length) << start;
    return (into & ~mask) | (field << start & mask);
}

INLINE u64 reverse_bits(u64 value, u32 width) {
    u64 result = 0;
    for (u32 bit = 0; bit < width; bit++) result = result << 1 | (value >> bit & 1);
    return result;
}

INLINE u32 bit_length(u64 value) { return value ? 64 - __builtin_clzll(value) : 0; }

INLINE u32 permute_bytes(u32 low, u32 high, u32 selectors) {
    u64 source = (u64)high << 32 | low;
    u32 result = 0;
    for (int place = 0; place < 4; place++) {
        u32 selector = selectors >> 4 * place & 15;
        u8 byte = source >> 8 * (selector & 7);
        if (selector & 8) byte = byte & 128 ? 255 : 0;
        result |= (u32)byte << 8 * place;
    }
    return result;
}
