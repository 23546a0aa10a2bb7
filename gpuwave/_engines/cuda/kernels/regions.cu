// The twins of `regions.py`, on (items, length) samples in planes of `rows` and `columns`.
//
// These see the data in their own units. CuPy compiles kernels to flush subnormal floats to zero, so values are compared
// by their bits, and scaled by instructions that are spelt out.

typedef decltype(bits_of(T())) Key;
constexpr Key HIGHEST = (1ull << (8 * sizeof(T) - 1)) - 1;

// Keys are ordered as their values are, with NaN beyond the infinities.
INLINE Key key_of(T x) { return bits_of(x) < 0 ? -magnitude_bits(x) : bits_of(x); }
INLINE T value_of(Key key) { return from_bits(key < 0 ? -key | ~HIGHEST : key); }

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
UNFLUSHED(over, "div", /)

// A sample's place in its plane.
struct Spot {
    i64 plane;  // where that starts
    int row, column;

    INLINE Spot(i64 at, int rows, int columns) {
        const i64 line = at / columns;
        column = at - line * columns, row = line % rows, plane = (line - row) * columns;
    }
};

// `out` is (items, pieces, 4): the least value, the least that a neighbour shares, and the same for the greatest.
KERNEL ranges(const T* __restrict__ x, const bool* __restrict__ valid, T* __restrict__ out, i64 length, int columns) {
    const Piece piece(length);
    const Key infinity = key_of(T(1e300) * T(1e300));
    const int step = THREADS % columns;
    Key found[4] = {infinity, infinity, -infinity, -infinity};
    int column = piece.within % columns;
    x += piece.start;
    piece.each([&](int i) {
        const int next = i + (columns > 1);
        if (!valid || valid[piece.start + i]) {
            const Key own = key_of(x[i]);
            found[0] = min(found[0], own), found[2] = max(found[2], own);
            if ((column + 1 < columns || columns == 1) && (!valid || valid[piece.start + next])) {
                const Key other = key_of(x[next]);
                found[1] = min(found[1], max(own, other)), found[3] = max(found[3], min(own, other));
            }
        }
        column += column + step < columns ? step : step - columns;
    });
    UNROLL for (int k = 0; k < 4; ++k) {
        const Key key = across_block(found[k], [&](Key a, Key b) { return k < 2 ? min(a, b) : max(a, b); });
        if (threadIdx.x == 0) out[4 * (i64)blockIdx.x + k] = value_of(key);
    }
}

// Whether a sample lies in a patch, of these radii, that has its value throughout.
INLINE bool in_patch(const T* x, i64 at, int rows, int columns, int down, int along, bool wrap) {
    const Spot spot(at, rows, columns);
    const Key own = key_of(x[at]);
    ROLLED for (int i = -down; i <= down; ++i) ROLLED for (int j = -along; j <= along; ++j) {
        const int row = fold(spot.row + i, rows, wrap), column = fold(spot.column + j, columns, wrap);
        bool same = true;
        ROLLED for (int k = -down; k <= down && same; ++k) {
            const T* line = x + spot.plane + (i64)fold(row + k, rows, wrap) * columns;
            ROLLED for (int l = -along; l <= along && same; ++l) same = key_of(line[fold(column + l, columns, wrap)]) == own;
        }
        if (same) return true;
    }
    return false;
}

// `limits` is (items, 6): the fence, two values of padding, and whether each is shared. `mask` may be null.
// `any_invalid` starts at zero.
KERNEL valid_samples(const T* __restrict__ x, const bool* __restrict__ mask, const T* __restrict__ limits,
                     bool* __restrict__ out, u32* any_invalid, i64 length, int rows, int columns, int down, int along,
                     int wrap) {
    const Piece piece(length);
    limits += 6 * (i64)piece.row;
    const Key low = key_of(limits[0]), high = key_of(limits[1]), first = key_of(limits[2]), second = key_of(limits[3]);
    int invalid = 0;
    piece.each_in_turn([&](int i) {
        const i64 at = piece.start + i;
        const Key own = key_of(x[at]);
        bool valid = own >= low && own <= high && (!mask || mask[at]);
        if (valid && (own == first || own == second))
            valid = limits[own == first ? 4 : 5] && !in_patch(x, at, rows, columns, down, along, wrap);
        out[at] = valid, invalid += !valid;
    });
    if (block_sum(invalid) && threadIdx.x == 0) atomicExch(any_invalid, 1u);
}

