// The default's undecimated DCT filter banks, and how a block's threads cover a plane for them.
//
// A plane's rows, each continued by a margin at both ends, are laid end to end, and a block takes a stretch of them. A
// thread filters its own column across the planes and down the rows, and shares the results for the filters along the
// row. The positions within a margin of either end of the stretch lack neighbours; the next block has those too.

// Arrays are (..., layers, rows, columns), a layer being one plane of one item.
struct Volume {
    int layers, planes, rows, columns, wrap;

    INLINE i64 area() const { return (i64)rows * columns; }
};

// A plane's rows are taken in groups of `run` that lie a `dilation` apart. This is how many groups there are.
INLINE u32 groups_of_rows(const Volume& volume, int run, int dilation) {
    return (u32)(volume.rows + run * dilation - 1) / (run * dilation) * min(dilation, volume.rows);
}

// The first row of such a group.
INLINE int first_row_of(u32 group, const Volume& volume, int run, int dilation) {
    return first_of_group(group, run, dilation, min(dilation, volume.rows));
}

// What a pass writes at a sample from which it has `removed` so much: all that has been taken from the `data`; or,
// given each item's `carry`, the next pass's input. Its own `input` is null if that is the data.
INLINE T chained(T removed, T data, const T* __restrict__ input, const T* __restrict__ carry, int item) {
    if (input) removed += data - *input;
    return carry ? data - carry[item] * removed : removed;
}

// One level: a sliding DCT of so many taps along each axis. A line is one of its channels across planes and rows.
template <int PLANES, int ROWS, int COLUMNS, int DILATION>
struct Bank {
    static constexpr int Z = PLANES;
    static constexpr int Y = ROWS;
    static constexpr int X = COLUMNS;
    static constexpr int D = DILATION;
    static constexpr int LINES = Z * Y;
    static constexpr int SIZE = LINES * X;
    static constexpr int REACH = X / 2 * D;
};

// All the levels' banks, finest first, with their total CHANNELS and the largest of their other sizes.
template <typename... Banks>
struct Levels {
    static constexpr int most(int a) { return a; }
    template <typename... Rest>
    static constexpr int most(int a, int b, Rest... rest) { return most(a > b ? a : b, rest...); }

    static constexpr int CHANNELS = (Banks::SIZE + ...);
    static constexpr int REACH = most(Banks::REACH...);
    static constexpr int LINES = most(Banks::LINES...);
    static constexpr int X = most(Banks::X...);

    // Calls visit(bank, level, its first channel, its first line).
    template <typename Visit>
    static INLINE void each(Visit visit) {
        int level = 0;
        int channel = 0;
        int line = 0;
        ((visit(Banks(), level, channel, line), ++level, channel += Banks::SIZE, line += Banks::LINES), ...);
    }
};

// A thread's COUNT positions in its block's stretch, THREADS apart.
template <int COUNT>
struct Stretch {
    int layer, item, plane, row[COUNT], column[COUNT];  // beyond the row's ends, the column is folded
    bool writes[COUNT];                                 // whether this thread writes that sample's result

    INLINE Stretch(const Volume& volume, int margin) {
        const u32 useful = COUNT * THREADS - 2 * margin;
        const u32 width = volume.columns + 2 * margin;
        const u32 stretches = (volume.rows * width - 2 * margin + useful - 1) / useful;
        layer = blockIdx.x / stretches;
        item = (u32)layer / volume.planes;
        plane = layer - item * volume.planes;
        UNROLL for (int p = 0; p < COUNT; ++p) {
            const u32 slot = p * THREADS + threadIdx.x;
            const u32 position = (blockIdx.x - layer * stretches) * useful + slot;
            const int line = position / width;
            const int along = position - line * width - margin;
            writes[p] = slot - margin < useful && line < volume.rows && (u32)along < (u32)volume.columns;
            row[p] = min(line, volume.rows - 1);
            column[p] = fold(along, volume.columns, volume.wrap);
        }
    }

    INLINE int pixel(int p, const Volume& volume) const { return row[p] * volume.columns + column[p]; }
};

// For each of a column's taps across planes and rows, calls visit(tap, its offset from the start of the thread's layer,
// the tap by which that sample reaches this one).
template <int Z, int Y, int COUNT, typename Visit>
INLINE void each_line(const Stretch<COUNT>& stretch, int p, int dilation, const Volume& volume, Visit visit) {
    const TapPositions<Z> across(stretch.plane, dilation, volume.planes, volume.wrap);
    const TapPositions<Y> down(stretch.row[p], dilation, volume.rows, volume.wrap);
    UNROLL for (int i = 0; i < Z; ++i) UNROLL for (int j = 0; j < Y; ++j) {
        const int facing = (across.mirrored[i] ? i : Z - 1 - i) * Y + (down.mirrored[j] ? j : Y - 1 - j);
        const i64 plane = Z > 1 ? (across.at[i] - stretch.plane) * volume.area() : 0;
        visit(i * Y + j, plane + (down.at[j] * volume.columns + stretch.column[p]), facing);
    }
}

