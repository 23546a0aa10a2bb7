// Context modelling; `portable/context.py` has the formulas. Constants of every kernel: FEATURES, KNOTS, TINY; and
// AXES, which has a bit for each axis with neighbours: 1 across planes, 2 down the columns and 4 along the rows.

constexpr bool ACROSS = AXES & 1, DOWN = AXES & 2, ALONG = AXES & 4;
constexpr bool HAS_REST = ACROSS + DOWN + ALONG > 1;
constexpr bool HAS_PARENT = FEATURES > ACROSS + DOWN + ALONG + HAS_REST;

// A band of (planes, rows, columns) and a window of it, as `Neighbourhood.as_volume` gives them. A thread takes `run`
// of the window's rows, which lie `gap` apart. Each column of the window has so many `groups` of them.
struct Geometry {
    int lengths[3], spacings[3], starts[3], steps[3], counts[3];
    int wrap, run, gap, groups;
};

// The magnitudes around a point that lie in the same row of any plane.
struct Slice {
    T centre = 0, across = 0, along = 0, corners = 0;

    INLINE T around() const { return across + along + corners; }
};

// Calls visit(point, features) for each of this thread's points in the window of one item. Going down a column, it
// loads each row once for the three points that it is near.
template <typename Visit>
INLINE void each_point(const T* __restrict__ x, const T* __restrict__ parent, u32 thread, const Geometry& g,
                       Visit visit) {
    const u32 line = thread / g.counts[2], window_column = thread - line * g.counts[2];
    const u32 window_plane = line / g.groups, group = line - window_plane * g.groups;
    const int first = group / g.gap * g.run * g.gap + group % g.gap;
    if (window_plane >= g.counts[0] || first >= g.counts[1]) return;
    const TapPositions<3> planes(g.starts[0] + window_plane * g.steps[0], g.spacings[0], g.lengths[0], g.wrap);
    const TapPositions<3> columns(g.starts[2] + window_column * g.steps[2], g.spacings[2], g.lengths[2], g.wrap);
    const auto index = [&](int plane, int row, int column) {
        return (planes.at[plane] * g.lengths[1] + row) * g.lengths[2] + columns.at[column];
    };
    const auto slice_at = [&](int unfolded) {
        const int row = fold(unfolded, g.lengths[1], g.wrap);
        const auto size = [&](int plane, int column) { return fabs(x[index(plane, row, column)]); };
        Slice slice;
        if (DOWN) slice.centre = size(1, 1);
        if (ACROSS) slice.across = size(0, 1) + size(2, 1);
        if (ALONG) slice.along = size(1, 0) + size(1, 2);
        if (ACROSS && ALONG) slice.corners = (size(0, 0) + size(0, 2)) + (size(2, 0) + size(2, 2));
        return slice;
    };
    int row = g.starts[1] + first * g.steps[1];
    Slice above, here = slice_at(row);
    if (DOWN) above = slice_at(row - g.spacings[1]);
    const int stop = min(first + g.run * g.gap, g.counts[1]);
    ROLLED for (int window_row = first; window_row < stop; window_row += g.gap, row += g.spacings[1]) {
        const Slice below = DOWN ? slice_at(row + g.spacings[1]) : Slice();
        T features[FEATURES];
        if constexpr (ACROSS) features[0] = here.across;
        if constexpr (DOWN) features[ACROSS] = above.centre + below.centre;
        if constexpr (ALONG) features[ACROSS + DOWN] = here.along;
        if constexpr (HAS_REST) features[ACROSS + DOWN + ALONG] = here.corners + (above.around() + below.around());
        if constexpr (HAS_PARENT) features[FEATURES - 1] = fabs(parent[index(1, row, 1)]);
        visit((window_plane * g.counts[1] + window_row) * g.counts[2] + window_column, features);
        above = here;
        here = below;
    }
}

// Where among the knots a coefficient with these features falls. An overflow's NaN gives 0.
INLINE T position_of(const T (&features)[FEATURES], const T (&weights)[FEATURES]) {
    T context = 0;
    UNROLL for (int f = 0; f < FEATURES; ++f) context += features[f] * weights[f];
    context = fmax(context, T(0));
    return fmax(context / (1 + context) * (KNOTS - 1), T(0));
}

