// Splits (analysis) and merges (synthesis); `Stencil` gives their formulas.
//
// Down a column, a thread makes RUN outputs that lie a dilation apart, so that they share their loads. Neighbouring
// threads take neighbouring columns. Along a row, values pass through shared memory. Dilations only move pointers,
// once for all of a thread's outputs, so one kernel serves every level.

// How one axis is filtered: the samples read and written along it, and the stencil's geometry.
struct Axis {
    int length, written, dilation, offset, wrap;
    int phases, groups;  // a group is one thread's outputs; `phases` of them interleave
};

// column[row * pitch]. In this form, the address takes one instruction.
INLINE T at_row(const T* __restrict__ column, u32 row, u32 pitch) {
    return *(const T*)((const char*)column + (u64)row * (pitch * (u32)sizeof(T)));
}

// Splits a column, whose rows lie `pitch` apart, into RUN `sums` for each channel, from output `first` on.
// `taps` is (CHANNELS, TAPS).
template <int TAPS, int STEP, int CHANNELS, int RUN>
INLINE void split_column(T (&sums)[CHANNELS][RUN], const T* __restrict__ column, int pitch, int first, const Axis& axis,
                         const T (&taps)[CHANNELS * TAPS]) {
    const auto add = [&](int position, int index, bool) {
        const T value = at_row(column, index, pitch);
        UNROLL for (int r = 0; r < RUN; ++r) UNROLL for (int c = 0; c < CHANNELS; ++c) {
            const int k = position - STEP * r;
            if (k == 0) sums[c][r] = taps[c * TAPS] * value;
            if (k > 0 && k < TAPS) sums[c][r] += taps[c * TAPS + k] * value;
        }
    };
    each_tap<STEP * (RUN - 1) + TAPS>(STEP * first + axis.offset, axis.dilation, axis.length, axis.wrap, add);
}

// Merges a column of each band into RUN `sums`, from output `first` on. load(channel, row) gives their samples.
// `taps` is (CHANNELS, STEP, TAPS). Those of the odd phase start SHIFT further on. ODD has a bit for each
// channel whose mirrored samples change their sign.
template <int TAPS, int STEP, int SHIFT, int ODD, int CHANNELS, int RUN, typename Load>
INLINE void merge_column(T (&sums)[RUN], int first, const Axis& axis, const T (&taps)[CHANNELS * STEP * TAPS],
                         Load load) {
    UNROLL for (int r = 0; r < RUN; ++r) sums[r] = 0;
    const auto add = [&](int position, int index, bool mirrored) {
        UNROLL for (int c = 0; c < CHANNELS; ++c) {
            T value = load(c, index);
            if (mirrored && ODD >> c & 1) value = -value;
            UNROLL for (int r = 0; r < RUN; ++r) {
                const int phase = r % STEP;
                const int k = position - r / STEP - phase * SHIFT;
                if (k >= 0 && k < TAPS) sums[r] += taps[(c * STEP + phase) * TAPS + k] * value;
            }
        }
    };
    each_tap<RUN / STEP + TAPS - 1 + SHIFT>(first / STEP + axis.offset, axis.dilation, axis.length, axis.wrap, add);
}

// A thread's column and its first output there, among (outer, groups, width) threads. Surplus threads do not exist.
struct Column {
    u32 outer, column;
    int first;
    bool exists;

    INLINE Column(u32 thread, u32 lines, u32 width, int run, const Axis& axis) {
        const u32 line = thread / width;
        outer = line / axis.groups;
        column = thread - line * width;
        exists = line < lines;
        first = first_of_group(line - outer * axis.groups, run, axis.dilation, axis.phases);
    }
};

