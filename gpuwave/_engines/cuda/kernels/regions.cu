// The kernels of `RegionPrimitives`, on (items, length) samples in planes of `rows` and `columns`.
//
// These see the data in their own units. CuPy compiles kernels to flush subnormal floats to zero, so values are
// compared by their bits, and scaled by instructions that are spelt out.

typedef decltype(bits_of(T())) Key;
constexpr Key HIGHEST = (1ull << (8 * sizeof(T) - 1)) - 1;

// Keys are ordered as their values are, with NaN beyond the infinities.
INLINE Key key_of(T x) { return bits_of(x) < 0 ? -magnitude_bits(x) : bits_of(x); }
INLINE T value_of(Key key) { return from_bits(key < 0 ? -key | ~HIGHEST : key); }

// Arithmetic that keeps subnormal floats.
#ifdef __CUDA_ARCH__
#define UNFLUSHED(name, instruction, symbol)                        \
    INLINE double name(double a, double b) { return a symbol b; }   \
    INLINE float name(float a, float b) {                           \
        asm(instruction ".rn.f32 %0, %0, %1;" : "+f"(a) : "f"(b));  \
        return a;                                                   \
    }
#else
#define UNFLUSHED(name, instruction, symbol) \
    INLINE T name(T a, T b) { return a symbol b; }
#endif
UNFLUSHED(minus, "sub", -)
UNFLUSHED(times, "mul", *)
UNFLUSHED(divided, "div", /)

// A sample's position in its plane.
struct Position {
    i64 plane;  // where that starts
    int row, column;

    INLINE Position(i64 at, int rows, int columns) {
        const i64 line = at / columns;
        column = at - line * columns;
        row = line % rows;
        plane = (line - row) * columns;
    }
};

// Writes (items, pieces, 4): the least valid value, the least that two neighbours both reach, and the same for the
// greatest. `valid` may be null.
KERNEL ranges(const T* __restrict__ x, const bool* __restrict__ valid, T* __restrict__ out, i64 length, int columns) {
    const Piece piece(length);
    const Key infinity = key_of(infinite<T>());
    const int step = THREADS % columns;
    Key extremes[4] = {infinity, infinity, -infinity, -infinity};
    int column = piece.within % columns;
    x += piece.start;
    piece.each([&](int i) {
        const int next = i + (columns > 1);
        if (!valid || valid[piece.start + i]) {
            const Key key_here = key_of(x[i]);
            extremes[0] = min(extremes[0], key_here);
            extremes[2] = max(extremes[2], key_here);
            if ((column + 1 < columns || columns == 1) && (!valid || valid[piece.start + next])) {
                const Key other = key_of(x[next]);
                extremes[1] = min(extremes[1], max(key_here, other));
                extremes[3] = max(extremes[3], min(key_here, other));
            }
        }
        column += column + step < columns ? step : step - columns;
    });
    UNROLL for (int k = 0; k < 4; ++k) {
        const Key key = block_reduce(extremes[k], [&](Key a, Key b) { return k < 2 ? min(a, b) : max(a, b); });
        if (threadIdx.x == 0) out[4 * (i64)blockIdx.x + k] = value_of(key);
    }
}

// Whether a sample lies in a patch, of these radii, that has its value throughout.
INLINE bool in_patch(const T* x, i64 at, int rows, int columns, int down, int along, bool wrap) {
    const Position position(at, rows, columns);
    const Key key_here = key_of(x[at]);
    ROLLED for (int i = -down; i <= down; ++i) ROLLED for (int j = -along; j <= along; ++j) {
        const int row = fold(position.row + i, rows, wrap);
        const int column = fold(position.column + j, columns, wrap);
        bool same = true;
        ROLLED for (int k = -down; k <= down && same; ++k) {
            const T* line = x + position.plane + (i64)fold(row + k, rows, wrap) * columns;
            ROLLED for (int l = -along; l <= along && same; ++l)
                same = key_of(line[fold(column + l, columns, wrap)]) == key_here;
        }
        if (same) return true;
    }
    return false;
}

// Writes which samples are valid. `limits` is (items, 6): the two bounds, two values of padding, and whether each also
// occurs in the data. `mask` may be null. `any_invalid` starts at zero.
KERNEL valid_samples(const T* __restrict__ x, const bool* __restrict__ mask, const T* __restrict__ limits,
                     bool* __restrict__ out, u32* any_invalid, i64 length, int rows, int columns, int down, int along,
                     int wrap) {
    const Piece piece(length);
    limits += 6 * (i64)piece.row;
    const Key low = key_of(limits[0]);
    const Key high = key_of(limits[1]);
    const Key first = key_of(limits[2]);
    const Key second = key_of(limits[3]);
    int invalid = 0;
    piece.each_in_turn([&](int i) {
        const i64 at = piece.start + i;
        const Key key_here = key_of(x[at]);
        bool valid = key_here >= low && key_here <= high && (!mask || mask[at]);
        if (valid && (key_here == first || key_here == second))
            valid = limits[key_here == first ? 4 : 5] && !in_patch(x, at, rows, columns, down, along, wrap);
        out[at] = valid;
        invalid += !valid;
    });
    if (block_sum(invalid) && threadIdx.x == 0) atomicExch(any_invalid, 1u);
}

