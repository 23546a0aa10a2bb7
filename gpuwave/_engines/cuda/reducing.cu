// Reductions over the rows of a matrix.

// Partial sums of products in double precision: `pieces` per row, in a fixed order.
template <typename T>
__device__ void dot(const T* __restrict__ x, const T* __restrict__ y, double* __restrict__ out, i64 total, i64 length,
                    i64 pieces) {
    __shared__ double sums[THREADS];
    FOR_EACH_BLOCK(job, total) {
        const i64 row = divide(job, pieces);
        double sum = 0;
        for (i64 i = (job - row * pieces) * THREADS + threadIdx.x; i < length; i += pieces * THREADS)
            sum += (double)x[row * length + i] * (double)y[row * length + i];
        sums[threadIdx.x] = sum;
        for (unsigned half = THREADS / 2; half; half /= 2) {
            __syncthreads();
            if (threadIdx.x < half) sums[threadIdx.x] += sums[threadIdx.x + half];
        }
        if (threadIdx.x == 0) out[job] = sums[0];
        __syncthreads();
    }
}

// Magnitudes are ordered as their bits are.
__device__ inline u64 magnitude_bits(float x) { return __float_as_uint(x) & 0x7fffffffu; }
__device__ inline u64 magnitude_bits(double x) { return __double_as_longlong(x) & 0x7fffffffffffffffll; }
__device__ inline void from_bits(u64 bits, float* x) { *x = __uint_as_float((unsigned)bits); }
__device__ inline void from_bits(u64 bits, double* x) { *x = __longlong_as_double((i64)bits); }

// The two middle ones of each row's `counts` largest magnitudes, found a byte at a time, with no sort.
template <typename T>
__device__ void middles(const T* __restrict__ x, const i64* __restrict__ counts, T* __restrict__ out, i64 total,
                        i64 length) {
    __shared__ unsigned histogram[256];
    FOR_EACH_BLOCK(job, total) {
        const T* row = x + job / 2 * length;
        i64 larger = (counts[job / 2] - job % 2) / 2;
        u64 prefix = 0;
        for (int shift = 8 * (int)sizeof(T) - 8; shift >= 0; shift -= 8) {
            for (int bin = threadIdx.x; bin < 256; bin += THREADS) histogram[bin] = 0;
            __syncthreads();
            for (i64 i = threadIdx.x; i < length; i += THREADS) {
                const u64 bits = magnitude_bits(row[i]) >> shift;
                if (bits >> 8 == prefix) atomicAdd(&histogram[bits & 255], 1u);
            }
            __syncthreads();
            int bin = 255;
            for (; bin > 0 && histogram[bin] <= larger; --bin) larger -= histogram[bin];
            prefix = prefix << 8 | bin;
            __syncthreads();
        }
        if (threadIdx.x == 0) from_bits(prefix, out + job);
    }
}