// Splits `x`, seen as (outer, length, inner), along its middle axis. `lines` is outer * groups.
// Constants: TAPS, STEP, CHANNELS, RUN.
KERNEL split_columns(const T* __restrict__ x, Values<T*, CHANNELS> bands, Values<T, CHANNELS * TAPS> taps, Axis axis,
                     u32 lines, u32 inner) {
    const Column job(blockIdx.x * THREADS + threadIdx.x, lines, inner, RUN, axis);
    if (!job.exists) return;
    T sums[CHANNELS][RUN];
    split_column<TAPS, STEP>(sums, x + (i64)job.outer * axis.length * inner + job.column, inner, job.first, axis, taps.at);
    i64 at = ((i64)job.outer * axis.written + job.first) * inner + job.column;
    UNROLL for (int r = 0; r < RUN; ++r, at += (i64)axis.dilation * inner) {
        if (job.first + r * axis.dilation >= axis.written) return;
        UNROLL for (int c = 0; c < CHANNELS; ++c) bands.at[c][at] = sums[c][r];
    }
}

// Merges `bands` into `x`, in the same layout. Constants: TAPS, STEP, SHIFT, ODD, CHANNELS, RUN.
KERNEL merge_columns(Values<const T*, CHANNELS> bands, T* __restrict__ x, Values<T, CHANNELS * STEP * TAPS> taps,
                     Axis axis, u32 lines, u32 inner) {
    const Column job(blockIdx.x * THREADS + threadIdx.x, lines, inner, RUN, axis);
    if (!job.exists) return;
    const i64 start = (i64)job.outer * axis.length * inner + job.column;
    T sums[RUN];
    const auto load = [&](int c, int row) { return at_row(bands.at[c] + start, row, inner); };
    merge_column<TAPS, STEP, SHIFT, ODD, CHANNELS>(sums, job.first, axis, taps.at, load);
    x += ((i64)job.outer * axis.written + job.first) * inner + job.column;
    UNROLL for (int r = 0; r < RUN; ++r, x += (i64)axis.dilation * inner)
        if (job.first + r * axis.dilation < axis.written) *x = sums[r];
}

// The next two filter down the columns of planes, and then along their rows. The rows, each continued to `width`, are
// laid end to end. A block takes THREADS positions of them, of which the first `useful` have all that they need.

// Splits `x` into up to four bands. Constants: those of `split_columns` with _Y and with _X, and RUN.
KERNEL split_planes(const T* __restrict__ x, Values<T*, CHANNELS_Y * CHANNELS_X> bands,
                    Values<T, CHANNELS_Y * TAPS_Y> taps_y, Values<T, CHANNELS_X * TAPS_X> taps_x, Axis down,
                    Axis across, u32 lines, u32 width, u32 useful) {
    // When decimating, a pair of threads shares a column's rows. The second one's lie a bank further on.
    constexpr int SHARING = RUN > 1 ? STEP_X : 1;
    constexpr int ROWS = RUN / SHARING;
    __shared__ T halves[SHARING][CHANNELS_Y * ROWS * THREADS + 1];
    const Column job(blockIdx.x * useful + threadIdx.x, lines, width, RUN, down);
    if (job.exists) {
        const int column = fold(job.column + across.offset, across.length, across.wrap);
        T sums[CHANNELS_Y][RUN];
        split_column<TAPS_Y, STEP_Y>(sums, x + (i64)job.outer * down.length * across.length + column, across.length,
                                     job.first, down, taps_y.at);
        UNROLL for (int c = 0; c < CHANNELS_Y; ++c) UNROLL for (int r = 0; r < RUN; ++r)
            halves[r / ROWS][(c * ROWS + r % ROWS) * THREADS + threadIdx.x] = sums[c][r];
    }
    __syncthreads();
    const int member = threadIdx.x % STEP_X;
    const int column = job.column / STEP_X;
    if (!job.exists || threadIdx.x >= useful || column >= across.written || member >= SHARING) return;
    T sums[CHANNELS_Y * ROWS][CHANNELS_X];
    const T* source = halves[member] + threadIdx.x - member;
    UNROLL for (int k = 0; k < TAPS_X; ++k, source += across.dilation)
        UNROLL for (int i = 0; i < CHANNELS_Y * ROWS; ++i) UNROLL for (int c = 0; c < CHANNELS_X; ++c) {
            const T term = taps_x.at[c * TAPS_X + k] * source[i * THREADS];
            sums[i][c] = k ? sums[i][c] + term : term;
        }
    const int first = job.first + member * ROWS * down.dilation;
    i64 at = ((i64)job.outer * down.written + first) * across.written + column;
    UNROLL for (int r = 0; r < ROWS; ++r, at += (i64)down.dilation * across.written) {
        if (first + r * down.dilation >= down.written) return;
        UNROLL for (int b = 0; b < CHANNELS_Y * CHANNELS_X; ++b)
            bands.at[b][at] = sums[b / CHANNELS_X * ROWS + r][b % CHANNELS_X];
    }
}

