// The input and the output layer of the gain network; gain_network.py gives the formulas. Each splits all levels, so no
// band is ever written to memory.
//
// Constants: LEVELS; WIDTH; PARTS, which is 2 for complex data; PIXELS, for each thread;
// CERTAIN_LOG_SNR, MAX_SNR, MAX_LOGIT.
// `x` is (PARTS, layers, ...), `lows` the inputs of the further levels, and `hidden` (layers, WIDTH, ...).
// `relative_precision` may be null. The tables have a row for each channel:
// `weights` for each item, and `noise` for each layer.

constexpr int SLOTS = PIXELS * THREADS;
constexpr int REACH = LEVELS::REACH;

// A band's 1 over its noise variance, and the weight from its log SNR straight to its logit.
struct alignas(2 * sizeof(T)) Noise {
    T precision, skip;
};
constexpr int NOISES = (LEVELS::CHANNELS + 1) / 2 * 2;

// Rows of slots in shared memory. The gaps between them give rubbish, to positions whose results are not used.
template <int COUNT>
struct Shared {
    static constexpr int PITCH = SLOTS + REACH;
    T values[COUNT * PARTS * PITCH + REACH + 1];

    INLINE T& at(int line, int part, int p, int offset = 0) {
        return values[REACH + (line * PARTS + part) * PITCH + p * THREADS + (int)threadIdx.x + offset];
    }
};

// The binary logarithm and power, linear between whole powers of two, from the bits of IEEE 754 floats.
INLINE float rough_log2(float x) { return (bits_of(x) - (127 << 23)) * 0x1p-23f; }
INLINE double rough_log2(double x) { return (bits_of(x) - (1023ll << 52)) * 0x1p-52; }
INLINE float rough_exp2(float x) { return from_bits((int)(x * 0x1p23f) + (127 << 23)); }
INLINE double rough_exp2(double x) { return from_bits((i64)(x * 0x1p52) + (1023ll << 52)); }
INLINE float reciprocal(float x) { return __fdividef(1, x); }
INLINE double reciprocal(double x) { return 1 / x; }

// The network's input from band c of a line. The parts of complex data add their squares.
template <int X>
INLINE T log_snr_of(const T (&bands)[PARTS][X], int c, T precision) {
    T energy = bands[0][c] * bands[0][c];
    if (PARTS > 1) energy += bands[PARTS - 1][c] * bands[PARTS - 1][c];
    return rough_log2(fmin(1 + energy * precision, T(MAX_SNR)));
}

// Filters a level's input across the planes and down the rows, into `lines` in shared memory.
template <typename B>
INLINE void share_lines(Shared<LEVELS::LINES>& lines, const T* __restrict__ x, const T* __restrict__ lows, int level,
                        const Stretch<PIXELS>& stretch, const Volume& volume) {
    __syncthreads();
    UNROLL for (int part = 0; part < PARTS; ++part) UNROLL for (int p = 0; p < PIXELS; ++p) {
        const i64 layer = (i64)(max(level - 1, 0) * PARTS + part) * volume.layers + stretch.layer;
        const T* plane = (level ? lows : x) + layer * volume.area();
        T values[B::LINES];
        each_line<B::Z, B::Y>(stretch, p, B::D, volume, [&](int line, i64 offset, int) { values[line] = plane[offset]; });
        transform_lines<B, false>(values);
        UNROLL for (int line = 0; line < B::LINES; ++line) lines.at(line, part, p) = values[line];
    }
    __syncthreads();
}

// Filters one of the `lines` along the row, which gives its X bands at each of the thread's positions.
template <typename B>
INLINE void find_bands(T (&bands)[PIXELS][PARTS][B::X], Shared<LEVELS::LINES>& lines, int line) {
    UNROLL for (int p = 0; p < PIXELS; ++p) UNROLL for (int part = 0; part < PARTS; ++part) {
        UNROLL for (int k = 0; k < B::X; ++k) bands[p][part][k] = lines.at(line, part, p, k * B::D - B::REACH);
        analyse<B::X>(bands[p][part]);
    }
}

// Writes the first `hidden` channels. A row of `weights` projects a band's log SNR, but the first row is the bias.
// `stride` is the number of weights for each item.
KERNEL input_layer(const T* __restrict__ x, const T* __restrict__ lows, const T* __restrict__ relative_precision,
                   const T* __restrict__ weights, const T* __restrict__ noise, T* __restrict__ hidden, Volume volume,
                   int stride) {
    __shared__ Shared<LEVELS::LINES> lines;
    const Stretch<PIXELS> stretch(volume, REACH);
    const Row<WIDTH>* rows = shared_copy<Row<WIDTH>, LEVELS::CHANNELS>(weights + (i64)stretch.item * stride);
    const Noise* noises = shared_copy<Noise, NOISES>(noise + (i64)stretch.layer * 2 * NOISES);
    __syncthreads();
    T sums[PIXELS][WIDTH], scales[PIXELS];
    UNROLL for (int p = 0; p < PIXELS; ++p) {
        scales[p] = relative_precision ? relative_precision[stretch.layer * volume.area() + stretch.pixel(p, volume)] : 1;
        UNROLL for (int w = 0; w < WIDTH; ++w) sums[p][w] = rows[0][w];
    }
    LEVELS::each([&](auto bank, int level, int first, int) {
        typedef decltype(bank) B;
        share_lines<B>(lines, x, lows, level, stretch, volume);
        ROLLED for (int line = 0; line < B::LINES; ++line) {
            T bands[PIXELS][PARTS][B::X];
            find_bands<B>(bands, lines, line);
            // The test of `stride` always holds. It keeps ptxas from loading so many doubles ahead that they spill.
            UNROLL for (int c = 0; c < B::X; ++c) if (c ? sizeof(T) == 4 || stride > c : line) {
                const int channel = first + line * B::X + c;
                const Row<WIDTH> row = rows[channel];
                UNROLL for (int p = 0; p < PIXELS; ++p) {
                    const T log_snr = log_snr_of(bands[p], c, scales[p] * noises[channel].precision);
                    UNROLL for (int w = 0; w < WIDTH; ++w) sums[p][w] += row[w] * log_snr;
                }
            }
        }
    });
    UNROLL for (int p = 0; p < PIXELS; ++p) if (stretch.writes[p]) {
        T* target = hidden + stretch.layer * volume.area() * WIDTH + stretch.pixel(p, volume);
        UNROLL for (int w = 0; w < WIDTH; ++w, target += volume.area()) *target = sums[p][w];
    }
}