// `values` is (items, 2), and `out` (items, pieces, 2): how many samples have each while none beside them does.
KERNEL count_alone(const T* __restrict__ x, const T* __restrict__ values, double* __restrict__ out, i64 length, int rows,
                   int columns) {
    const Piece piece(length);
    ROLLED for (int v = 0; v < 2; ++v) {
        const Key value = key_of(values[2 * (i64)piece.row + v]);
        int count = 0;
        piece.each_in_turn([&](int i) {
            const auto has = [&](int offset) { return key_of(x[piece.start + i + offset]) == value; };
            if (!has(0)) return;
            const Spot spot(piece.start + i, rows, columns);
            if (spot.column == 0 || spot.column == columns - 1 || has(-1) || has(1)) return;
            count += rows <= 2 || (spot.row > 0 && spot.row < rows - 1 && !has(-columns) && !has(columns));
        });
        count = block_sum(count);
        if (threadIdx.x == 0) out[2 * (i64)blockIdx.x + v] = count;
    }
}

// `out` is (items, pieces, 2).
KERNEL rim_totals(const T* __restrict__ x, const bool* __restrict__ valid, double* __restrict__ out, i64 length,
                  int columns) {
    const Piece piece(length);
    double total = 0, count = 0;
    piece.each_in_turn([&](int i) {
        const i64 at = piece.start + i;
        if (piece.within + i + 1 < length && valid[at] != valid[at + 1] && (at + 1) % columns)
            total += x[at + !valid[at]], count += 1;
    });
    total = block_sum(total), count = block_sum(count);
    if (threadIdx.x == 0) out[2 * (i64)blockIdx.x] = total, out[2 * (i64)blockIdx.x + 1] = count;
}

// `scales` is (items, 2): the centre and the unit.
KERNEL rescaled(const T* __restrict__ x, const T* __restrict__ scales, T* __restrict__ out, i64 length) {
    const Piece piece(length);
    const T centre = scales[2 * (i64)piece.row], unit = scales[2 * (i64)piece.row + 1];
    piece.each([&](int i) { out[piece.start + i] = over(minus(x[piece.start + i], centre), unit); });
}

// Constants: DOWN and ALONG, the window's radii; and FADE.
KERNEL filled(const T* __restrict__ x, const bool* __restrict__ valid, const T* __restrict__ levels, T* __restrict__ out,
              i64 length, int rows, int columns, int wrap) {
    const Piece piece(length);
    const T level = levels[piece.row];
    piece.each_in_turn([&](int i) {
        const i64 at = piece.start + i;
        T value = x[at];
        if (!valid[at]) {
            const Spot spot(at, rows, columns);
            const Places<2 * ALONG + 1> along(spot.column, 1, columns, wrap);
            T total = 0, count = 0;
            ROLLED for (int row = spot.row - DOWN; row <= spot.row + DOWN; ++row) {
                const i64 line = spot.plane + (i64)fold(row, rows, wrap) * columns;
                UNROLL for (int column : along.at) if (valid[line + column]) total += x[line + column] - level, count += 1;
            }
            value = level + total / (count + T(FADE * (2 * DOWN + 1) * (2 * ALONG + 1)));
        }
        out[at] = value;
    });
}

// `factors` and `valid` may be null.
KERNEL subtracted(const T* __restrict__ x, const T* __restrict__ change, const T* __restrict__ factors,
                  const bool* __restrict__ valid, T* __restrict__ out, i64 length) {
    const Piece piece(length);
    const T factor = factors ? factors[piece.row] : 1;
    x += piece.start, change += piece.start, out += piece.start;
    piece.each([&](int i) { out[i] = !valid || valid[piece.start + i] ? minus(x[i], times(factor, change[i])) : x[i]; });
}
