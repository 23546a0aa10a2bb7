// What every kernel shares. NVRTC has no standard headers, so nothing is included.
//
// Kernels are __device__ templates named in `Variant`s; the launcher adds the __global__ entry point. Arrays are
// C-ordered, and every size and offset is 64-bit.

typedef long long i64;
typedef unsigned long long u64;

constexpr int THREADS = 128;

// Consecutive threads take consecutive outputs, so access is coalesced along any axis.
#define FOR_EACH(index, total) \
    for (i64 index = (i64)blockIdx.x * THREADS + threadIdx.x; index < (total); index += (i64)gridDim.x * THREADS)

// The same for work that a whole block shares.
#define FOR_EACH_BLOCK(index, total) for (i64 index = blockIdx.x; index < (total); index += gridDim.x)

// 64-bit division is a long subroutine, and rarely needed.
__device__ inline i64 divide(i64 a, i64 b) { return (a | b) >> 32 ? a / b : (i64)((unsigned)a / (unsigned)b); }

__device__ inline i64 modulo(i64 a, i64 b) {
    if (a >= 0) return a - divide(a, b) * b;
    return b - 1 - (-1 - a - divide(-1 - a, b) * b);
}

// Bring an index from beyond the ends of an axis back onto it.
__device__ inline i64 fold(i64 index, i64 length, bool wrap) {
    if (index >= 0 && index < length) return index;
    index = modulo(index, wrap ? length : 2 * length);
    return index < length ? index : 2 * length - 1 - index;
}

// Whether mirroring an index onto the axis takes an odd number of reflections.
__device__ inline bool mirrored(i64 index, i64 length) {
    return (index < 0 || index >= length) && modulo(index, 2 * length) >= length;
}

template <typename T>
__device__ inline T magnitude(T x) {
    return x < 0 ? -x : x;
}
