// What every kernel shares. NVRTC has no standard headers, so nothing is included.
//
// Each KERNEL is compiled alone, after the float type T and the constants that its comment names have been defined.
// Arrays are C-ordered. Indices within a line or a plane are 32-bit, and only pointers move by 64-bit offsets.

typedef long long i64;
typedef unsigned long long u64;
typedef unsigned u32;

#define UNROLL _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")
#define INLINE __device__ __forceinline__

constexpr int THREADS = 256;
// Elementwise kernels give each block a piece of one row of a matrix, and each thread every THREADS-th sample of it.
constexpr int PER_THREAD = 8;
constexpr int PIECE = PER_THREAD * THREADS;

// True for each `step` of an unrolled loop, but the compiler cannot know. Behind this test, it does not load for all
// the steps at once, which would spill registers.
INLINE bool in_turn(int step) { return blockDim.x > step; }

// An array that is passed to a kernel by value. Its entries lie in constant memory, and cost no loads.
template <typename V, int N>
struct Values {
    V at[N];
};

// A thread's share of a (rows, length) matrix in an elementwise kernel. Each row is cut into `pieces`, one for each
// block.
struct Piece {
    u32 row, pieces;
    i64 within, start;  // this thread's first sample, in the row and in the matrix
    int count;          // of the samples from there to the end of the piece

    INLINE Piece(i64 length) : pieces((length + PIECE - 1) / PIECE) {
        row = blockIdx.x / pieces;
        const i64 first = (i64)(blockIdx.x - row * pieces) * PIECE;
        within = first + threadIdx.x;
        start = row * length + within;
        count = (length - first < PIECE ? (int)(length - first) : PIECE) - (int)threadIdx.x;
    }

    // Calls visit(i) for each of this thread's samples, counting from its first.
    template <typename Visit>
    INLINE void each(Visit visit) const {
        if (count > PIECE - THREADS) {
            UNROLL for (int i = 0; i < PIECE; i += THREADS) visit(i);
        } else {
            each_in_turn(visit);
        }
    }

    // The same, for long bodies.
    template <typename Visit>
    INLINE void each_in_turn(Visit visit) const {
        ROLLED for (int i = 0; i < count; i += THREADS) visit(i);
    }
};

// Walks along an axis in even steps, from beyond its ends too, where indices wrap around or mirror.
struct Cursor {
    u32 at, step, period, last;

    INLINE Cursor(int start, int stride, int length, bool wrap) : period(length << !wrap), last(2 * length - 1) {
        const int within = start % (int)period;
        at = within < 0 ? within + period : within;
        step = stride % period;
    }
    INLINE int index() const { return min(at, last - at); }
    INLINE bool mirrored() const { return at > last - at; }
    INLINE void advance() { at = min(at + step, at + step - period); }
};

// Calls visit(k, index, mirrored) for COUNT taps, `stride` apart, along an axis. Nothing is folded unless they cross an
// end.
template <int COUNT, typename Visit>
INLINE void each_tap(int start, int stride, int length, bool wrap, Visit visit) {
    if (start >= 0 && start + (COUNT - 1) * stride < length) {
        UNROLL for (int k = 0; k < COUNT; ++k) visit(k, start + k * stride, false);
    } else {
        Cursor cursor(start, stride, length, wrap);
        UNROLL for (int k = 0; k < COUNT; ++k) {
            visit(k, cursor.index(), cursor.mirrored());
            cursor.advance();
        }
    }
}

// Where N taps around `centre` fall on an axis, and which of them were mirrored an odd number of times.
template <int N>
struct TapPositions {
    int at[N];
    bool mirrored[N];

    INLINE TapPositions(int centre, int dilation, int length, bool wrap) {
        each_tap<N>(centre - N / 2 * dilation, dilation, length, wrap,
                      [&](int k, int index, bool flipped) { at[k] = index, mirrored[k] = flipped; });
    }
};

// Where an index from beyond the ends falls on an axis: periodically if `wrap`, and else symmetrically.
INLINE int fold(int index, int length, bool wrap) { return TapPositions<1>(index, 0, length, wrap).at[0]; }

// Outputs along an axis are taken in groups of `run` that lie a `dilation` apart, and so many `phases` of groups
// interleave. This is the index of a group's first output.
INLINE int first_of_group(u32 group, int run, int dilation, u32 phases) {
    const u32 chunk = group / phases;
    return chunk * run * dilation + (group - chunk * phases);
}

// Positive infinity, for which NVRTC has no header.
template <typename T>
INLINE T infinite() {
    return T(1e300) * T(1e300);
}

// Every thread gets the combination of all the block's values, made in a fixed order.
template <typename V, typename Combine>
INLINE V block_reduce(V value, Combine combine) {
    __shared__ V of_warps[THREADS / 32];
    UNROLL for (int gap = 16; gap; gap /= 2) value = combine(value, __shfl_xor_sync(~0u, value, gap));
    if (threadIdx.x % 32 == 0) of_warps[threadIdx.x / 32] = value;
    __syncthreads();
    value = of_warps[0];
    UNROLL for (int warp = 1; warp < THREADS / 32; ++warp) value = combine(value, of_warps[warp]);
    __syncthreads();
    return value;
}

// Every thread gets the sum of all the block's values.
template <typename V>
INLINE V block_sum(V value) {
    return block_reduce(value, [](V a, V b) { return a + b; });
}

// Whether this block is the last of its row's `pieces` to get here. It leaves the counter at zero again.
INLINE bool finishes_last(u32* counter, u32 pieces) {
    __shared__ bool is_last;
    __threadfence();
    __syncthreads();
    if (threadIdx.x == 0) is_last = atomicInc(counter, pieces - 1) == pieces - 1;
    __syncthreads();
    __threadfence();
    return is_last;
}

// What the soft (0), hard (1), garrote (2) or firm (3) rule takes from y. Only the last reads `upper`.
template <typename T>
INLINE T removed_by(int rule, T y, T threshold, T upper) {
    const T size = fabs(y);
    const T cut = copysign(threshold, y);
    if (rule == 0) return fmax(fmin(y, threshold), -threshold);
    if (rule == 1) return size < threshold ? y : 0;
    if (rule == 2) return size > threshold ? threshold * (threshold / y) : y;
    return !(size < upper) ? 0 : size > threshold ? cut * ((upper - size) / (upper - threshold)) : y;
}

// A float's bits, as a signed integer of its size, and back.
INLINE int bits_of(float x) { return __float_as_int(x); }
INLINE i64 bits_of(double x) { return __double_as_longlong(x); }
INLINE float from_bits(int bits) { return __int_as_float(bits); }
INLINE double from_bits(i64 bits) { return __longlong_as_double(bits); }
INLINE int magnitude_bits(float x) { return bits_of(x) & 0x7fffffff; }
INLINE i64 magnitude_bits(double x) { return bits_of(x) & 0x7fffffffffffffffll; }
