// The gain network's arithmetic at one sample; gain_network.py gives the formulas.
//
// Constants: WIDTH, a multiple of 4; CERTAIN_LOG_SNR, MAX_SNR, MAX_LOGIT.
// In memory the hidden channels are (layers, QUADS, rows, columns) of `Quad`, so that one load brings four.

constexpr int QUADS = WIDTH / 4;

// A band's 1 over its noise variance, and the weight from its log SNR straight to its logit.
struct alignas(2 * sizeof(T)) Noise {
    T precision, skip;
};

// The binary logarithm and power, linear between whole powers of two, from the bits of IEEE 754 floats.
INLINE float rough_log2(float x) { return (bits_of(x) - (127 << 23)) * 0x1p-23f; }
INLINE double rough_log2(double x) { return (bits_of(x) - (1023ll << 52)) * 0x1p-52; }
INLINE float rough_exp2(float x) { return from_bits((int)(x * 0x1p23f) + (127 << 23)); }
INLINE double rough_exp2(double x) { return from_bits((i64)(x * 0x1p52) + (1023ll << 52)); }
INLINE float reciprocal(float x) { return __fdividef(1, x); }
INLINE double reciprocal(double x) { return 1 / x; }

// The network's input from a coefficient of that squared magnitude.
INLINE T log_snr_of(T energy, T precision) { return rough_log2(fmin(1 + energy * precision, T(MAX_SNR))); }

// Adds a band's share to the first hidden channels.
INLINE void project(Row<WIDTH>& hidden, const Row<WIDTH>& weights, T log_snr) {
    UNROLL for (int w = 0; w < WIDTH; ++w) hidden[w] += weights[w] * log_snr;
}

// 1 less a coefficient's gain, from the last hidden channels. The band's `weights` end in their bias.
INLINE T removed_fraction(const Row<WIDTH>& hidden, const Row<WIDTH + 1>& weights, T skip, T log_snr) {
    T logit = weights[WIDTH];
    UNROLL for (int w = 0; w < WIDTH; ++w) logit += weights[w] * hidden[w];
    logit = fmin(fmax(logit + skip * log_snr, 2 * log_snr - T(2 * CERTAIN_LOG_SNR)), T(MAX_LOGIT));
    return reciprocal(1 + rough_exp2(logit));
}

// The weights of a hidden layer whose depthwise kernels have so many ROWS, and 3 columns. Each ends in its bias.
template <int ROWS>
struct HiddenWeights {
    Row<WIDTH> depthwise[3 * ROWS + 1], pointwise[WIDTH + 1];
};

// A hidden layer at COUNT samples: out = hidden + pointwise(relu(depthwise(hidden))).
// neighbour(p, row, column, quad) gives four of the hidden channels under a tap of sample p.
template <int COUNT, int ROWS, typename Neighbour>
INLINE void apply_hidden_layer(Row<WIDTH>* out, const HiddenWeights<ROWS>& weights, Neighbour neighbour) {
    UNROLL for (int p = 0; p < COUNT; ++p) {
        out[p] = weights.pointwise[WIDTH];
        UNROLL for (int quad = 0; quad < QUADS; ++quad) {
            const Quad centre = neighbour(p, ROWS / 2, 1, quad);
            UNROLL for (int i = 0; i < 4; ++i) out[p].quads[quad].at[i] += centre.at[i];
        }
    }
    ROLLED for (int quad = 0; quad < QUADS; ++quad) {
        Quad convolved[COUNT];
        UNROLL for (int p = 0; p < COUNT; ++p) convolved[p] = weights.depthwise[3 * ROWS].quads[quad];
        ROLLED for (int column = 0; column < 3; ++column) UNROLL for (int row = 0; row < ROWS; ++row) {
            const Quad kernel = weights.depthwise[3 * row + column].quads[quad];
            UNROLL for (int p = 0; p < COUNT; ++p) {
                const Quad values = neighbour(p, row, column, quad);
                UNROLL for (int i = 0; i < 4; ++i) convolved[p].at[i] += kernel.at[i] * values.at[i];
            }
        }
        UNROLL for (int i = 0; i < 4; ++i) if (in_turn(i / 2)) {
            const Row<WIDTH> mix = weights.pointwise[4 * quad + i];
            UNROLL for (int p = 0; p < COUNT; ++p) project(out[p], mix, fmax(convolved[p].at[i], T(0)));
        }
    }
}
