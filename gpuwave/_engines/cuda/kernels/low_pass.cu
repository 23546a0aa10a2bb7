// The low-pass filter that passes data between the levels of the default's filter bank.

// Writes `scale` times the low-pass band of `x`, plus the mean of the `taps` that `output_layer` hands to each sample.
// So this makes the next level's input on the way down, and finishes a merge on the way up.
// The last merge adds what earlier passes took from the `data` to leave this one's `input`. Given a `carry` for each
// part of each item, it writes the next pass's input instead. Any array but `out` may be null.
// Constants: PLANES, ROWS and COLUMNS, the bank's channels.
KERNEL low_pass(const T* __restrict__ x, const T* __restrict__ taps, const T* __restrict__ input,
                const T* __restrict__ data, const T* __restrict__ carry, T* __restrict__ out, Volume volume,
                int dilation, T scale) {
    constexpr int PIXELS = 2;
    constexpr int HALF = COLUMNS / 2;
    __shared__ T sums[PIXELS * THREADS];
    const Stretch<PIXELS> stretch(volume, HALF * dilation);
    const i64 start = stretch.layer * volume.area();
    const i64 pitch = volume.layers * volume.area();
    T totals[PIXELS] = {};
    UNROLL for (int p = 0; p < PIXELS; ++p) {
        T sum = 0;
        each_line<PLANES, ROWS>(stretch, p, dilation, volume, [&](int, i64 offset, int facing) {
            if (x) sum += x[start + offset];
            if (taps) totals[p] += taps[facing * pitch + start + offset];
        });
        sums[p * THREADS + threadIdx.x] = sum;
    }
    __syncthreads();
    UNROLL for (int p = 0; p < PIXELS; ++p) if (stretch.writes[p]) {
        T sum = 0;
        UNROLL for (int k = -HALF; k <= HALF; ++k) sum += sums[p * THREADS + (int)threadIdx.x + k * dilation];
        const i64 i = start + stretch.pixel(p, volume);
        T result = scale * sum + totals[p] * (T(1) / (PLANES * ROWS * COLUMNS));
        if (data) result += data[i] - input[i];
        out[i] = carry ? data[i] - carry[stretch.item] * result : result;
    }
}
