// Split and merge along one axis of an array seen as (outer, length, inner); `Stencil` gives their formulas.
// TAPS is the tap count, or 0 to take it from `count`. Interior outputs skip all border tests.

template <typename T, int TAPS, int CHANNELS>
__device__ void split(const T* __restrict__ x, const T* __restrict__ taps, T* __restrict__ low, T* __restrict__ high,
                      i64 total, i64 length, i64 inner, i64 written, i64 count, i64 step, i64 dilation, i64 offset,
                      i64 wrap) {
    const int n = TAPS ? TAPS : (int)count;
    FOR_EACH(index, total) {
        const i64 row = divide(index, inner), outer = divide(row, written);
        const i64 start = step * (row - outer * written) + offset;
        const T* line = x + outer * length * inner + (index - row * inner);
        T first = 0, second = 0;
        if (start >= 0 && start + (n - 1) * dilation < length) {
#pragma unroll
            for (int k = 0; k < n; ++k) {
                const T value = line[(start + k * dilation) * inner];
                first += taps[k] * value;
                if (CHANNELS == 2) second += taps[n + k] * value;
            }
        } else {
#pragma unroll 1
            for (int k = 0; k < n; ++k) {
                const T value = line[fold(start + k * dilation, length, wrap) * inner];
                first += taps[k] * value;
                if (CHANNELS == 2) second += taps[n + k] * value;
            }
        }
        low[index] = first;
        if (CHANNELS == 2) high[index] = second;
    }
}

template <typename T, int TAPS, int CHANNELS>
__device__ void merge(const T* __restrict__ low, const T* __restrict__ high, const T* __restrict__ taps,
                      T* __restrict__ x, i64 total, i64 length, i64 inner, i64 written, i64 count, i64 step,
                      i64 dilation, i64 even_offset, i64 odd_offset, i64 wrap, i64 low_sign, i64 high_sign) {
    const int n = TAPS ? TAPS : (int)count;
    FOR_EACH(index, total) {
        const i64 row = divide(index, inner), outer = divide(row, written), position = row - outer * written;
        const i64 phase = position & (step - 1);
        const i64 start = (position >> (step - 1)) + (phase ? odd_offset : even_offset);
        const i64 line = outer * length * inner + (index - row * inner);
        const T* low_taps = taps + phase * n;
        const T* high_taps = low_taps + (CHANNELS - 1) * step * n;
        T sum = 0;
        if (start >= 0 && start + (n - 1) * dilation < length) {
#pragma unroll
            for (int k = 0; k < n; ++k) {
                const i64 at = line + (start + k * dilation) * inner;
                sum += low_taps[k] * low[at];
                if (CHANNELS == 2) sum += high_taps[k] * high[at];
            }
        } else {
#pragma unroll 1
            for (int k = 0; k < n; ++k) {
                const i64 at = line + fold(start + k * dilation, length, wrap) * inner;
                const bool flip = mirrored(start + k * dilation, length);
                sum += (flip && low_sign < 0 ? -low_taps[k] : low_taps[k]) * low[at];
                if (CHANNELS == 2) sum += (flip && high_sign < 0 ? -high_taps[k] : high_taps[k]) * high[at];
            }
        }
        x[index] = sum;
    }
}

template <typename T>
__device__ void resample(const T* __restrict__ x, const i64* __restrict__ below, const T* __restrict__ weights,
                         T* __restrict__ out, i64 total, i64 length, i64 inner, i64 written) {
    FOR_EACH(index, total) {
        const i64 row = divide(index, inner), outer = divide(row, written), i = row - outer * written;
        const T* at = x + (outer * length + below[i]) * inner + (index - row * inner);
        out[index] = at[0] + (at[below[i] + 1 < length ? inner : 0] - at[0]) * weights[i];
    }
}

// For small matrices, so that nothing needs cuBLAS.
template <typename T>
__device__ void apply_matrix(const T* __restrict__ x, const T* __restrict__ matrix, T* __restrict__ out, i64 total,
                             i64 length, i64 inner, i64 written) {
    FOR_EACH(index, total) {
        const i64 row = divide(index, inner), outer = divide(row, written);
        const T* line = x + outer * length * inner + (index - row * inner);
        const T* weights = matrix + (row - outer * written) * length;
        T sum = 0;
        for (i64 k = 0; k < length; ++k) sum += weights[k] * line[k * inner];
        out[index] = sum;
    }
}
