// What passes between the default denoiser's levels.

// `scale` times the low-pass band of `x`, plus the mean of the `taps` that `leave` hands to each sample. So this makes the
// next level's input on the way down, and finishes a merge on the way up. Either array may be null.
// Constants: PLANES, ROWS and COLUMNS, the bank's channels.
KERNEL low_pass(const T* __restrict__ x, const T* __restrict__ taps, T* __restrict__ out, Volume volume, int dilation,
                T scale) {
    constexpr int PIXELS = 2, HALF = COLUMNS / 2;
    __shared__ T sums[PIXELS * THREADS];
    const Stretch<PIXELS> own(volume, HALF * dilation);
    const i64 start = own.layer * volume.area(), pitch = volume.layers * volume.area();
    T totals[PIXELS] = {};
    UNROLL for (int p = 0; p < PIXELS; ++p) {
        T sum = 0;
        each_line<PLANES, ROWS>(own, p, dilation, volume, [&](int, i64 offset, int facing) {
            if (x) sum += x[start + offset];
            if (taps) totals[p] += taps[facing * pitch + start + offset];
        });
        sums[p * THREADS + threadIdx.x] = sum;
    }
    __syncthreads();
    UNROLL for (int p = 0; p < PIXELS; ++p) if (own.is_own[p]) {
        T sum = 0;
        UNROLL for (int k = -HALF; k <= HALF; ++k) sum += sums[p * THREADS + (int)threadIdx.x + k * dilation];
        out[start + own.pixel(p, volume)] = scale * sum + totals[p] * (T(1) / (PLANES * ROWS * COLUMNS));
    }
}

// One hidden layer, in tiles, a channel at a time. For each item `weights` has a row for each channel, which holds its
// column of the mixing matrix and then its filter, ending in the bias; and a last row with the matrix's biases.
// Constants: WIDTH; ROWS, 1 or 3, and DILATION, of the filters; PIXELS, for each thread.
KERNEL context(const T* __restrict__ hidden, const T* __restrict__ weights, T* __restrict__ out, Volume volume,
               int stride) {
    constexpr int WIDE = ROWS > 1 ? 32 : PIXELS * THREADS, HIGH = PIXELS * THREADS / WIDE, ABOVE = ROWS / 2 * DILATION;
    constexpr int PITCH = WIDE + 2 * DILATION, SIZE = (HIGH + 2 * ABOVE) * PITCH, LOADS = (SIZE + THREADS - 1) / THREADS;
    constexpr int APART = ROWS > 1 ? THREADS / WIDE * PITCH : THREADS;
    struct Channel {
        Row<WIDTH> mix;
        Row<3 * ROWS + 1> filter;
    };
    __shared__ T tiles[2][LOADS * THREADS];
    const u32 across = (volume.columns + WIDE - 1) / WIDE, down = (volume.rows + HIGH - 1) / HIGH;
    const u32 line = blockIdx.x / across, layer = line / down;
    const int top = (line - layer * down) * HIGH, left = (blockIdx.x - line * across) * WIDE;
    const Channel* channels = staged<Channel, WIDTH + 1>(weights + (i64)(layer / volume.planes) * stride);
    int offsets[LOADS];
    UNROLL for (int k = 0; k < LOADS; ++k) {
        const u32 i = min(k * THREADS + threadIdx.x, SIZE - 1u);
        offsets[k] = fold(top - ABOVE + i / PITCH, volume.rows, volume.wrap) * volume.columns +
                     fold(left - DILATION + i % PITCH, volume.columns, volume.wrap);
    }
    hidden += layer * volume.area() * WIDTH, out += layer * volume.area() * WIDTH;
    T coming[LOADS], sums[PIXELS][WIDTH];
    UNROLL for (int k = 0; k < LOADS; ++k) coming[k] = hidden[offsets[k]];
    __syncthreads();
    UNROLL for (int p = 0; p < PIXELS; ++p) UNROLL for (int w = 0; w < WIDTH; ++w) sums[p][w] = channels[WIDTH].mix[w];
    ROLLED for (int c = 0; c < WIDTH; ++c) {
        hidden += volume.area();
        UNROLL for (int k = 0; k < LOADS; ++k) {
            tiles[c % 2][k * THREADS + threadIdx.x] = coming[k];
            if (c + 1 < WIDTH) coming[k] = hidden[offsets[k]];
        }
        __syncthreads();
        const Row<3 * ROWS + 1> filter = channels[c].filter;
        T near[PIXELS], centre[PIXELS];
        UNROLL for (int p = 0; p < PIXELS; ++p) {
            const T* corner = tiles[c % 2] + threadIdx.x / WIDE * PITCH + threadIdx.x % WIDE + p * APART;
            near[p] = filter[3 * ROWS], centre[p] = corner[ABOVE * PITCH + DILATION];
            UNROLL for (int k = 0; k < 3 * ROWS; ++k) near[p] += filter[k] * corner[(k / 3 * PITCH + k % 3) * DILATION];
        }
        const Row<WIDTH> mix = channels[c].mix;
        UNROLL for (int p = 0; p < PIXELS; ++p) UNROLL for (int w = 0; w < WIDTH; ++w) {
            sums[p][w] += mix[w] * fmax(near[p], T(0));
            if (w == c) sums[p][w] += centre[p];
        }
    }
    UNROLL for (int p = 0; p < PIXELS; ++p) {
        const int row = top + (p * THREADS + threadIdx.x) / WIDE, column = left + (p * THREADS + threadIdx.x) % WIDE;
        if (row >= volume.rows || column >= volume.columns) return;
        T* target = out + (row * volume.columns + column);
        UNROLL for (int w = 0; w < WIDTH; ++w, target += volume.area()) *target = sums[p][w];
    }
}
