// The low-pass filter that passes data between the levels of the default's filter bank.

// Writes `scale` times the low-pass band of `x`, plus the mean of the `taps` that `output_layer` hands to each sample.
// So this makes the next level's input on the way down, and finishes a merge on the way up.
// The last merge adds what earlier passes took from the `data` to leave this one's `input`. Given a `carry` for each
// part of each item, it writes the next pass's input instead. Any array but `out` may be null.
// A thread makes RUN outputs that lie a dilation apart in a column, so that they share their loads.
// Constants: RUN; and PLANES, ROWS and COLUMNS, the bank's channels.
KERNEL low_pass(const T* __restrict__ x, const T* __restrict__ taps, const T* __restrict__ input,
                const T* __restrict__ data, const T* __restrict__ carry, T* __restrict__ out, Volume volume,
                int dilation, T scale) {
    constexpr int HALF = COLUMNS / 2;
    __shared__ T sums[RUN][THREADS];
    Volume of_groups = volume;
    of_groups.rows = groups_of_rows(volume, RUN, dilation);
    Stretch<1> stretch(of_groups, HALF * dilation);
    const int top = first_row_of(stretch.row[0], volume, RUN, dilation);
    const i64 start = stretch.layer * volume.area();
    const i64 pitch = volume.layers * volume.area();

    T across_planes[RUN + ROWS - 1] = {};
    if (x) ROLLED for (int k = -(PLANES / 2); k <= PLANES / 2; ++k) {
        const int plane = fold(stretch.plane + k * dilation, volume.planes, volume.wrap);
        const T* column = x + start + (plane - stretch.plane) * volume.area() + stretch.column[0];
        each_tap<RUN + ROWS - 1>(top - ROWS / 2 * dilation, dilation, volume.rows, volume.wrap,
                                 [&](int i, int row, bool) { across_planes[i] += column[row * volume.columns]; });
    }
    UNROLL for (int r = 0; r < RUN; ++r) {
        T sum = 0;
        UNROLL for (int k = 0; k < ROWS; ++k) sum += across_planes[r + k];
        sums[r][threadIdx.x] = sum;
    }
    __syncthreads();

    if (!stretch.writes[0]) return;
    ROLLED for (int r = 0; r < RUN; ++r) {
        stretch.row[0] = top + r * dilation;
        if (stretch.row[0] >= volume.rows) return;
        T sum = 0;
        UNROLL for (int k = -HALF; k <= HALF; ++k) sum += sums[r][(int)threadIdx.x + k * dilation];
        T handed = 0;
        if (taps) each_line<PLANES, ROWS>(stretch, 0, dilation, volume, [&](int, i64 offset, int facing) {
            handed += taps[facing * pitch + start + offset];
        });
        const i64 i = start + stretch.pixel(0, volume);
        const T result = scale * sum + handed * (T(1) / (PLANES * ROWS * COLUMNS));
        out[i] = data ? chained(result, data[i], input == data ? nullptr : input + i, carry, stretch.item) : result;
    }
}
