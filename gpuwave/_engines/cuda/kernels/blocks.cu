// `NoisePrimitives.describe_blocks`. A block of threads takes one block of samples, a thread for each in a layer.
//
// Constants: LAYERS, ROWS and COLUMNS of a block, with ROWS either 1 or COLUMNS; CELL_ROWS and CELL_COLUMNS; BINS, and
// LARGEST, the most coefficients in one; RINGS, MOMENTS and KNOTS; POWER_FLOOR and RELATIVE_FLOOR.

constexpr int AREA = ROWS * COLUMNS;
constexpr int CELL = CELL_ROWS * CELL_COLUMNS;
constexpr int CELLS = LAYERS * AREA / CELL;
constexpr int SUMS = MOMENTS + 3 * KNOTS;
// Between a cell's samples in shared memory. A warp writes to 8 rows and 4 columns, which then lie in 32 banks.
constexpr int CELL_PITCH = (CELLS + 31) / 32 * 32 + 4;

// The tables that are the same for all blocks and small enough to pass by value.
struct Tables {
    T across_layers[LAYERS][LAYERS], down_cell[CELL_ROWS][CELL_ROWS], along_cell[CELL_COLUMNS][CELL_COLUMNS];
    T fine[CELL], coarse[CELL];  // means over a cell's coefficients
    T knots[KNOTS + 2];          // with one more beyond each end
};

// The samples of a block, by their position in their cell and then by cell.
typedef T Cells[CELL][CELL_PITCH];

// The mean of one cell.
INLINE T mean_of(const Cells& cells, int cell) {
    T sum = 0;
    UNROLL for (int k = 0; k < CELL; ++k) sum += cells[k][cell];
    return sum / CELL;
}

// Adds the mean power of one cell's fine and of its coarse DCT coefficients to `fine` and `coarse`.
INLINE void find_powers(const Cells& cells, int cell, const Tables& tables, T& fine, T& coarse) {
    UNROLL for (int i = 0; i < CELL_ROWS; ++i) {
        T line[CELL_COLUMNS] = {};
        UNROLL for (int k = 0; k < CELL; ++k)
            line[k % CELL_COLUMNS] += tables.down_cell[i][k / CELL_COLUMNS] * cells[k][cell];
        UNROLL for (int j = 0; j < CELL_COLUMNS; ++j) {
            T y = 0;
            UNROLL for (int k = 0; k < CELL_COLUMNS; ++k) y += tables.along_cell[j][k] * line[k];
            fine += tables.fine[i * CELL_COLUMNS + j] * y * y;
            coarse += tables.coarse[i * CELL_COLUMNS + j] * y * y;
        }
    }
}