// Merges along the row: each position hands its neighbours their taps. The sum takes the place of the line.
template <typename B>
INLINE void merge_bands(T (&bands)[PIXELS][PARTS][B::X], Shared<LEVELS::LINES>& lines, int line,
                        Shared<LEVELS::X - 1>& handed) {
    constexpr int HALF = B::X / 2;
    if (HALF) __syncthreads();
    UNROLL for (int p = 0; p < PIXELS; ++p) UNROLL for (int part = 0; part < PARTS; ++part) {
        synthesise<B::X>(bands[p][part]);
        UNROLL for (int k = 0; k < B::X; ++k) if (k != HALF) handed.at(k - (k > HALF), part, p) = bands[p][part][k];
    }
    if (HALF) __syncthreads();
    UNROLL for (int p = 0; p < PIXELS; ++p) UNROLL for (int part = 0; part < PARTS; ++part) {
        T sum = bands[p][part][HALF];
        UNROLL for (int k = 0; k < B::X; ++k)
            if (k != HALF) sum += handed.at(k - (k > HALF), part, p, B::REACH - k * B::D);
        lines.at(line, part, p) = sum;
    }
}

// Writes what the gains remove, merged along the rows. `taps` is (all levels' lines, PARTS, layers, ...): what each
// sample hands to those above and below it, and in the planes nearby. A row of `weights` gives a band's logit, and ends
// in its bias.
KERNEL output_layer(const T* __restrict__ x, const T* __restrict__ lows, const T* __restrict__ relative_precision,
                    const T* __restrict__ weights, const T* __restrict__ noise, const T* __restrict__ hidden,
                    T* __restrict__ taps, Volume volume, int stride) {
    __shared__ Shared<LEVELS::LINES> lines;
    __shared__ Shared<LEVELS::X - 1> handed;
    const Stretch<PIXELS> stretch(volume, 2 * REACH);
    const Row<WIDTH + 1>* rows = shared_copy<Row<WIDTH + 1>, LEVELS::CHANNELS>(weights + (i64)stretch.item * stride);
    const Noise* noises = shared_copy<Noise, NOISES>(noise + (i64)stretch.layer * 2 * NOISES);
    T state[PIXELS][WIDTH], scales[PIXELS];
    UNROLL for (int p = 0; p < PIXELS; ++p) {
        scales[p] = relative_precision ? relative_precision[stretch.layer * volume.area() + stretch.pixel(p, volume)] : 1;
        const T* source = hidden + stretch.layer * volume.area() * WIDTH + stretch.pixel(p, volume);
        UNROLL for (int w = 0; w < WIDTH; ++w, source += volume.area()) state[p][w] = *source;
    }
    LEVELS::each([&](auto bank, int level, int first, int first_line) {
        typedef decltype(bank) B;
        share_lines<B>(lines, x, lows, level, stretch, volume);
        ROLLED for (int line = 0; line < B::LINES; ++line) {
            T bands[PIXELS][PARTS][B::X];
            find_bands<B>(bands, lines, line);
            UNROLL for (int c = 0; c < B::X; ++c) {
                const Row<WIDTH + 1> row = rows[first + line * B::X + c];
                const Noise of_band = noises[first + line * B::X + c];
                UNROLL for (int p = 0; p < PIXELS; ++p) {
                    T logit = row[WIDTH];
                    UNROLL for (int w = 0; w < WIDTH; ++w) logit += row[w] * state[p][w];
                    const T log_snr = log_snr_of(bands[p], c, scales[p] * of_band.precision);
                    logit = fmin(fmax(logit + of_band.skip * log_snr, 2 * log_snr - T(2 * CERTAIN_LOG_SNR)), T(MAX_LOGIT));
                    const T removed_fraction = c || line ? reciprocal(1 + rough_exp2(logit)) : 0;
                    UNROLL for (int part = 0; part < PARTS; ++part) bands[p][part][c] *= removed_fraction;
                }
            }
            merge_bands<B>(bands, lines, line, handed);
        }
        const i64 pitch = PARTS * volume.area() * volume.layers;
        UNROLL for (int p = 0; p < PIXELS; ++p) UNROLL for (int part = 0; part < PARTS; ++part) if (stretch.writes[p]) {
            T values[B::LINES];
            UNROLL for (int line = 0; line < B::LINES; ++line) values[line] = lines.at(line, part, p);
            transform_lines<B, true>(values);
            T* target = taps + first_line * pitch + ((i64)part * volume.layers + stretch.layer) * volume.area();
            target += stretch.pixel(p, volume);
            UNROLL for (int line = 0; line < B::LINES; ++line, target += pitch) *target = values[line];
        }
    });
}
