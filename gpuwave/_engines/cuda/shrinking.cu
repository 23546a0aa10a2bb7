// The part of each coefficient that a rule takes away. RULE indexes `rules.RULES`. One threshold serves `shared`
// consecutive coefficients.

template <typename T, int RULE>
__device__ void removed(const T* __restrict__ x, const T* __restrict__ lower, const T* __restrict__ upper,
                        T* __restrict__ out, i64 total, i64 shared) {
    FOR_EACH(index, total) {
        const i64 at = divide(index, shared);
        const T y = x[index], size = magnitude(y), threshold = lower[at], sign = y < 0 ? -1 : 1;
        if (RULE == 0) out[index] = size > threshold ? sign * threshold : y;
        if (RULE == 1) out[index] = size < threshold ? y : 0;
        if (RULE == 2) out[index] = size > threshold ? threshold * (threshold / y) : y;
        if (RULE == 3) {
            const T top = upper[at];
            out[index] = !(size < top) ? 0 : size > threshold ? sign * threshold * ((top - size) / (top - threshold)) : y;
        }
    }
}
