// A whole pass in one kernel, for real data and an architecture of short reach: two levels of 3 x 3 in the plane, and
// one hidden layer. Its hidden channels stay in shared memory, so only the data are read, and only the result written.
//
// A block takes a square of SIDE x SIDE positions, a warp for each PIXELS rows. Those within HALO of its edges lack
// neighbours; the next block has them too. Positions beyond the plane's borders are computed as any other, from
// folded data.
//
// Constants: those of network.cuh; BLOCK_THREADS; COARSE, the second level's dilation; DILATION, the hidden layer's.

constexpr int SIDE = 32;
constexpr int PIXELS = SIDE * SIDE / BLOCK_THREADS;
constexpr int RADIUS = 1 + COARSE;  // of the second level's filters, in the data
constexpr int HALO = RADIUS + DILATION;
constexpr int USEFUL = SIDE - 2 * HALO;
constexpr int BANDS = 9;  // of a level, the low-pass one included
constexpr int CENTRE = BANDS / 2;

// The weights of one item.
struct Weights {
    Row<WIDTH> input[2 * BANDS];  // the first is the bias
    HiddenWeights<3> hidden;
    Row<WIDTH + 1> output[2 * BANDS];
};

// A level's input in the square, and RADIUS beyond it.
constexpr int PITCH = SIDE + 2 * RADIUS;
struct Square {
    T values[PITCH * PITCH];

    INLINE T at(int row, int column) const { return values[(row + RADIUS) * PITCH + column + RADIUS]; }

    // The level's bands at a position.
    INLINE void split(T (&bands)[BANDS], int row, int column, int dilation) const {
        UNROLL for (int k = 0; k < BANDS; ++k)
            bands[k] = at(row + (k / 3 - 1) * dilation, column + (k % 3 - 1) * dilation);
        UNROLL for (int k = 0; k < 3; ++k) analyse<3, 3>(bands + k);
        UNROLL for (int k = 0; k < 3; ++k) analyse<3>(bands + 3 * k);
    }
};

// Whether a position lies at least `margin` within the square.
INLINE bool is_within(int row, int column, int margin) {
    return min(row, column) >= margin && max(row, column) < SIDE - margin;
}

