// The default denoiser's step; `gains.py` gives its formulas. A thread holds all the bands of one sample and one level
// in registers, and a block takes a run of samples in one plane, with that item's weights in shared memory.
//
// A bank has CZ x CY x CX cosine filters, and as many taps. Arrays are (channels, layers, rows, columns), a layer being
// one plane of one item.

constexpr int RUN = 4 * THREADS;

template <typename T, int N>
__device__ constexpr T cosine(int channel, int tap) {
    const double a = 0.5773502691896257, b = 0.7071067811865475, c = 0.4082482904638630;
    const double d = 0.3779644730092272, e = 0.5211208891696024, f = 0.4179065059412750, g = 0.2319206139243299;
    const double h = 0.4815881171200632, i = 0.1189424423213543, j = 0.3332693175289930, k = 0.5345224838248488;
    const double three[3][3] = {{a, a, a}, {b, 0, -b}, {c, -2 * c, c}};
    const double seven[7][7] = {{d, d, d, d, d, d, d},     {e, f, g, 0, -g, -f, -e},  {h, i, -j, -k, -j, i, h},
                                {f, -g, -e, 0, e, g, -f},  {j, -h, -i, k, -i, -h, j}, {g, -e, f, 0, -f, e, -g},
                                {i, -j, h, -k, h, -j, i}};
    return T(N == 1 ? 1 : N == 3 ? three[channel % 3][tap % 3] : seven[channel][tap]);
}

// The cosine transform, or its inverse, along one axis of values that lie STRIDE apart.
template <typename T, int N, int STRIDE, int SIZE, bool INVERSE>
__device__ inline void transform(T (&values)[SIZE]) {
#pragma unroll
    for (int line = 0; line < SIZE / N; ++line) {
        const int first = line / STRIDE * STRIDE * N + line % STRIDE;
        T sums[N];
#pragma unroll
        for (int i = 0; i < N; ++i) {
            sums[i] = (INVERSE ? cosine<T, N>(0, i) : cosine<T, N>(i, 0)) * values[first];
#pragma unroll
            for (int k = 1; k < N; ++k)
                sums[i] += (INVERSE ? cosine<T, N>(k, i) : cosine<T, N>(i, k)) * values[first + k * STRIDE];
        }
#pragma unroll
        for (int i = 0; i < N; ++i) values[first + i * STRIDE] = sums[i];
    }
}

template <typename T, int CZ, int CY, int CX, bool INVERSE>
__device__ inline void transform_all(T (&values)[CZ * CY * CX]) {
    transform<T, CX, 1, CZ * CY * CX, INVERSE>(values);
    transform<T, CY, CX, CZ * CY * CX, INVERSE>(values);
    transform<T, CZ, CY * CX, CZ * CY * CX, INVERSE>(values);
}

// Where N taps around `centre` fall on an axis, and which of them were mirrored an odd number of times.
template <int N>
struct Taps {
    int at[N];
    bool flipped[N];

    __device__ Taps(int centre, int dilation, int length, bool wrap) {
        const bool inside = centre >= N / 2 * dilation && centre + N / 2 * dilation < length;
#pragma unroll
        for (int k = 0; k < N; ++k) at[k] = centre + (k - N / 2) * dilation, flipped[k] = false;
        if (inside) return;
#pragma unroll
        for (int k = 0; k < N; ++k) {
            const int period = wrap ? length : 2 * length, within = (at[k] % period + period) % period;
            flipped[k] = within >= length;
            at[k] = flipped[k] ? period - 1 - within : within;
        }
    }
};

// A block's share of the samples.
struct Run {
    i64 layer, item, area;
    int plane, first, last;

    __device__ Run(i64 job, i64 planes, i64 rows, i64 length) : area(rows * length) {
        const i64 runs = divide(area + RUN - 1, RUN);
        layer = divide(job, runs), item = divide(layer, planes), plane = (int)(layer - item * planes);
        first = (int)(job - layer * runs) * RUN, last = area - first < RUN ? (int)area : first + RUN;
    }
};

// Weights are volatile, or the compiler hoists them all out of the loop over samples, and spills them.
template <typename T>
__device__ inline void share(volatile T* target, const T* __restrict__ source, int count) {
    for (int i = threadIdx.x; i < count; i += THREADS) target[i] = source[i];
}

template <typename T, int CZ, int CY, int CX>
__device__ inline void find_bands(T (&bands)[CZ * CY * CX], const T* __restrict__ x, const Run& run, int pixel,
                                  int planes, int rows, int length, int dilation, bool wrap) {
    const int row = (unsigned)pixel / (unsigned)length;
    const Taps<CZ> across(run.plane, dilation, planes, wrap);
    const Taps<CY> down(row, dilation, rows, wrap);
    const Taps<CX> along(pixel - row * length, dilation, length, wrap);
#pragma unroll
    for (int k = 0; k < CZ * CY * CX; ++k) {
        const T* plane = x + (run.layer - run.plane + across.at[k / (CY * CX)]) * run.area;
        bands[k] = plane[down.at[k / CX % CY] * length + along.at[k % CX]];
    }
    transform_all<T, CZ, CY, CX, false>(bands);
}

