// The ends of the default denoiser's network; `gains.py` gives the formulas. Each splits all levels, and no band is
// ever written to memory.
//
// Constants: LEVELS; WIDTH; PARTS, which is 2 for complex data; PIXELS, for each thread; SURE, MOST_ENERGY, MOST_ODDS.
// `x` is (PARTS, layers, ...), `lows` the inputs of the further levels, and `hidden` (layers, WIDTH, ...). `local` may be
// null. The tables have a row for each channel: `weights` for each item, and `noise` for each layer.

constexpr int SLOTS = PIXELS * THREADS, REACH = LEVELS::REACH;

struct alignas(2 * sizeof(T)) Noise {
    T precision, slope;
};
constexpr int NOISES = (LEVELS::CHANNELS + 1) / 2 * 2;

// Rows of slots in shared memory. The gaps between them give rubbish, to places whose results are not used.
template <int COUNT>
struct Shared {
    static constexpr int PITCH = SLOTS + REACH;
    T values[COUNT * PARTS * PITCH + REACH + 1];

    INLINE T& at(int line, int part, int p, int offset = 0) {
        return values[REACH + (line * PARTS + part) * PITCH + p * THREADS + (int)threadIdx.x + offset];
    }
};

INLINE float rough_log2(float x) { return (bits_of(x) - (127 << 23)) * 0x1p-23f; }
INLINE double rough_log2(double x) { return (bits_of(x) - (1023ll << 52)) * 0x1p-52; }
INLINE float rough_exp2(float x) { return from_bits((int)(x * 0x1p23f) + (127 << 23)); }
INLINE double rough_exp2(double x) { return from_bits((i64)(x * 0x1p52) + (1023ll << 52)); }
INLINE float reciprocal(float x) { return __fdividef(1, x); }
INLINE double reciprocal(double x) { return 1 / x; }

template <int X>
INLINE T evidence(const T (&bands)[PARTS][X], int c, T precision) {
    T energy = bands[0][c] * bands[0][c];
    if (PARTS > 1) energy += bands[PARTS - 1][c] * bands[PARTS - 1][c];
    return rough_log2(fmin(1 + energy * precision, T(MOST_ENERGY)));
}

// Filter a level's input across the planes and down the rows.
template <typename B>
INLINE void share_lines(Shared<LEVELS::LINES>& lines, const T* __restrict__ x, const T* __restrict__ lows, int level,
                        const Stretch<PIXELS>& own, const Volume& volume) {
    __syncthreads();
    UNROLL for (int part = 0; part < PARTS; ++part) UNROLL for (int p = 0; p < PIXELS; ++p) {
        const i64 layer = (i64)(max(level - 1, 0) * PARTS + part) * volume.layers + own.layer;
        const T* plane = (level ? lows : x) + layer * volume.area();
        T values[B::LINES];
        each_line<B::Z, B::Y>(own, p, B::D, volume, [&](int line, i64 offset, int) { values[line] = plane[offset]; });
        transform_lines<B, false>(values);
        UNROLL for (int line = 0; line < B::LINES; ++line) lines.at(line, part, p) = values[line];
    }
    __syncthreads();
}

template <typename B>
INLINE void find_bands(T (&bands)[PIXELS][PARTS][B::X], Shared<LEVELS::LINES>& lines, int line) {
    UNROLL for (int p = 0; p < PIXELS; ++p) UNROLL for (int part = 0; part < PARTS; ++part) {
        UNROLL for (int k = 0; k < B::X; ++k) bands[p][part][k] = lines.at(line, part, p, k * B::D - B::REACH);
        analyse<B::X>(bands[p][part]);
    }
}