// Writes the features in the window to `out`, which is (FEATURES, items, points). Each item has so many `blocks`.
KERNEL context_features(const T* __restrict__ x, const T* __restrict__ parent, T* __restrict__ out, Geometry geometry,
                        u32 blocks, i64 size, i64 points, i64 items) {
    const i64 item = blockIdx.x / blocks;
    const u32 thread = blockIdx.x % blocks * THREADS + threadIdx.x;
    if (HAS_PARENT) parent += item * size;
    each_point(x + item * size, parent, thread, geometry, [&](u32 point, const T(&features)[FEATURES]) {
        UNROLL for (int f = 0; f < FEATURES; ++f) out[(f * items + item) * points + point] = features[f];
    });
}

// Writes each coefficient's threshold. The window is the whole band. Constant: LEAST_SIGNAL.
KERNEL context_thresholds(const T* __restrict__ x, const T* __restrict__ parent, const T* __restrict__ weights,
                          const T* __restrict__ table, const T* __restrict__ sigma, T* __restrict__ out,
                          Geometry geometry, u32 blocks, i64 size) {
    __shared__ T knots[KNOTS + 1];
    const i64 item = blockIdx.x / blocks;
    const u32 thread = blockIdx.x % blocks * THREADS + threadIdx.x;
    ROLLED for (int knot = threadIdx.x; knot <= KNOTS; knot += THREADS) knots[knot] = table[item * (KNOTS + 1) + knot];
    T own_weights[FEATURES];
    UNROLL for (int f = 0; f < FEATURES; ++f) own_weights[f] = weights[item * FEATURES + f];
    const T variance = sigma[item] * sigma[item];
    __syncthreads();
    if (HAS_PARENT) parent += item * size;
    each_point(x + item * size, parent, thread, geometry, [&](u32 point, const T(&features)[FEATURES]) {
        const T position = position_of(features, own_weights);
        const int knot = position;
        const T mean_square = knots[knot] + (knots[knot + 1] - knots[knot]) * (position - knot);
        out[item * size + point] = variance / sqrt(fmax(mean_square - variance, T(LEAST_SIGNAL) * variance + T(TINY)));
    });
}

// Writes the weights of the features, as (items, FEATURES). `x` is the sample's values, and `partial` is room for the
// normal equations of each block. Constant: RIDGE.
KERNEL context_weights(Values<const T*, FEATURES> features, const T* __restrict__ x, const double* __restrict__ valid,
                       T* __restrict__ out, double* partial, u32* counters, i64 length) {
    // A row for each feature, with the magnitudes in the last column; and then the sum of the magnitudes.
    constexpr int COLUMNS = FEATURES + 1, SUMS = FEATURES * COLUMNS + 1;
    __shared__ double sums[SUMS];
    const Piece piece(length);
    double own[SUMS] = {};
    piece.each_in_turn([&](int i) {
        T factors[COLUMNS];
        UNROLL for (int f = 0; f < FEATURES; ++f) factors[f] = features.at[f][piece.start + i];
        factors[FEATURES] = fabs(x[piece.start + i]);
        UNROLL for (int j = 0; j < FEATURES; ++j) if (in_turn(j))
            UNROLL for (int k = j; k < COLUMNS; ++k) own[j * COLUMNS + k] += (double)factors[j] * factors[k];
        own[SUMS - 1] += factors[FEATURES];
    });
    UNROLL for (int s = 0; s < SUMS; ++s) {
        if (s < SUMS - 1 && s % COLUMNS < s / COLUMNS) continue;  // The matrix is symmetric.
        const double sum = block_sum(own[s]);
        if (threadIdx.x == 0) partial[(i64)blockIdx.x * SUMS + s] = sum;
    }
    if (!finishes_last(counters + piece.row, piece.pieces)) return;
    if (threadIdx.x < SUMS) {
        const int j = threadIdx.x / COLUMNS, k = threadIdx.x % COLUMNS;
        const int stored = j < FEATURES && k < j ? k * COLUMNS + j : threadIdx.x;
        const volatile double* of_item = partial + (i64)piece.row * piece.pieces * SUMS + stored;
        double sum = 0;
        ROLLED for (u32 block = 0; block < piece.pieces; ++block) sum += of_item[(i64)block * SUMS];
        sums[threadIdx.x] = sum;
    }
    __syncthreads();
    if (threadIdx.x) return;
    double trace = 0;
    ROLLED for (int j = 0; j < FEATURES; ++j) trace += sums[j * COLUMNS + j];
    ROLLED for (int j = 0; j < FEATURES; ++j) sums[j * COLUMNS + j] += RIDGE * trace + TINY;
    ROLLED for (int pivot = 0; pivot < FEATURES; ++pivot) ROLLED for (int j = 0; j < FEATURES; ++j) {
        const double factor = j == pivot ? 0 : sums[j * COLUMNS + pivot] / sums[pivot * COLUMNS + pivot];
        ROLLED for (int k = 0; k < COLUMNS; ++k) sums[j * COLUMNS + k] -= factor * sums[pivot * COLUMNS + k];
    }
    const double mean = fmax(sums[SUMS - 1] / valid[piece.row], TINY);
    ROLLED for (int j = 0; j < FEATURES; ++j)
        out[(i64)piece.row * FEATURES + j] = sums[j * COLUMNS + FEATURES] / sums[j * COLUMNS + j] / mean;
}