// The orthonormal DCT-II matrix, for taps up to the middle one.
template <int N>
__device__ constexpr T dct_entry(int channel, int tap) {
    // The distinct magnitudes of sqrt((channel ? 2 : 1) / N) * cos(pi * channel * (tap + 0.5) / N).
    const double a = 0.5773502691896257, b = 0.7071067811865475, c = 0.4082482904638630;
    const double d = 0.3779644730092272, e = 0.5211208891696024, f = 0.4179065059412750, g = 0.2319206139243299;
    const double h = 0.4815881171200632, i = 0.1189424423213543, j = 0.3332693175289930, k = 0.5345224838248488;
    const double l = 0.4472135954999579, m = 0.6015009550075456, n = 0.3717480344601845;
    const double o = 0.5116672736016928, p = 0.1954395075848548, q = 0.6324555320336759;
    const double three[3][2] = {{a, a}, {b, 0}, {c, -2 * c}};
    const double five[5][3] = {{l, l, l}, {m, n, 0}, {o, -p, -q}, {n, -m, 0}, {p, -o, q}};
    const double seven[7][4] = {{d, d, d, d},   {e, f, g, 0},  {h, i, -j, -k}, {f, -g, -e, 0},
                                {j, -h, -i, k}, {g, -e, f, 0}, {i, -j, h, -k}};
    static_assert(N == 1 || N == 3 || N == 5 || N == 7);
    if (N == 3) return T(three[channel % 3][tap % 2]);
    if (N == 5) return T(five[channel % 5][tap % 3]);
    return T(N == 1 ? 1 : seven[channel][tap]);
}

// The DCT, in place, of N values that lie STRIDE apart. Its rows are even and odd in turn, which saves half the
// products.
template <int N, int STRIDE = 1>
INLINE void analyse(T* values) {
    constexpr int HALF = N / 2;
    T folded[2][HALF + 1];
    UNROLL for (int k = 0; k < HALF; ++k) {
        const T first = values[k * STRIDE];
        const T last = values[(N - 1 - k) * STRIDE];
        folded[0][k] = first + last;
        folded[1][k] = first - last;
    }
    folded[0][HALF] = values[HALF * STRIDE];
    UNROLL for (int c = 0; c < N; ++c) {
        T sum = dct_entry<N>(c, 0) * folded[c % 2][0];
        UNROLL for (int k = 1; k <= HALF - c % 2; ++k) sum += dct_entry<N>(c, k) * folded[c % 2][k];
        values[c * STRIDE] = sum;
    }
}

// The inverse DCT, in place.
template <int N, int STRIDE = 1>
INLINE void synthesise(T* values) {
    T taps[N];
    UNROLL for (int k = 0; k <= N / 2; ++k) {
        T even = dct_entry<N>(0, k) * values[0];
        T odd = 0;
        UNROLL for (int c = 2; c < N; c += 2) even += dct_entry<N>(c, k) * values[c * STRIDE];
        if (k < N / 2) odd = dct_entry<N>(1 % N, k) * values[1 % N * STRIDE];
        UNROLL for (int c = 3; c < N; c += 2) if (k < N / 2) odd += dct_entry<N>(c, k) * values[c * STRIDE];
        taps[N - 1 - k] = even - odd;
        taps[k] = k < N / 2 ? even + odd : even;
    }
    UNROLL for (int k = 0; k < N; ++k) values[k * STRIDE] = taps[k];
}

// The DCT of a bank B, or its inverse, across the planes and down the rows.
template <typename B, bool INVERSE>
INLINE void transform_lines(T (&values)[B::LINES]) {
    UNROLL for (int i = 0; i < B::Z; ++i)
        INVERSE ? synthesise<B::Y>(values + i * B::Y) : analyse<B::Y>(values + i * B::Y);
    UNROLL for (int j = 0; j < B::Y; ++j)
        INVERSE ? synthesise<B::Z, B::Y>(values + j) : analyse<B::Z, B::Y>(values + j);
}

// Four weights or hidden channels, which one load brings.
struct alignas(16) Quad {
    T at[4];
};

// N of them, padded to whole loads.
template <int N>
struct Row {
    Quad quads[(N + 3) / 4];

    INLINE T operator[](int i) const { return quads[i / 4].at[i % 4]; }
    INLINE T& operator[](int i) { return quads[i / 4].at[i % 4]; }
};

// Makes a table of COUNT entries quick to read. Floats are copied to shared memory; doubles would crowd it, and rely on
// the cache.
// It can be read after the next barrier.
template <typename Entry, int COUNT>
INLINE const Entry* shared_copy(const T* __restrict__ table) {
    if constexpr (sizeof(T) == 4) {
        constexpr int QUADS = COUNT * sizeof(Entry) / sizeof(Quad);
        __shared__ Quad copy[QUADS];
        UNROLL for (int i = 0; i < QUADS; i += THREADS)
            if (i + threadIdx.x < QUADS) copy[i + threadIdx.x] = ((const Quad*)table)[i + threadIdx.x];
        return (const Entry*)copy;
    } else {
        return (const Entry*)table;
    }
}