// Merges up to four bands into `x`. If RULE is not -1, it merges what that rule removes from them, at the `lower` and
// `upper` threshold of each band in each item of so many `planes`. A band whose thresholds are null is removed whole.
// Constants: those of `merge_columns` with _Y and with _X; RUN; and RULE.
KERNEL merge_planes(Values<const T*, CHANNELS_Y * CHANNELS_X> bands, T* __restrict__ x,
                    Values<T, CHANNELS_Y * STEP_Y * TAPS_Y> taps_y, Values<T, CHANNELS_X * STEP_X * TAPS_X> taps_x,
                    Axis down, Axis across, u32 lines, u32 width, u32 useful,
                    Values<const T*, CHANNELS_Y * CHANNELS_X> lower, Values<const T*, CHANNELS_Y * CHANNELS_X> upper,
                    u32 planes) {
    __shared__ T halves[CHANNELS_X][RUN][THREADS];
    const Column job(blockIdx.x * useful + threadIdx.x, lines, width, RUN, down);
    if (job.exists) {
        const TapPositions<1> column(job.column + across.offset, 0, across.length, across.wrap);
        const i64 start = (i64)job.outer * down.length * across.length + column.at[0];
        UNROLL for (int c = 0; c < CHANNELS_X; ++c) {
            T lowers[CHANNELS_Y], uppers[CHANNELS_Y];
            if (RULE >= 0) UNROLL for (int k = 0; k < CHANNELS_Y; ++k) {
                const int band = k * CHANNELS_X + c;
                lowers[k] = lower.at[band] ? lower.at[band][job.outer / planes] : infinite<T>();
                uppers[k] = upper.at[band] ? upper.at[band][job.outer / planes] : infinite<T>();
            }
            const T sign = column.mirrored[0] && ODD_X >> c & 1 ? -1 : 1;
            const auto load = [&](int k, int row) {
                const T value = at_row(bands.at[k * CHANNELS_X + c] + start, row, across.length);
                return RULE < 0 ? value : removed_by(RULE, value, lowers[k], uppers[k]);
            };
            T sums[RUN];
            merge_column<TAPS_Y, STEP_Y, SHIFT_Y, ODD_Y, CHANNELS_Y>(sums, job.first, down, taps_y.at, load);
            UNROLL for (int r = 0; r < RUN; ++r) halves[c][r][threadIdx.x] = ODD_X ? sign * sums[r] : sums[r];
        }
    }
    __syncthreads();
    const int column = job.column * STEP_X;
    if (!job.exists || threadIdx.x >= useful || column >= across.written) return;
    struct alignas(STEP_X * sizeof(T)) Phases {
        T at[STEP_X];
    } sums[RUN] = {};
    UNROLL for (int position = 0; position < TAPS_X + SHIFT_X; ++position)
        UNROLL for (int c = 0; c < CHANNELS_X; ++c) UNROLL for (int r = 0; r < RUN; ++r)
            UNROLL for (int phase = 0; phase < STEP_X; ++phase) {
                const int k = position - phase * SHIFT_X;
                const T value = halves[c][r][threadIdx.x + position * across.dilation];
                if (k >= 0 && k < TAPS_X) sums[r].at[phase] += taps_x.at[(c * STEP_X + phase) * TAPS_X + k] * value;
            }
    x += ((i64)job.outer * down.written + job.first) * across.written + column;
    UNROLL for (int r = 0; r < RUN; ++r, x += (i64)down.dilation * across.written) {
        if (job.first + r * down.dilation >= down.written) return;
        if (across.written % STEP_X == 0) {
            *(Phases*)x = sums[r];
        } else {
            x[0] = sums[r].at[0];
            if (column + 1 < across.written) x[1] = sums[r].at[STEP_X - 1];
        }
    }
}