// Writes the table of mean squares, as (items, KNOTS + 1). `totals` is (items, 2, KNOTS) of zeros, in which the blocks
// add up the counts and the squares by context.
KERNEL context_table(Values<const T*, FEATURES> features, const T* __restrict__ weights, const T* __restrict__ x,
                     const double* __restrict__ valid, const double* __restrict__ side, T* __restrict__ out,
                     double* totals, u32* counters, i64 length) {
    __shared__ u32 counts[KNOTS];
    __shared__ double ranks[KNOTS + 1], energy[KNOTS + 1];
    const Piece piece(length);
    totals += (i64)piece.row * 2 * KNOTS;
    ROLLED for (int knot = threadIdx.x; knot < KNOTS; knot += THREADS) counts[knot] = 0, energy[knot] = 0;
    T own_weights[FEATURES];
    UNROLL for (int f = 0; f < FEATURES; ++f) own_weights[f] = weights[(i64)piece.row * FEATURES + f];
    __syncthreads();
    piece.each_in_turn([&](int i) {
        T own[FEATURES];
        UNROLL for (int f = 0; f < FEATURES; ++f) own[f] = features.at[f][piece.start + i];
        const int knot = position_of(own, own_weights);
        atomicAdd(counts + knot, 1u);
        atomicAdd(energy + knot, (double)(x[piece.start + i] * x[piece.start + i]));
    });
    __syncthreads();
    ROLLED for (int knot = threadIdx.x; knot < KNOTS; knot += THREADS) {
        if (!counts[knot]) continue;
        atomicAdd(totals + knot, (double)counts[knot]);
        atomicAdd(totals + KNOTS + knot, energy[knot]);
    }
    if (!finishes_last(counters + piece.row, piece.pieces)) return;
    ROLLED for (int knot = threadIdx.x; knot < KNOTS; knot += THREADS) {
        ranks[knot + 1] = ((volatile double*)totals)[knot];
        energy[knot + 1] = ((volatile double*)totals)[KNOTS + knot];
    }
    __syncthreads();
    if (threadIdx.x == 0) {
        ranks[0] = energy[0] = 0;
        ranks[1] -= length - valid[piece.row];  // Those that do not count are all in bin 0.
        ROLLED for (int knot = 0; knot < KNOTS; ++knot) {
            ranks[knot + 1] += ranks[knot];
            energy[knot + 1] += energy[knot];
        }
    }
    __syncthreads();
    const auto energy_below = [&](double rank) {
        int knot = 0;
        UNROLL for (int step = KNOTS / 2; step; step /= 2) knot += ranks[knot + step] <= rank ? step : 0;
        const double share = (rank - ranks[knot]) / fmax(ranks[knot + 1] - ranks[knot], 1.0);
        return energy[knot] + (energy[knot + 1] - energy[knot]) * share;
    };
    ROLLED for (int knot = threadIdx.x; knot <= KNOTS; knot += THREADS) {
        const double start = fmax(ranks[knot] - side[piece.row], 0.0);
        const double stop = fmin(ranks[knot] + side[piece.row], ranks[KNOTS]);
        out[(i64)piece.row * (KNOTS + 1) + knot] = (energy_below(stop) - energy_below(start)) / fmax(stop - start, 1.0);
    }
}