// Writes what `low_pass` writes in its last merge. `weights` has `stride` entries for each item, and `noise` a row for
// each layer. `relative_precision` and `carry` may be null.
KERNEL whole_pass(const T* __restrict__ x, const T* __restrict__ relative_precision, const T* __restrict__ weights,
                  const T* __restrict__ noise, const T* __restrict__ data, const T* __restrict__ carry,
                  T* __restrict__ out, Volume volume, int stride) {
    __shared__ Square fine, coarse;
    __shared__ Quad exchanged[QUADS][SIDE][SIDE];  // first the hidden channels, and then each level's taps
    const u32 across = (volume.columns + USEFUL - 1) / USEFUL;
    const u32 down = (volume.rows + USEFUL - 1) / USEFUL;
    const u32 line = blockIdx.x / across;
    const u32 layer = line / down;
    const u32 item = layer / volume.planes;
    const int top = (line - layer * down) * USEFUL - HALO;
    const int left = (blockIdx.x - line * across) * USEFUL - HALO;
    const i64 start = layer * volume.area();
    const int first_row = threadIdx.x / SIDE * PIXELS;
    const int column = threadIdx.x % SIDE;
    const Weights& own = *shared_copy<Weights, 1>(weights + (i64)item * stride);
    const Noise* noises = shared_copy<Noise, 2 * BANDS>(noise + (i64)layer * 4 * BANDS);
    const auto folded = [&](int row, int column) {
        const int pixel = fold(top + row, volume.rows, volume.wrap) * volume.columns;
        return start + (pixel + fold(left + column, volume.columns, volume.wrap));
    };

    // The two levels' inputs.
    ROLLED for (u32 i = threadIdx.x; i < PITCH * PITCH; i += BLOCK_THREADS)
        fine.values[i] = x[folded((int)(i / PITCH) - RADIUS, (int)(i % PITCH) - RADIUS)];
    __syncthreads();
    ROLLED for (int i = threadIdx.x; i < PITCH * PITCH - 2 * (PITCH + 1); i += BLOCK_THREADS) {
        T sum = 0;
        UNROLL for (int k = 0; k < BANDS; ++k) sum += fine.values[i + k / 3 * PITCH + k % 3];
        coarse.values[i + PITCH + 1] = sum * (T(1) / 3);
    }
    __syncthreads();
    const auto split = [&](T (&bands)[BANDS], int level, int row) {
        level ? coarse.split(bands, row, column, COARSE) : fine.split(bands, row, column, 1);
    };

    // The input layer.
    Row<WIDTH> hidden[PIXELS];
    T scales[PIXELS];
    UNROLL for (int p = 0; p < PIXELS; ++p) {
        scales[p] = relative_precision ? relative_precision[folded(first_row + p, column)] : 1;
        hidden[p] = own.input[0];
    }
    ROLLED for (int level = 0; level < 2; ++level) {
        T bands[PIXELS][BANDS];
        UNROLL for (int p = 0; p < PIXELS; ++p) split(bands[p], level, first_row + p);
        UNROLL for (int k = 1; k < BANDS; ++k) if (in_turn(k)) {
            const Row<WIDTH> row = own.input[level * BANDS + k];
            const T precision = noises[level * BANDS + k].precision;
            UNROLL for (int p = 0; p < PIXELS; ++p)
                project(hidden[p], row, log_snr_of(bands[p][k] * bands[p][k], scales[p] * precision));
        }
    }
    UNROLL for (int p = 0; p < PIXELS; ++p)
        UNROLL for (int quad = 0; quad < QUADS; ++quad) exchanged[quad][first_row + p][column] = hidden[p].quads[quad];
    __syncthreads();

    // The hidden layer. At a mirrored position its kernel is mirrored too, and at the square's edges it has no reach.
    const auto step_at = [&](int position, int origin, int length) {
        const int step = TapPositions<1>(origin + position, 0, length, volume.wrap).mirrored[0] ? -DILATION : DILATION;
        return position >= DILATION && position < SIDE - DILATION ? step : 0;
    };
    const int step_along = step_at(column, left, volume.columns);
    UNROLL for (int p = 0; p < PIXELS; ++p) {
        const int step_down = step_at(first_row + p, top, volume.rows);
        apply_hidden_layer<1>(hidden + p, own.hidden, [&](int, int i, int j, int quad) {
            return exchanged[quad][first_row + p + (i - 1) * step_down][column + (j - 1) * step_along];
        });
    }

    // The output layer, and the merges from the coarse level up. Each position hands its neighbours their taps.
    static_assert(BANDS - 1 <= WIDTH);
    const auto handed = (T(*)[SIDE][SIDE])exchanged;
    T removed[PIXELS] = {};
    ROLLED for (int level = 1; level >= 0; --level) {
        T bands[PIXELS][BANDS];
        UNROLL for (int p = 0; p < PIXELS; ++p) split(bands[p], level, first_row + p);
        UNROLL for (int k = 1; k < BANDS; ++k) if (in_turn(k)) {
            const Row<WIDTH + 1> row = own.output[level * BANDS + k];
            const Noise of_band = noises[level * BANDS + k];
            UNROLL for (int p = 0; p < PIXELS; ++p) {
                const T log_snr = log_snr_of(bands[p][k] * bands[p][k], scales[p] * of_band.precision);
                bands[p][k] *= removed_fraction(hidden[p], row, of_band.skip, log_snr);
            }
        }
        __syncthreads();
        UNROLL for (int p = 0; p < PIXELS; ++p) {
            T* taps = bands[p];
            taps[0] = removed[p];
            UNROLL for (int k = 0; k < 3; ++k) synthesise<3>(taps + 3 * k);
            UNROLL for (int k = 0; k < 3; ++k) synthesise<3, 3>(taps + k);
            UNROLL for (int k = 0; k < BANDS; ++k) if (k != CENTRE)
                handed[k - (k > CENTRE)][first_row + p][column] = taps[k];
            removed[p] = taps[CENTRE];
        }
        __syncthreads();
        const int dilation = level ? COARSE : 1;
        UNROLL for (int p = 0; p < PIXELS; ++p) if (is_within(first_row + p, column, dilation)) {
            UNROLL for (int k = 0; k < BANDS; ++k) if (k != CENTRE) {
                const int row = first_row + p - (k / 3 - 1) * dilation;
                removed[p] += handed[k - (k > CENTRE)][row][column - (k % 3 - 1) * dilation];
            }
            removed[p] *= T(1) / BANDS;
        }
    }
    UNROLL for (int p = 0; p < PIXELS; ++p) {
        const int row = first_row + p;
        if (!is_within(row, column, HALO) || top + row >= volume.rows || left + column >= volume.columns) continue;
        const i64 i = start + ((top + row) * volume.columns + left + column);
        const T input = fine.at(row, column);
        out[i] = chained(removed[p], data[i], &input, carry, item);
    }
}