__device__ inline float rough_log2(float x) { return (int)(__float_as_uint(x) - (127u << 23)) * 0x1p-23f; }
__device__ inline double rough_log2(double x) { return (__double_as_longlong(x) - (1023ll << 52)) * 0x1p-52; }
__device__ inline float rough_exp2(float x) { return __uint_as_float((int)(x * 0x1p23f) + (127 << 23)); }
__device__ inline double rough_exp2(double x) { return __longlong_as_double((i64)(x * 0x1p52) + (1023ll << 52)); }

template <typename T>
__device__ inline T evidence(T y, T precision) {
    const T energy = 1 + y * y * precision;
    return rough_log2(energy < T(1e12) ? energy : T(1e12));
}

// Add one level's bands, which start at `band`, to the first hidden layer, and write the level's approximation.
// `weights` is (items, bands + 1, WIDTH), the biases last.
template <typename T, int CZ, int CY, int CX, int WIDTH>
__device__ void enter(const T* __restrict__ x, const T* __restrict__ weights, const T* __restrict__ precision,
                      const T* __restrict__ local, T* __restrict__ hidden, T* __restrict__ low, i64 jobs, i64 layers,
                      i64 planes, i64 rows, i64 length, i64 dilation, i64 wrap, i64 band, i64 bands, i64 is_even) {
    constexpr int SIZE = CZ * CY * CX;
    __shared__ volatile T matrix[SIZE * WIDTH];
    __shared__ volatile T scales[SIZE];
    FOR_EACH_BLOCK(job, jobs) {
        const Run run(job, planes, rows, length);
        share(matrix, weights + (run.item * (bands + 1) + bands) * WIDTH, WIDTH);
        share(matrix + WIDTH, weights + (run.item * (bands + 1) + band) * WIDTH, (SIZE - 1) * WIDTH);
        share(scales + 1, precision + run.layer * bands + band, SIZE - 1);
        __syncthreads();
#pragma unroll 1
        for (int pixel = run.first + threadIdx.x; pixel < run.last; pixel += THREADS) {
            const i64 at = run.layer * run.area + pixel;
            T y[SIZE], sums[WIDTH];
            find_bands<T, CZ, CY, CX>(y, x, run, pixel, planes, rows, length, dilation, wrap);
            const T scale = is_even ? T(1) : local[at];
            low[at] = y[0];
#pragma unroll
            for (int c = 0; c < WIDTH; ++c) sums[c] = band ? hidden[c * layers * run.area + at] : matrix[c];
#pragma unroll
            for (int b = 1; b < SIZE; ++b) {
                const T own = evidence(y[b], scale * scales[b]);
#pragma unroll
                for (int c = 0; c < WIDTH; ++c) sums[c] += matrix[b * WIDTH + c] * own;
            }
#pragma unroll
            for (int c = 0; c < WIDTH; ++c) hidden[c * layers * run.area + at] = sums[c];
        }
        __syncthreads();
    }
}

// One hidden layer. For each item, `weights` holds (WIDTH, taps + 1) and then (WIDTH + 1, WIDTH), the biases last.
template <typename T, int ROWS, int WIDTH>
__device__ void context(const T* __restrict__ hidden, const T* __restrict__ weights, T* __restrict__ out, i64 jobs,
                        i64 layers, i64 planes, i64 rows, i64 length, i64 dilation, i64 wrap, i64 stride, i64 offset) {
    constexpr int TAPS = 3 * ROWS, COUNT = WIDTH * (TAPS + 1 + WIDTH + 1);
    __shared__ volatile T own[COUNT];
    const volatile T* matrix = own + WIDTH * (TAPS + 1);
    FOR_EACH_BLOCK(job, jobs) {
        const Run run(job, planes, rows, length);
        share(own, weights + run.item * stride + offset, COUNT);
        __syncthreads();
#pragma unroll 1
        for (int pixel = run.first + threadIdx.x; pixel < run.last; pixel += THREADS) {
            const int row = (unsigned)pixel / (unsigned)length;
            const Taps<ROWS> down(row, dilation, rows, wrap);
            const Taps<3> along(pixel - row * (int)length, dilation, length, wrap);
            T sums[WIDTH];
#pragma unroll
            for (int c = 0; c < WIDTH; ++c)
                sums[c] = matrix[WIDTH * WIDTH + c] + hidden[(c * layers + run.layer) * run.area + pixel];
#pragma unroll 1
            for (int c = 0; c < WIDTH; ++c) {
                const T* plane = hidden + (c * layers + run.layer) * run.area;
                T near = own[c * (TAPS + 1) + TAPS];
#pragma unroll
                for (int k = 0; k < TAPS; ++k)
                    near += own[c * (TAPS + 1) + k] * plane[down.at[k / 3] * (int)length + along.at[k % 3]];
                near = near > 0 ? near : 0;
#pragma unroll
                for (int o = 0; o < WIDTH; ++o) sums[o] += matrix[c * WIDTH + o] * near;
            }
#pragma unroll
            for (int c = 0; c < WIDTH; ++c) out[(c * layers + run.layer) * run.area + pixel] = sums[c];
        }
        __syncthreads();
    }
}

