// Kernels that pick samples, or combine a few along one axis.

// Where the entries along one axis lie, in bytes: in a table, or if there is none, a stride apart.
struct AxisLayout {
    const i64* table;
    i64 stride;

    INLINE i64 operator[](u32 i) const { return table ? table[i] : i * stride; }
};

// Copies this block's piece of the `total` selected entries.
template <typename V>
INLINE void copy_piece(const char* x, V* out, const AxisLayout (&axes)[3], u32 total, u32 rows, u32 columns) {
    const u32 first = blockIdx.x * PIECE + threadIdx.x;
    ROLLED for (u32 i = first; i < min(total, first + PIECE); i += THREADS) {
        const u32 line = i / columns;
        const u32 slab = line / rows;
        out[i] = *(const V*)(x + axes[0][slab] + axes[1][line - slab * rows] + axes[2][i - line * columns]);
    }
}

// Copies what `axes` select into a new array of (slabs, rows, columns), of any type whose `size` is 1, 2, 4 or 8.
KERNEL gather(const char* x, char* out, Values<AxisLayout, 3> axes, u32 total, u32 rows, u32 columns, int size) {
    if (size == 4) copy_piece(x, (u32*)out, axes.at, total, rows, columns);
    else if (size == 8) copy_piece(x, (u64*)out, axes.at, total, rows, columns);
    else if (size == 2) copy_piece(x, (unsigned short*)out, axes.at, total, rows, columns);
    else copy_piece(x, out, axes.at, total, rows, columns);
}

// The next two see `x` as (outer, length, inner), and write `total` samples, as (outer, written, inner).

// Interpolates linearly at `written` positions.
KERNEL resample(const T* __restrict__ x, const double* __restrict__ positions, T* __restrict__ out, u32 total,
                u32 length, u32 inner, u32 written) {
    const u32 first = blockIdx.x * PIECE + threadIdx.x;
    ROLLED for (u32 i = first; i < min(total, first + PIECE); i += THREADS) {
        const u32 row = i / inner;
        const u32 outer = row / written;
        const double position = positions[row - outer * written];
        const u32 below = position;
        const T* at = x + ((i64)outer * length + below) * inner + (i - row * inner);
        out[i] = at[0] + (at[below + 1 < length ? inner : 0] - at[0]) * T(position - below);
    }
}

// Multiplies by a small (written, length) matrix, so that nothing needs cuBLAS.
KERNEL apply_matrix(const T* __restrict__ x, const T* __restrict__ matrix, T* __restrict__ out, u32 total, u32 length,
                    u32 inner, u32 written) {
    const u32 first = blockIdx.x * PIECE + threadIdx.x;
    ROLLED for (u32 i = first; i < min(total, first + PIECE); i += THREADS) {
        const u32 row = i / inner;
        const u32 outer = row / written;
        const T* at = x + (i64)outer * length * inner + (i - row * inner);
        const T* weights = matrix + (i64)(row - outer * written) * length;
        T sum = 0;
        for (u32 k = 0; k < length; ++k, at += inner) sum += weights[k] * *at;
        out[i] = sum;
    }
}
