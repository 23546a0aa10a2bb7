// The input and the output layer of the gain network. Each splits all levels, so no band is ever written to memory.
//
// Constants: those of network.cuh; LEVELS; PARTS, which is 2 for complex data; PIXELS, for each thread.
// `x` is (PARTS, layers, ...), and `lows` the inputs of the further levels. `relative_precision` may be null.
// The tables have a row for each channel: `weights` for each item, and `noise` for each layer.

constexpr int SLOTS = PIXELS * THREADS;
constexpr int REACH = LEVELS::REACH;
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

// The squared magnitude of band c of a line. The parts of complex data add their squares.
template <int X>
INLINE T energy_of(const T (&bands)[PARTS][X], int c) {
    const T energy = bands[0][c] * bands[0][c];
    return PARTS > 1 ? energy + bands[PARTS - 1][c] * bands[PARTS - 1][c] : energy;
}

// Filters a level's input across the planes and down the rows, into `lines` in shared memory.
template <typename B>
INLINE void share_lines(Shared<LEVELS::LINES>& lines, const T* __restrict__ x, const T* __restrict__ lows, int level,
                        const Stretch<PIXELS>& stretch, const Volume& volume) {
    __syncthreads();
    UNROLL for (int part = 0; part < PARTS; ++part) UNROLL for (int p = 0; p < PIXELS; ++p) {
        if (B::Z > 1 && !in_turn(p)) continue;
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
                   const T* __restrict__ weights, const T* __restrict__ noise, Quad* __restrict__ hidden, Volume volume,
                   int stride) {
    __shared__ Shared<LEVELS::LINES> lines;
    const Stretch<PIXELS> stretch(volume, REACH);
    const Row<WIDTH>* rows = shared_copy<Row<WIDTH>, LEVELS::CHANNELS>(weights + (i64)stretch.item * stride);
    const Noise* noises = shared_copy<Noise, NOISES>(noise + (i64)stretch.layer * 2 * NOISES);
    __syncthreads();
    Row<WIDTH> sums[PIXELS];
    T scales[PIXELS];
    UNROLL for (int p = 0; p < PIXELS; ++p) {
        scales[p] = relative_precision ? relative_precision[stretch.layer * volume.area() + stretch.pixel(p, volume)] : 1;
        sums[p] = rows[0];
    }
    LEVELS::each([&](auto bank, int level, int first, int) {
        typedef decltype(bank) B;
        share_lines<B>(lines, x, lows, level, stretch, volume);
        ROLLED for (int line = 0; line < B::LINES; ++line) {
            T bands[PIXELS][PARTS][B::X];
            find_bands<B>(bands, lines, line);
            UNROLL for (int c = 0; c < B::X; ++c) if (c ? sizeof(T) == 4 || in_turn(c) : line) {
                const int channel = first + line * B::X + c;
                const Row<WIDTH> row = rows[channel];
                UNROLL for (int p = 0; p < PIXELS; ++p)
                    project(sums[p], row, log_snr_of(energy_of(bands[p], c), scales[p] * noises[channel].precision));
            }
        }
    });
    UNROLL for (int p = 0; p < PIXELS; ++p) if (stretch.writes[p]) {
        Quad* target = hidden + stretch.layer * volume.area() * QUADS + stretch.pixel(p, volume);
        UNROLL for (int quad = 0; quad < QUADS; ++quad) target[quad * volume.area()] = sums[p].quads[quad];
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
                    const T* __restrict__ weights, const T* __restrict__ noise, const Quad* __restrict__ hidden,
                    T* __restrict__ taps, Volume volume, int stride) {
    __shared__ Shared<LEVELS::LINES> lines;
    __shared__ Shared<LEVELS::X - 1> handed;
    const Stretch<PIXELS> stretch(volume, 2 * REACH);
    const Row<WIDTH + 1>* rows = shared_copy<Row<WIDTH + 1>, LEVELS::CHANNELS>(weights + (i64)stretch.item * stride);
    const Noise* noises = shared_copy<Noise, NOISES>(noise + (i64)stretch.layer * 2 * NOISES);
    Row<WIDTH> state[PIXELS];
    T scales[PIXELS];
    UNROLL for (int p = 0; p < PIXELS; ++p) {
        scales[p] = relative_precision ? relative_precision[stretch.layer * volume.area() + stretch.pixel(p, volume)] : 1;
        const Quad* source = hidden + stretch.layer * volume.area() * QUADS + stretch.pixel(p, volume);
        UNROLL for (int quad = 0; quad < QUADS; ++quad) state[p].quads[quad] = source[quad * volume.area()];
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
                    const T log_snr = log_snr_of(energy_of(bands[p], c), scales[p] * of_band.precision);
                    const T fraction = c || line ? removed_fraction(state[p], row, of_band.skip, log_snr) : 0;
                    UNROLL for (int part = 0; part < PARTS; ++part) bands[p][part][c] *= fraction;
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
