// One hidden layer of the gain network: out = hidden + pointwise(relu(depthwise(hidden))).

// `hidden` and `out` are (layers, WIDTH, rows, columns). A block takes one tile of a plane, a channel at a time.
// For each item, `weights` has `stride` entries: a row for each channel, which holds its column of the pointwise matrix
// and then its depthwise kernel, ending in the bias; and a last row with the matrix's biases.
// Constants: WIDTH; ROWS, 1 or 3, and DILATION, of the kernels; PIXELS, for each thread.
KERNEL hidden_layer(const T* __restrict__ hidden, const T* __restrict__ weights, T* __restrict__ out, Volume volume,
                    int stride) {
    constexpr int WIDE = ROWS > 1 ? 32 : PIXELS * THREADS;
    constexpr int HIGH = PIXELS * THREADS / WIDE;
    constexpr int ABOVE = ROWS / 2 * DILATION;
    constexpr int PITCH = WIDE + 2 * DILATION;
    constexpr int SIZE = (HIGH + 2 * ABOVE) * PITCH;
    constexpr int LOADS = (SIZE + THREADS - 1) / THREADS;
    constexpr int APART = ROWS > 1 ? THREADS / WIDE * PITCH : THREADS;
    struct Channel {
        Row<WIDTH> pointwise;
        Row<3 * ROWS + 1> depthwise;
    };
    __shared__ T tiles[2][LOADS * THREADS];
    const u32 across = (volume.columns + WIDE - 1) / WIDE;
    const u32 down = (volume.rows + HIGH - 1) / HIGH;
    const u32 line = blockIdx.x / across;
    const u32 layer = line / down;
    const int top = (line - layer * down) * HIGH;
    const int left = (blockIdx.x - line * across) * WIDE;
    const Channel* channels = shared_copy<Channel, WIDTH + 1>(weights + (i64)(layer / volume.planes) * stride);
    int offsets[LOADS];
    UNROLL for (int k = 0; k < LOADS; ++k) {
        const u32 i = min(k * THREADS + threadIdx.x, SIZE - 1u);
        offsets[k] = fold(top - ABOVE + i / PITCH, volume.rows, volume.wrap) * volume.columns +
                     fold(left - DILATION + i % PITCH, volume.columns, volume.wrap);
    }
    hidden += layer * volume.area() * WIDTH;
    out += layer * volume.area() * WIDTH;
    T prefetched[LOADS], sums[PIXELS][WIDTH];
    UNROLL for (int k = 0; k < LOADS; ++k) prefetched[k] = hidden[offsets[k]];
    __syncthreads();
    UNROLL for (int p = 0; p < PIXELS; ++p)
        UNROLL for (int w = 0; w < WIDTH; ++w) sums[p][w] = channels[WIDTH].pointwise[w];
    ROLLED for (int c = 0; c < WIDTH; ++c) {
        hidden += volume.area();
        UNROLL for (int k = 0; k < LOADS; ++k) {
            tiles[c % 2][k * THREADS + threadIdx.x] = prefetched[k];
            if (c + 1 < WIDTH) prefetched[k] = hidden[offsets[k]];
        }
        __syncthreads();
        const Row<3 * ROWS + 1> depthwise = channels[c].depthwise;
        T convolved[PIXELS], centre[PIXELS];
        UNROLL for (int p = 0; p < PIXELS; ++p) {
            const T* corner = tiles[c % 2] + threadIdx.x / WIDE * PITCH + threadIdx.x % WIDE + p * APART;
            convolved[p] = depthwise[3 * ROWS];
            centre[p] = corner[ABOVE * PITCH + DILATION];
            UNROLL for (int k = 0; k < 3 * ROWS; ++k)
                convolved[p] += depthwise[k] * corner[(k / 3 * PITCH + k % 3) * DILATION];
        }
        const Row<WIDTH> pointwise = channels[c].pointwise;
        UNROLL for (int p = 0; p < PIXELS; ++p) UNROLL for (int w = 0; w < WIDTH; ++w) {
            sums[p][w] += pointwise[w] * fmax(convolved[p], T(0));
            if (w == c) sums[p][w] += centre[p];
        }
    }
    UNROLL for (int p = 0; p < PIXELS; ++p) {
        const int row = top + (p * THREADS + threadIdx.x) / WIDE;
        const int column = left + (p * THREADS + threadIdx.x) % WIDE;
        if (row >= volume.rows || column >= volume.columns) return;
        T* target = out + (row * volume.columns + column);
        UNROLL for (int w = 0; w < WIDTH; ++w, target += volume.area()) *target = sums[p][w];
    }
}