// The first hidden layer. A row of `weights` is what a channel's evidence adds to it, but the first is the bias.
KERNEL enter(const T* __restrict__ x, const T* __restrict__ lows, const T* __restrict__ local,
             const T* __restrict__ weights, const T* __restrict__ noise, T* __restrict__ hidden, Volume volume, int stride) {
    __shared__ Shared<LEVELS::LINES> lines;
    const Stretch<PIXELS> own(volume, REACH);
    const Row<WIDTH>* rows = staged<Row<WIDTH>, LEVELS::CHANNELS>(weights + (i64)own.item * stride);
    const Noise* noises = staged<Noise, NOISES>(noise + (i64)own.layer * 2 * NOISES);
    __syncthreads();
    T sums[PIXELS][WIDTH], scales[PIXELS];
    UNROLL for (int p = 0; p < PIXELS; ++p) {
        scales[p] = local ? local[own.layer * volume.area() + own.pixel(p, volume)] : 1;
        UNROLL for (int w = 0; w < WIDTH; ++w) sums[p][w] = rows[0][w];
    }
    LEVELS::each([&](auto bank, int level, int first, int) {
        typedef decltype(bank) B;
        share_lines<B>(lines, x, lows, level, own, volume);
        ROLLED for (int line = 0; line < B::LINES; ++line) {
            T bands[PIXELS][PARTS][B::X];
            find_bands<B>(bands, lines, line);
            // The test of `stride` always holds. It keeps ptxas from loading so many doubles ahead that they spill.
            UNROLL for (int c = 0; c < B::X; ++c) if (c ? sizeof(T) == 4 || stride > c : line) {
                const int channel = first + line * B::X + c;
                const Row<WIDTH> row = rows[channel];
                UNROLL for (int p = 0; p < PIXELS; ++p) {
                    const T found = evidence(bands[p], c, scales[p] * noises[channel].precision);
                    UNROLL for (int w = 0; w < WIDTH; ++w) sums[p][w] += row[w] * found;
                }
            }
        }
    });
    UNROLL for (int p = 0; p < PIXELS; ++p) if (own.is_own[p]) {
        T* target = hidden + own.layer * volume.area() * WIDTH + own.pixel(p, volume);
        UNROLL for (int w = 0; w < WIDTH; ++w, target += volume.area()) *target = sums[p][w];
    }
}

// Merge along the row: each place hands its neighbours their taps. The sum takes the place of the line.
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
        UNROLL for (int k = 0; k < B::X; ++k) if (k != HALF) sum += handed.at(k - (k > HALF), part, p, B::REACH - k * B::D);
        lines.at(line, part, p) = sum;
    }
}

// What the gains remove, merged along the rows. `taps` is (all levels' lines, PARTS, layers, ...): what each sample hands
// to those above and below it, and in the planes nearby. A row of `weights` gives a channel's odds, and ends in its bias.
KERNEL leave(const T* __restrict__ x, const T* __restrict__ lows, const T* __restrict__ local,
             const T* __restrict__ weights, const T* __restrict__ noise, const T* __restrict__ hidden, T* __restrict__ taps,
             Volume volume, int stride) {
    __shared__ Shared<LEVELS::LINES> lines;
    __shared__ Shared<LEVELS::X - 1> handed;
    const Stretch<PIXELS> own(volume, 2 * REACH);
    const Row<WIDTH + 1>* rows = staged<Row<WIDTH + 1>, LEVELS::CHANNELS>(weights + (i64)own.item * stride);
    const Noise* noises = staged<Noise, NOISES>(noise + (i64)own.layer * 2 * NOISES);
    T state[PIXELS][WIDTH], scales[PIXELS];
    UNROLL for (int p = 0; p < PIXELS; ++p) {
        scales[p] = local ? local[own.layer * volume.area() + own.pixel(p, volume)] : 1;
        const T* source = hidden + own.layer * volume.area() * WIDTH + own.pixel(p, volume);
        UNROLL for (int w = 0; w < WIDTH; ++w, source += volume.area()) state[p][w] = *source;
    }
    LEVELS::each([&](auto bank, int level, int first, int first_line) {
        typedef decltype(bank) B;
        share_lines<B>(lines, x, lows, level, own, volume);
        ROLLED for (int line = 0; line < B::LINES; ++line) {
            T bands[PIXELS][PARTS][B::X];
            find_bands<B>(bands, lines, line);
            UNROLL for (int c = 0; c < B::X; ++c) {
                const Row<WIDTH + 1> row = rows[first + line * B::X + c];
                const Noise of_band = noises[first + line * B::X + c];
                UNROLL for (int p = 0; p < PIXELS; ++p) {
                    T odds = row[WIDTH];
                    UNROLL for (int w = 0; w < WIDTH; ++w) odds += row[w] * state[p][w];
                    const T found = evidence(bands[p], c, scales[p] * of_band.precision);
                    odds = fmin(fmax(odds + of_band.slope * found, 2 * found - T(2 * SURE)), T(MOST_ODDS));
                    const T share = c || line ? reciprocal(1 + rough_exp2(odds)) : 0;
                    UNROLL for (int part = 0; part < PARTS; ++part) bands[p][part][c] *= share;
                }
            }
            merge_bands<B>(bands, lines, line, handed);
        }
        const i64 pitch = PARTS * volume.area() * volume.layers;
        UNROLL for (int p = 0; p < PIXELS; ++p) UNROLL for (int part = 0; part < PARTS; ++part) if (own.is_own[p]) {
            T values[B::LINES];
            UNROLL for (int line = 0; line < B::LINES; ++line) values[line] = lines.at(line, part, p);
            transform_lines<B, true>(values);
            T* target = taps + first_line * pitch + ((i64)part * volume.layers + own.layer) * volume.area();
            target += own.pixel(p, volume);
            UNROLL for (int line = 0; line < B::LINES; ++line, target += pitch) *target = values[line];
        }
    });
}
