// Reductions over the rows of a matrix. Blocks share a row, and the one that finishes last puts their results together.

// The sum of term(row, i) over a row, in double precision and in a fixed order. It is handed to one thread's `finish`.
template <typename Term, typename Finish>
INLINE void sum_of_row(volatile double* partial, u32* counters, i64 length, Term term, Finish finish) {
    const Piece piece(length);
    double sum = 0;
    piece.each([&](int i) { sum += term(piece.row, piece.within + i); });
    sum = block_sum(sum);
    if (threadIdx.x == 0) partial[blockIdx.x] = sum;
    if (!finishes_last(counters + piece.row, piece.pieces)) return;
    sum = 0;
    ROLLED for (u32 i = threadIdx.x; i < piece.pieces; i += THREADS) sum += partial[piece.row * piece.pieces + i];
    sum = block_sum(sum);
    if (threadIdx.x == 0) finish(piece.row, sum);
}

// Writes the sum of products of each row. `partial` is room for one sum from each block.
KERNEL dot(const T* __restrict__ x, const T* __restrict__ y, double* __restrict__ out, double* partial, u32* counters,
           i64 length) {
    const auto product = [&](u32 row, i64 i) { return (double)x[row * length + i] * y[row * length + i]; };
    sum_of_row(partial, counters, length, product, [&](u32 row, double sum) { out[row] = sum; });
}

// Writes BayesShrink's threshold for each item, as `rules.bayes_threshold` does. `x` is (items, planes, rows, columns),
// with these `strides` in bytes, and an item has `length` samples. Constants: TINY, LEAST_SIGNAL.
KERNEL bayes_threshold(const char* __restrict__ x, Values<i64, 4> strides, u32 rows, u32 columns,
                       const double* __restrict__ count, const double* __restrict__ sigma, T* __restrict__ out,
                       double* partial, u32* counters, i64 length) {
    const auto square = [&](u32 item, u32 i) {
        const u32 line = i / columns;
        const u32 plane = line / rows;
        const i64 in_plane = (line - plane * rows) * strides.at[2] + (i - line * columns) * strides.at[3];
        const double value = *(const T*)(x + item * strides.at[0] + plane * strides.at[1] + in_plane);
        return value * value;
    };
    sum_of_row(partial, counters, length, square, [&](u32 row, double sum) {
        const double variance = sigma[row] * sigma[row];
        out[row] = variance / sqrt(fmax(sum / count[row] - variance, LEAST_SIGNAL * variance + TINY));
    });
}

typedef decltype(bits_of(T())) Bits;

// What is known of one of a row's two middle magnitudes. It starts at zero.
struct Search {
    u64 prefix;  // its leading bits
    u64 larger;  // how many magnitudes have larger ones
    u32 bins[THREADS];
};

// One byte of the median of each row's `count` largest magnitudes, which are ordered as their bits are. The launches
// go from the highest byte, and the one whose `shift` is 0 writes the result.
KERNEL median_byte(const T* __restrict__ x, const double* __restrict__ count, Search* searches, T* __restrict__ out,
                   u32* counters, i64 length, int shift) {
    constexpr int GROUP = 16;
    __shared__ u32 bins[2][THREADS], of_groups[THREADS / GROUP];
    __shared__ T middles[2];
    const Piece piece(length);
    const int bin = threadIdx.x;
    Search* search = searches + 2 * (i64)piece.row;
    const Bits prefixes[2] = {(Bits)search[0].prefix, (Bits)search[1].prefix};
    const u64 larger[2] = {search[0].larger, search[1].larger};
    bins[0][bin] = bins[1][bin] = 0;
    __syncthreads();
    piece.each([&](int i) {
        const Bits bits = magnitude_bits(x[piece.start + i]) >> shift;
        UNROLL for (int m = 0; m < 2; ++m) if (bits >> 8 == prefixes[m]) atomicAdd(&bins[m][bits & 255], 1u);
    });
    __syncthreads();
    UNROLL for (int m = 0; m < 2; ++m) if (bins[m][bin]) atomicAdd(&search[m].bins[bin], bins[m][bin]);
    if (!finishes_last(counters + piece.row, piece.pieces)) return;
    UNROLL for (int m = 0; m < 2; ++m) {
        const u32 here = bins[m][bin] = atomicExch(&search[m].bins[bin], 0u);
        u32 of_group = here;
        UNROLL for (int gap = GROUP / 2; gap; gap /= 2) of_group += __shfl_xor_sync(~0u, of_group, gap);
        if (bin % GROUP == 0) of_groups[bin / GROUP] = of_group;
        __syncthreads();
        u64 above = larger[m];
        ROLLED for (int group = bin / GROUP + 1; group < THREADS / GROUP; ++group) above += of_groups[group];
        ROLLED for (int other = bin + 1; other % GROUP; ++other) above += bins[m][other];
        const u64 wanted = ((u64)count[piece.row] - m) / 2;
        if (above <= wanted && wanted < above + here) {
            search[m].prefix = prefixes[m] << 8 | bin;
            search[m].larger = above;
            middles[m] = from_bits(prefixes[m] << 8 | bin);
        }
        __syncthreads();
    }
    if (shift == 0 && bin == 0) out[piece.row] = middles[0] + (middles[1] - middles[0]) / 2;
}