// Writes each block's statistics to `out`, and its cells' brightness. `x`, `brightness` and `valid` are (items, blocks,
// LAYERS, ROWS, COLUMNS).
// `row_dct` is the DCT along a row, transposed. The rings follow it, as (RINGS, coefficients), and then the bins'
// members, as (LARGEST, BINS) and filled up with -1. `ranges` is (items, 2). `valid` may be null.
KERNEL describe_blocks(const T* __restrict__ x, const T* __restrict__ brightness, const bool* __restrict__ valid,
                       const T* __restrict__ ranges, const T* __restrict__ row_dct, Tables tables, T* __restrict__ out,
                       T* __restrict__ cell_brightness, u32 blocks) {
    const T* rings = row_dct + COLUMNS * COLUMNS;
    const T* members = rings + RINGS * LAYERS * AREA;
    __shared__ T spectrum[LAYERS][AREA], matrix[ROWS > 1 ? AREA : 1], terms[SUMS][CELLS + 1];
    __shared__ Cells cells;
    const int thread = threadIdx.x;
    const int row = thread / COLUMNS;
    const int column = thread % COLUMNS;
    const bool has_sample = thread < AREA;
    const bool has_cell = thread < CELLS;
    const i64 first = (i64)blockIdx.x * LAYERS * AREA + thread;
    const T low = ranges[2 * (blockIdx.x / blocks)];
    const T span = ranges[2 * (blockIdx.x / blocks) + 1];
    out += (i64)blockIdx.x * (BINS + RINGS + SUMS);

    // The cells.
    const auto share_by_cell = [&](auto value_in_layer) {
        const int cell = row / CELL_ROWS * (COLUMNS / CELL_COLUMNS) + column / CELL_COLUMNS;
        __syncthreads();
        UNROLL for (int l = 0; l < LAYERS; ++l) if (has_sample)
            cells[row % CELL_ROWS * CELL_COLUMNS + column % CELL_COLUMNS][l * AREA / CELL + cell] = value_in_layer(l);
        __syncthreads();
    };
    T values[LAYERS] = {};
    T fine = 0;
    T coarse = 0;
    T weight = 1;
    share_by_cell([&](int l) { return values[l] = x[first + l * AREA]; });
    if (has_cell) find_powers(cells, thread, tables, fine, coarse);
    if (brightness != x) share_by_cell([&](int l) { return brightness[first + l * AREA]; });
    const T b = has_cell ? fmin(fmax((mean_of(cells, thread) - low) / span, T(0)), T(1)) : 0;
    if (valid) {
        share_by_cell([&](int l) { return T(valid[first + l * AREA]); });
        if (has_cell) {
            weight = mean_of(cells, thread);
            weight *= weight;
            weight *= weight;
        }
    }
    fine /= span * span;
    coarse /= span * span;
    const T mean = block_sum(fine + coarse) / (2 * CELLS) + T(POWER_FLOOR);
    if (has_cell) {
        const T f = log(fine / mean + T(RELATIVE_FLOOR));
        const T c = log(coarse / mean + T(RELATIVE_FLOOR));
        const T level = log(mean);
        const T products[MOMENTS] = {1, b, f, c, b * b, f * f, c * c, f * f * f, f * c, b * f, b * c};
        UNROLL for (int m = 0; m < MOMENTS; ++m) terms[m][thread] = weight * products[m];
        UNROLL for (int k = 0; k < KNOTS; ++k) {
            const T before = tables.knots[k];
            const T knot = tables.knots[k + 1];
            const T after = tables.knots[k + 2];
            const T hat = b < knot ? (b - before) / (knot - before) : (after - b) / (after - knot);
            const T knot_weight = weight * fmax(hat, T(0));
            terms[MOMENTS + k][thread] = knot_weight;
            terms[MOMENTS + KNOTS + k][thread] = knot_weight * (f + level);
            terms[MOMENTS + 2 * KNOTS + k][thread] = knot_weight * (c + level);
        }
        cell_brightness[(i64)blockIdx.x * CELLS + thread] = b;
    }

    // The spectrum: across the layers, along the rows, and down the columns.
    const auto share_spectrum = [&](auto value_in_layer) {
        __syncthreads();
        UNROLL for (int l = 0; l < LAYERS; ++l) if (has_sample) spectrum[l][thread] = value_in_layer(l);
        __syncthreads();
        UNROLL for (int l = 0; l < LAYERS; ++l) values[l] = 0;
    };
    if (ROWS > 1) matrix[thread % (ROWS > 1 ? AREA : 1)] = row_dct[thread];
    share_spectrum([&](int l) {
        T sum = 0;
        UNROLL for (int k = 0; k < LAYERS; ++k) sum += tables.across_layers[l][k] * values[k];
        return sum;
    });
    const T* transform = ROWS > 1 ? matrix : row_dct;
    if (has_sample) _Pragma("unroll 8") for (int k = 0; k < COLUMNS; ++k)
        UNROLL for (int l = 0; l < LAYERS; ++l)
            values[l] += transform[k * COLUMNS + column] * spectrum[l][row * COLUMNS + k];
    if (ROWS > 1) {
        share_spectrum([&](int l) { return values[l]; });
        _Pragma("unroll 8") for (int k = 0; k < ROWS; ++k)
            UNROLL for (int l = 0; l < LAYERS; ++l)
                values[l] += transform[k * ROWS + row] * spectrum[l][k * COLUMNS + column];
    }
    UNROLL for (int ring = 0; ring < RINGS; ++ring) {
        T sum = 0;
        UNROLL for (int l = 0; l < LAYERS; ++l)
            if (has_sample) sum += rings[(ring * LAYERS + l) * AREA + thread] * fabs(values[l]);
        sum = block_sum(sum);
        if (thread == 0) out[BINS + ring] = sum / span;
    }
    share_spectrum([&](int l) { return values[l] * values[l]; });

    // The first threads sum a bin each, and the last ones a row of `terms`.
    T sum = 0;
    if (thread < BINS) {
        int count = 0;
        ROLLED for (int at; count < LARGEST && (at = members[count * BINS + thread]) >= 0; ++count)
            sum += spectrum[at / AREA][at % AREA];
        out[thread] = sum / count / (span * span);
    } else if (const int term = thread - (THREADS - SUMS); term >= 0) {
        _Pragma("unroll 8") for (int cell = 0; cell < CELLS; ++cell) sum += terms[term][cell];
        out[BINS + RINGS + term] = sum / CELLS;
    }
}