// What the gains remove from one level's bands, turned back into a patch: a value for each tap. `coarse` is what the
// coarser levels remove, unless this `is_last`. `weights` is (items, bands, WIDTH + 2), ending in bias and slope.
template <typename T, int CZ, int CY, int CX, int WIDTH>
__device__ void leave(const T* __restrict__ x, const T* __restrict__ weights, const T* __restrict__ precision,
                      const T* __restrict__ local, const T* __restrict__ hidden, const T* __restrict__ coarse,
                      T* __restrict__ patches, i64 jobs, i64 layers, i64 planes, i64 rows, i64 length, i64 dilation,
                      i64 wrap, i64 band, i64 bands, i64 is_even, i64 is_last) {
    constexpr int SIZE = CZ * CY * CX;
    __shared__ volatile T matrix[(SIZE - 1) * (WIDTH + 2)];
    __shared__ volatile i64 stride;  // between the taps of a patch; its multiples would be hoisted too
    if (threadIdx.x == 0) stride = layers * rows * length;
    __shared__ volatile T scales[SIZE];
    FOR_EACH_BLOCK(job, jobs) {
        const Run run(job, planes, rows, length);
        share(matrix, weights + (run.item * bands + band) * (WIDTH + 2), (SIZE - 1) * (WIDTH + 2));
        share(scales + 1, precision + run.layer * bands + band, SIZE - 1);
        __syncthreads();
#pragma unroll 1
        for (int pixel = run.first + threadIdx.x; pixel < run.last; pixel += THREADS) {
            const i64 at = run.layer * run.area + pixel;
            T y[SIZE], state[WIDTH];
            find_bands<T, CZ, CY, CX>(y, x, run, pixel, planes, rows, length, dilation, wrap);
            const T scale = is_even ? T(1) : local[at];
            y[0] = is_last ? T(0) : coarse[at];
#pragma unroll
            for (int c = 0; c < WIDTH; ++c) state[c] = hidden[c * layers * run.area + at];
#pragma unroll
            for (int b = 1; b < SIZE; ++b) {
                const volatile T* own = matrix + (b - 1) * (WIDTH + 2);
                const T found = evidence(y[b], scale * scales[b]), least = 2 * (found - T(7));
                T odds = own[WIDTH] + own[WIDTH + 1] * found;
#pragma unroll
                for (int c = 0; c < WIDTH; ++c) odds += own[c] * state[c];
                odds = odds > least ? odds : least;
                y[b] /= 1 + rough_exp2(odds < T(60) ? odds : T(60));
            }
            transform_all<T, CZ, CY, CX, true>(y);
#pragma unroll
            for (int k = 0; k < SIZE; ++k) patches[k * stride + at] = y[k];
        }
        __syncthreads();
    }
}

// The mean of the patches that cover each sample. A patch beyond a mirrored end is turned around.
template <typename T, int CZ, int CY, int CX>
__device__ void overlap(const T* __restrict__ patches, T* __restrict__ out, i64 jobs, i64 layers, i64 planes, i64 rows,
                        i64 length, i64 dilation, i64 wrap) {
    FOR_EACH_BLOCK(job, jobs) {
        const Run run(job, planes, rows, length);
        const Taps<CZ> across(run.plane, dilation, planes, wrap);
#pragma unroll 1
        for (int pixel = run.first + threadIdx.x; pixel < run.last; pixel += THREADS) {
            const int row = (unsigned)pixel / (unsigned)length;
            const Taps<CY> down(row, dilation, rows, wrap);
            const Taps<CX> along(pixel - row * (int)length, dilation, length, wrap);
            T sum = 0;
#pragma unroll
            for (int k = 0; k < CZ * CY * CX; ++k) {
                const int i = k / (CY * CX), j = k / CX % CY, l = k % CX;
                const int tap = ((across.flipped[i] ? i : CZ - 1 - i) * CY + (down.flipped[j] ? j : CY - 1 - j)) * CX +
                                (along.flipped[l] ? l : CX - 1 - l);
                const T* plane = patches + (tap * layers + run.layer - run.plane + across.at[i]) * run.area;
                sum += plane[down.at[j] * (int)length + along.at[l]];
            }
            out[run.layer * run.area + pixel] = sum * (T(1) / (CZ * CY * CX));
        }
    }
}
