// The primitives of `binned_ranking`. A stack `x` is (bands, items, length), and tables are in double precision.

constexpr int MOST_BINS = 1024;  // of one item, in all its segments
constexpr int MOST_SEGMENTS = 16;
constexpr i64 INFINITY_BITS = 0x7ff0000000000000ll;

// Adds each band's count, sum of magnitudes and sum of squares in each bin to `out`, which is (3, items, segments,
// bins) and starts at zero. `starts` is (items, segments), and `weights` is (bands, items) or null.
// Constants: LOWEST, HIGHEST.
KERNEL magnitude_histogram(const T* __restrict__ x, const double* __restrict__ priorities,
                           const double* __restrict__ weights, const double* __restrict__ starts, double* out,
                           i64 length, u32 items, int segments, int bins, int shift) {
    __shared__ u32 counts[MOST_BINS];
    __shared__ double sums[MOST_BINS], squares[MOST_BINS];
    __shared__ i64 first_keys[MOST_SEGMENTS];
    const Piece piece(length);
    const u32 item = piece.row % items;
    const int slots = segments * bins;
    ROLLED for (int slot = threadIdx.x; slot < slots; slot += THREADS) counts[slot] = 0, sums[slot] = squares[slot] = 0;
    starts += (i64)item * segments;
    if (threadIdx.x < MOST_SEGMENTS)
        first_keys[threadIdx.x] = threadIdx.x < segments ? bits_of(starts[threadIdx.x]) : INFINITY_BITS;
    __syncthreads();
    const double priority = priorities[piece.row / items];
    piece.each_in_turn([&](int i) {
        const double size = fabs(x[piece.start + i]);
        const i64 key = min(max(bits_of(size * priority), bits_of(LOWEST)), bits_of(HIGHEST) - 1);
        int segment = 0;
        UNROLL for (int step = MOST_SEGMENTS / 2; step; step /= 2)
            segment += first_keys[segment + step] <= key ? step : 0;
        const i64 within = (key - first_keys[segment]) >> shift;
        if (within < 0 || within >= bins) return;
        const int slot = segment * bins + (int)within;
        atomicAdd(counts + slot, 1u);
        atomicAdd(sums + slot, size);
        atomicAdd(squares + slot, size * size);
    });
    __syncthreads();
    const double weight = weights ? weights[piece.row] : 1;
    out += (i64)item * slots;
    ROLLED for (int slot = threadIdx.x; slot < slots; slot += THREADS) {
        if (!counts[slot]) continue;
        atomicAdd(out + slot, weight * counts[slot]);
        atomicAdd(out + (i64)items * slots + slot, weight * sums[slot]);
        atomicAdd(out + 2 * (i64)items * slots + slot, weight * squares[slot]);
    }
}

// Writes `first`, plus the first 0, 1, ..., length entries of each of the `lines` of `x`. A thread takes one line.
KERNEL running_sums(const T* __restrict__ x, const T* __restrict__ first, T* __restrict__ out, i64 lines, int length) {
    const i64 line = (i64)blockIdx.x * THREADS + threadIdx.x;
    if (line >= lines) return;
    x += line * length;
    out += line * (length + 1);
    T sum = out[0] = first[line];
    ROLLED for (int i = 0; i < length; ++i) out[i + 1] = sum += x[i];
}

