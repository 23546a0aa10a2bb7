// Elementwise kernels on (items, length) coefficients.

// Writes the part of each that a rule takes away. Constants: RULE, which indexes `rules.RULES`; and PER_COEFFICIENT,
// which is 1 if every coefficient has its own thresholds, and 0 if every item has.
KERNEL removed_by_rule(const T* __restrict__ x, const T* __restrict__ lower, const T* __restrict__ upper,
                       T* __restrict__ out, i64 length) {
    const Piece piece(length);
    const i64 first_threshold = PER_COEFFICIENT ? piece.start : piece.row;
    x += piece.start;
    out += piece.start;
    lower += first_threshold;
    upper += first_threshold;
    const T low = PER_COEFFICIENT ? 0 : *lower;
    const T high = PER_COEFFICIENT ? 0 : *upper;
    piece.each([&](int i) {
        out[i] = removed_by(RULE, x[i], PER_COEFFICIENT ? lower[i] : low, PER_COEFFICIENT ? upper[i] : high);
    });
}

// Writes `dividend` (1 if it is null) over a piecewise linear curve of `x`. `curves` is (items, 2, KNOTS): where the
// knots lie, and the values there. Constant: KNOTS.
KERNEL divide_by_curve(const T* __restrict__ dividend, const T* __restrict__ x, const T* __restrict__ curves,
                       T* __restrict__ out, i64 length) {
    __shared__ T curve[2][KNOTS];
    const Piece piece(length);
    curves += (i64)piece.row * 2 * KNOTS;
    if (threadIdx.x < 2 * KNOTS) curve[threadIdx.x / KNOTS][threadIdx.x % KNOTS] = curves[threadIdx.x];
    __syncthreads();
    piece.each_in_turn([&](int i) {
        const T at = x[piece.start + i];
        int k = 0;
        UNROLL for (int knot = 1; knot < KNOTS - 1; ++knot) k += at > curve[0][knot];
        const T share = fmin(fmax((at - curve[0][k]) / (curve[0][k + 1] - curve[0][k]), T(0)), T(1));
        const T value = curve[1][k] * (1 - share) + curve[1][k + 1] * share;
        out[piece.start + i] = (dividend ? dividend[piece.start + i] : 1) / value;
    });
}
