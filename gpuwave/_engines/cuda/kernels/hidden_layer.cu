// One hidden layer of the gain network.

// A block takes one tile of a plane. The tile's rows lie a dilation apart, so that it needs only one more above and
// below. For each item, `weights` has `stride` entries, which start with `HiddenWeights`.
// Constants: those of network.cuh; ROWS, 1 or 3, and DILATION, of the kernels; PIXELS, for each thread.
KERNEL hidden_layer(const Quad* __restrict__ hidden, const T* __restrict__ weights, Quad* __restrict__ out,
                    Volume volume, int stride) {
    constexpr int WIDE = ROWS > 1 ? 32 : PIXELS * THREADS;
    constexpr int HIGH = PIXELS * THREADS / WIDE;
    constexpr int PITCH = WIDE + 2 * DILATION;
    constexpr int SIZE = (HIGH + ROWS - 1) * PITCH;
    __shared__ Quad tile[QUADS][SIZE];
    const u32 across = (volume.columns + WIDE - 1) / WIDE;
    const u32 down = groups_of_rows(volume, HIGH, DILATION);
    const u32 line = blockIdx.x / across;
    const u32 layer = line / down;
    const int top = first_row_of(line - layer * down, volume, HIGH, DILATION);
    const int left = (blockIdx.x - line * across) * WIDE;
    const auto own_weights = shared_copy<HiddenWeights<ROWS>, 1>(weights + (i64)(layer / volume.planes) * stride);
    hidden += layer * volume.area() * QUADS;
    out += layer * volume.area() * QUADS;
    UNROLL for (u32 first = 0; first < SIZE; first += THREADS) {
        const u32 i = first + threadIdx.x;
        const int row = top + ((int)(i / PITCH) - ROWS / 2) * DILATION;
        const int column = left + (int)(i % PITCH) - DILATION;
        if (i >= SIZE || row >= volume.rows + DILATION || column >= volume.columns + DILATION) continue;
        const int row_start = fold(row, volume.rows, volume.wrap) * volume.columns;
        const int pixel = row_start + fold(column, volume.columns, volume.wrap);
        UNROLL for (int quad = 0; quad < QUADS; ++quad) tile[quad][i] = hidden[quad * volume.area() + pixel];
    }
    __syncthreads();

    // A thread's samples lie below each other in the tile, and so share taps; in a signal, they lie THREADS apart.
    const int row_in_tile = ROWS > 1 ? threadIdx.x / WIDE * PIXELS : 0;
    const int column_in_tile = threadIdx.x % WIDE;
    if (top + row_in_tile * DILATION >= volume.rows || left + column_in_tile >= volume.columns) return;
    const int corner = row_in_tile * PITCH + column_in_tile;
    Row<WIDTH> results[PIXELS];
    apply_hidden_layer<PIXELS>(results, *own_weights, [&](int p, int row, int column, int quad) {
        return tile[quad][corner + p * (ROWS > 1 ? PITCH : THREADS) + row * PITCH + column * DILATION];
    });
    UNROLL for (int p = 0; p < PIXELS; ++p) {
        const int row = top + (ROWS > 1 ? (row_in_tile + p) * DILATION : 0);
        const int column = left + column_in_tile + (ROWS > 1 ? 0 : p * THREADS);
        if (row >= volume.rows || column >= volume.columns) return;
        UNROLL for (int quad = 0; quad < QUADS; ++quad)
            out[quad * volume.area() + (row * volume.columns + column)] = results[p].quads[quad];
    }
}