// Writes the flat indices into `costs` of the lower edges of each item's `wanted` best bins, in rising order. A block
// takes one item. `costs` is (items, segments, bins + 1), and `counts` is (items, segments, bins).
KERNEL least_bins(const T* __restrict__ costs, const T* __restrict__ counts, i64* __restrict__ out, int segments,
                  int bins, int wanted) {
    constexpr int EACH = MOST_BINS / THREADS;
    __shared__ int chosen[MOST_SEGMENTS];
    const T infinity = from_bits(INFINITY_BITS);
    const int slots = segments * bins;
    const i64 first_edge = (i64)blockIdx.x * (slots + segments);
    T scores[EACH];
    int own_slots[EACH];  // MOST_BINS for one that does not exist, or has been chosen
    UNROLL for (int k = 0; k < EACH; ++k) {
        const int slot = k * THREADS + threadIdx.x;
        const T* edges = costs + first_edge + slot + slot / bins;
        const bool is_filled = slot < slots && counts[(i64)blockIdx.x * slots + slot] > 0;
        scores[k] = is_filled ? fmin(fmin(edges[0], edges[1]), infinity) : infinity;
        own_slots[k] = slot < slots ? slot : MOST_BINS;
    }
    ROLLED for (int round = 0; round < wanted; ++round) {
        T least = infinity;
        UNROLL for (int k = 0; k < EACH; ++k) least = fmin(least, scores[k]);
        least = block_reduce(least, [](T a, T b) { return fmin(a, b); });
        int best = MOST_BINS;
        UNROLL for (int k = 0; k < EACH; ++k) best = scores[k] == least ? min(best, own_slots[k]) : best;
        best = block_reduce(best, [](int a, int b) { return min(a, b); });
        UNROLL for (int k = 0; k < EACH; ++k)
            if (own_slots[k] == best) scores[k] = infinity, own_slots[k] = MOST_BINS;
        if (threadIdx.x == 0) chosen[round] = best;
    }
    __syncthreads();
    if (threadIdx.x >= wanted) return;
    const int slot = chosen[threadIdx.x];
    int place = 0;
    ROLLED for (int other = 0; other < wanted; ++other) place += chosen[other] < slot;
    out[(i64)blockIdx.x * wanted + place] = first_edge + slot + slot / bins;
}

// What lies on either side of a threshold: see `HistogramPrimitives.split_at`.
struct Sides {
    double below = -1, above = from_bits(INFINITY_BITS), count = 0, energy = 0;

    INLINE void add(double other_below, double other_above, double other_count, double other_energy) {
        below = fmax(below, other_below);
        above = fmin(above, other_above);
        count += other_count;
        energy += other_energy;
    }

    // Every thread gets those of the whole block.
    INLINE void reduce() {
        below = block_reduce(below, [](double a, double b) { return fmax(a, b); });
        above = block_reduce(above, [](double a, double b) { return fmin(a, b); });
        count = block_sum(count);
        energy = block_sum(energy);
    }

    INLINE void write(volatile double* to, i64 stride) const {
        to[0] = below, to[stride] = above, to[2 * stride] = count, to[3 * stride] = energy;
    }
};

// Writes the `Sides` of each item's threshold to `out`, which is (4, items). `partial` is room for those of each block.
KERNEL split_at(const T* __restrict__ x, const double* __restrict__ priorities, const double* __restrict__ thresholds,
                double* __restrict__ out, double* partial, u32* counters, i64 length, u32 bands, u32 items) {
    const Piece piece(length);
    const u32 band = piece.row / items, item = piece.row % items;
    const u32 blocks = bands * piece.pieces;
    const double priority = priorities[band], threshold = thresholds[item];
    Sides sides;
    piece.each_in_turn([&](int i) {
        const double ranked = fabs(x[piece.start + i]) * priority;
        if (ranked >= threshold) sides.add(-1, ranked, 1, ranked * ranked);
        else sides.below = fmax(sides.below, ranked);
    });
    sides.reduce();
    volatile double* of_item = partial + 4 * (i64)item * blocks;
    if (threadIdx.x == 0) sides.write(of_item + band * piece.pieces + blockIdx.x % piece.pieces, blocks);
    if (!finishes_last(counters + item, blocks)) return;
    Sides all;
    ROLLED for (i64 i = threadIdx.x; i < blocks; i += THREADS)
        all.add(of_item[i], of_item[blocks + i], of_item[2 * (i64)blocks + i], of_item[3 * (i64)blocks + i]);
    all.reduce();
    if (threadIdx.x == 0) all.write(out + item, items);
}
