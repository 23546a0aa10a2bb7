// The default method's step for one row channel, in two fused kernels. A block takes a segment of one row, and
// keeps it in shared memory with a halo. All filters are centred, and have `count` taps.

constexpr int SEGMENT = 256;
constexpr int HALO = 128;

// Filter down the columns, then split along the row into all column channels. `bands` is (channels, *x.shape).
template <typename T>
__device__ void split_plane(const T* __restrict__ x, const T* __restrict__ row_taps, const T* __restrict__ taps,
                            T* __restrict__ bands, i64 lines, i64 rows, i64 length, i64 row_count, i64 row_dilation,
                            i64 channels, i64 count, i64 dilation, i64 wrap) {
    __shared__ T filtered[SEGMENT + 2 * HALO];
    const i64 segments = divide(length + SEGMENT - 1, SEGMENT);
    const int reach = (int)(count / 2 * dilation);
    FOR_EACH_BLOCK(job, lines * segments) {
        const i64 line = divide(job, segments), row = modulo(line, rows), start = (job - line * segments) * SEGMENT;
        const int size = (int)(length - start < SEGMENT ? length - start : SEGMENT);
        for (int i = threadIdx.x; i < size + 2 * reach; i += THREADS) {
            const T* column = x + (line - row) * length + fold(start + i - reach, length, wrap);
            T sum = 0;
            for (int k = 0; k < row_count; ++k)
                sum += row_taps[k] * column[fold(row + (k - row_count / 2) * row_dilation, rows, wrap) * length];
            filtered[i] = sum;
        }
        __syncthreads();
        for (int i = threadIdx.x; i < size; i += THREADS)
            for (int b = 0; b < channels; ++b) {
                T sum = 0;
                for (int k = 0; k < count; ++k) sum += taps[b * count + k] * filtered[i + k * dilation];
                bands[(b * lines + line) * length + start + i] = sum;
            }
        __syncthreads();
    }
}

template <typename T>
__device__ inline T squares_down(const T* column, i64 row, i64 rows, i64 length, int radius, int spacing, bool wrap) {
    T sum = 0;
    for (int k = -radius; k <= radius; ++k) {
        const T value = column[fold(row + k * spacing, rows, wrap) * length];
        sum += value * value;
    }
    return sum;
}

template <typename T>
__device__ inline T sum_along(const T* centre, int radius, int spacing) {
    T sum = 0;
    for (int k = -radius; k <= radius; ++k) sum += centre[k * spacing];
    return sum;
}

// `rule` is `PlaneStep.weights_of_sums`. The cap is `planes.SATURATED`.
template <typename T>
__device__ inline T removed_share(T own, T near, T far, const T* rule) {
    T q = (rule[1] * near + rule[2]) * far + rule[0] * own;
    q = q < T(1e3) ? q : T(1e3);
    const T odds = q * q * q * (q * q * q);
    return (1 + odds * (rule[3] / (far > rule[4] ? far : rule[4]))) / (1 + odds);
}

// Take local means, shrink, and merge the column channels. With GUIDED, each channel of `bands` holds the data's
// band and then the guide's. `windows` is (radius, spacing) of the near and the far window down the columns, then
// along the rows. `low` is 1 if the first band is an approximation, and 2 if `coarse` is to stand in for it.
template <typename T, int GUIDED>
__device__ void shrink_plane(const T* __restrict__ bands, const T* __restrict__ precision, const T* __restrict__ local,
                             const T* __restrict__ coarse, const T* __restrict__ taps, const T* __restrict__ signs,
                             const T* __restrict__ rule, const i64* __restrict__ windows, T* __restrict__ out, i64 lines,
                             i64 rows, i64 length, i64 lines_per_item, i64 channels, i64 count, i64 dilation, i64 wrap,
                             i64 has_local, i64 low) {
    __shared__ T near[SEGMENT + 2 * HALO], far[SEGMENT + 2 * HALO], shrunk[SEGMENT + 2 * HALO], merged[SEGMENT];
    const i64 segments = divide(length + SEGMENT - 1, SEGMENT);
    const int reach = (int)(count / 2 * dilation);
    const int window = (int)(windows[4] * windows[5] > windows[6] * windows[7] ? windows[4] * windows[5]
                                                                               : windows[6] * windows[7]);
    FOR_EACH_BLOCK(job, lines * segments) {
        const i64 line = divide(job, segments), row = modulo(line, rows), start = (job - line * segments) * SEGMENT;
        const int size = (int)(length - start < SEGMENT ? length - start : SEGMENT);
        for (int b = 0; b < channels; ++b) {
            const T* band = bands + (b * (1 + GUIDED) * lines + line) * length;
            const bool approximation = low && b == 0;
            if (!GUIDED && !approximation)
                for (int i = threadIdx.x; i < size + 2 * (reach + window); i += THREADS) {
                    const T* column = band - row * length + fold(start + i - reach - window, length, wrap);
                    near[i] = squares_down(column, row, rows, length, (int)windows[0], (int)windows[1], wrap);
                    far[i] = squares_down(column, row, rows, length, (int)windows[2], (int)windows[3], wrap);
                }
            __syncthreads();
            for (int i = threadIdx.x; i < size + 2 * reach; i += THREADS) {
                const i64 at = fold(start + i - reach, length, wrap);
                const T y = band[at];
                const T scale = precision[divide(line, lines_per_item) * channels + b] * (has_local ? local[line * length + at] : 1);
                T part;
                if (approximation) {
                    part = low == 2 ? coarse[line * length + at] : 0;
                } else if (GUIDED) {
                    const T guide = band[lines * length + at];
                    part = guide - y + y / (1 + guide * guide * scale);
                } else {
                    const T nearby = sum_along(near + i + window, (int)windows[4], (int)windows[5]);
                    const T around = sum_along(far + i + window, (int)windows[6], (int)windows[7]);
                    part = y * removed_share(y * y * scale, nearby * scale, around * scale, rule);
                }
                shrunk[i] = mirrored(start + i - reach, length) ? signs[b] * part : part;
            }
            __syncthreads();
            for (int i = threadIdx.x; i < size; i += THREADS) {
                T sum = b ? merged[i] : 0;
                for (int k = 0; k < count; ++k) sum += taps[b * count + k] * shrunk[i + k * dilation];
                merged[i] = sum;
            }
        }
        for (int i = threadIdx.x; i < size; i += THREADS) out[line * length + start + i] = merged[i];
    }
}