// Writes (items, pieces, 2): how many samples have each of the (items, 2) `values` while none beside them does;
// or if `inverted`, how many lack it while all beside them have it.
KERNEL count_isolated(const T* __restrict__ x, const T* __restrict__ values, double* __restrict__ out, i64 length,
                      int rows, int columns, int inverted) {
    const Piece piece(length);
    ROLLED for (int v = 0; v < 2; ++v) {
        const Key value = key_of(values[2 * (i64)piece.row + v]);
        int count = 0;
        piece.each_in_turn([&](int i) {
            const auto has = [&](int offset) { return (key_of(x[piece.start + i + offset]) == value) != inverted; };
            if (!has(0)) return;
            const Position position(piece.start + i, rows, columns);
            if (position.column == 0 || position.column == columns - 1 || has(-1) || has(1)) return;
            count += rows <= 2 || (position.row > 0 && position.row < rows - 1 && !has(-columns) && !has(columns));
        });
        count = block_sum(count);
        if (threadIdx.x == 0) out[2 * (i64)blockIdx.x + v] = count;
    }
}

// Writes (items, pieces, 2): the sum and the number of the valid samples that lie beside invalid ones in their row.
KERNEL boundary_sums(const T* __restrict__ x, const bool* __restrict__ valid, double* __restrict__ out, i64 length,
                     int columns) {
    const Piece piece(length);
    double total = 0;
    double count = 0;
    piece.each_in_turn([&](int i) {
        const i64 at = piece.start + i;
        if (piece.within + i + 1 < length && valid[at] != valid[at + 1] && (at + 1) % columns) {
            total += x[at + !valid[at]];
            count += 1;
        }
    });
    total = block_sum(total);
    count = block_sum(count);
    if (threadIdx.x == 0) {
        out[2 * (i64)blockIdx.x] = total;
        out[2 * (i64)blockIdx.x + 1] = count;
    }
}

// Writes (x - offset) / scale. `scales` is (items, 2): the offset and the scale.
KERNEL rescale(const T* __restrict__ x, const T* __restrict__ scales, T* __restrict__ out, i64 length) {
    const Piece piece(length);
    const T offset = scales[2 * (i64)piece.row];
    const T scale = scales[2 * (i64)piece.row + 1];
    piece.each([&](int i) { out[piece.start + i] = divided(minus(x[piece.start + i], offset), scale); });
}

// Writes `x`, with each invalid sample replaced by the mean of the valid ones nearby, which fades to its item's level.
// Constants: DOWN and ALONG, the window's radii; and LEVEL_WEIGHT.
KERNEL fill_invalid(const T* __restrict__ x, const bool* __restrict__ valid, const T* __restrict__ levels,
                    T* __restrict__ out, i64 length, int rows, int columns, int wrap) {
    const Piece piece(length);
    const T level = levels[piece.row];
    piece.each_in_turn([&](int i) {
        const i64 at = piece.start + i;
        T value = x[at];
        if (!valid[at]) {
            const Position position(at, rows, columns);
            const TapPositions<2 * ALONG + 1> along(position.column, 1, columns, wrap);
            T total = 0;
            T count = 0;
            ROLLED for (int row = position.row - DOWN; row <= position.row + DOWN; ++row) {
                const i64 line = position.plane + (i64)fold(row, rows, wrap) * columns;
                UNROLL for (int column : along.at) if (valid[line + column]) {
                    total += x[line + column] - level;
                    count += 1;
                }
            }
            value = level + total / (count + T(LEVEL_WEIGHT * (2 * DOWN + 1) * (2 * ALONG + 1)));
        }
        out[at] = value;
    });
}

// Writes x - factor * change where valid, and x elsewhere. There is a factor for each item. `factors` and `valid`
// may be null.
KERNEL subtract_where_valid(const T* __restrict__ x, const T* __restrict__ change, const T* __restrict__ factors,
                            const bool* __restrict__ valid, T* __restrict__ out, i64 length) {
    const Piece piece(length);
    const T factor = factors ? factors[piece.row] : 1;
    x += piece.start;
    change += piece.start;
    out += piece.start;
    piece.each([&](int i) { out[i] = !valid || valid[piece.start + i] ? minus(x[i], times(factor, change[i])) : x[i]; });
}
