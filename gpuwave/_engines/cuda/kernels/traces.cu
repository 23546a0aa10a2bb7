// Runs a trace: tracing/steps.py describes its steps, and chains.py puts them in chains. A block takes one item.
//
// Constants: BLOCK_THREADS; MEMORIES; LONGEST_CHAIN, in steps; TILE_BYTES, for each factor of a product.

enum Operation { COPY, ADD, SUBTRACT, MULTIPLY, MAXIMUM, DIVIDE, GREATER, SELECT, LOG, EXP, SQRT, MATMUL };
enum { PREVIOUS = -1, NUMBER = -2, NOWHERE = -3 };  // in place of a memory

constexpr int TILE = TILE_BYTES / sizeof(T);
constexpr int ROWS_EACH = 16 / sizeof(T); // of a thread's share of a product, which is four columns wide
// The entries that a thread takes through a chain together, so that their loads overlap.
constexpr int AT_ONCE = 4;

struct Operand {
    int memory, start, slab_stride, row_stride, column_stride;
};

// A tile of a product is `quads` times four columns wide, and `groups` times ROWS_EACH rows high. Its factors are taken
// `depth` terms at a time, which `splits` threads share, so many `terms` each.
struct Tiling {
    u32 quads, groups, depth, splits, terms;
};

struct Step {
    T number;
    u32 operation, slabs, rows, columns, depth;
    u32 chain_length, next_length;  // the steps in its own chain, and in the next one
    Tiling tiling;
    Operand out, left, right;
};

// What a block shares: where the item's memories start, and the chain in hand.
struct Context {
    T* memories[MEMORIES];
    Step chain[LONGEST_CHAIN];

    INLINE T* slab_of(const Operand& x, u32 slab) const {
        return memories[x.memory] + (x.start + slab * x.slab_stride);
    }
    INLINE T* entry_of(const Operand& x, u32 slab, u32 row, u32 column) const {
        return slab_of(x, slab) + (row * x.row_stride + column * x.column_stride);
    }
};

// A thread's entries in one slab. Only the first `count` exist.
struct Entries {
    u32 slab, row[AT_ONCE], column[AT_ONCE], count;
    T value[AT_ONCE];  // the last step's result
};

// Reads an operand of a step at the `entries`.
INLINE void load(T (&values)[AT_ONCE], const Operand& x, const Step& step, const Entries& entries,
                 const Context& context) {
    if (x.memory < 0) {
        UNROLL for (int i = 0; i < AT_ONCE; ++i) values[i] = x.memory == NUMBER ? step.number : entries.value[i];
        return;
    }
    const T* slab = context.slab_of(x, entries.slab);
    UNROLL for (int i = 0; i < AT_ONCE; ++i)
        values[i] = i < entries.count ? slab[entries.row[i] * x.row_stride + entries.column[i] * x.column_stride] : 1;
}

// Takes the `entries` through the chain. If that starts with a product, they hold its result already.
INLINE void run_chain(Entries& entries, const Context& context) {
    ROLLED for (u32 number = 0; number < context.chain[0].chain_length; ++number) {
        const Step& step = context.chain[number];
        const u32 operation = step.operation;
        T a[AT_ONCE], b[AT_ONCE];
        const auto set = [&](auto result) {
            UNROLL for (int i = 0; i < AT_ONCE; ++i) entries.value[i] = result(a[i], b[i]);
        };
        if (operation != MATMUL) load(a, step.left, step, entries, context);
        if (operation >= ADD && operation <= SELECT) load(b, step.right, step, entries, context);
        else UNROLL for (int i = 0; i < AT_ONCE; ++i) b[i] = 0;
        switch (operation) {
            case COPY: set([](T a, T) { return a; }); break;
            case ADD: set([](T a, T b) { return a + b; }); break;
            case SUBTRACT: set([](T a, T b) { return a - b; }); break;
            case MULTIPLY: set([](T a, T b) { return a * b; }); break;
            case MAXIMUM: set([](T a, T b) { return a > b ? a : b; }); break;
            case DIVIDE: set([](T a, T b) { return a / b; }); break;
            case GREATER: set([](T a, T b) { return T(a > b); }); break;
            case SELECT: set([](T a, T b) { return b > 0 ? a : 0; }); break;
            case LOG: set([](T a, T) { return log(a); }); break;
            case EXP: set([](T a, T) { return exp(a); }); break;
            case SQRT: set([](T a, T) { return sqrt(a); }); break;
        }
        const Operand& out = step.out;
        if (out.memory == NOWHERE) continue;
        T* slab = context.slab_of(out, entries.slab);
        UNROLL for (int i = 0; i < AT_ONCE; ++i) if (i < entries.count)
            slab[entries.row[i] * out.row_stride + entries.column[i] * out.column_stride] = entries.value[i];
    }
}

// Takes a rectangle of one slab through the chain. first_value(row, column), counted within it, starts each entry off.
template <typename FirstValue>
INLINE void run_rectangle(const Context& context, u32 slab, u32 top, u32 left, u32 rows, u32 columns,
                          FirstValue first_value) {
    const u32 warps = (rows * columns + 32 * AT_ONCE - 1) / (32 * AT_ONCE);
    const u32 threads = min(32 * warps, (u32)BLOCK_THREADS);
    if (threadIdx.x >= threads) return;
    ROLLED for (u32 first = threadIdx.x; first < rows * columns; first += AT_ONCE * threads) {
        Entries entries = {slab};
        UNROLL for (int i = 0; i < AT_ONCE; ++i) if (const u32 at = first + i * threads; at < rows * columns) {
            const u32 row = at / columns;
            entries.row[i] = top + row;
            entries.column[i] = left + at - row * columns;
            entries.value[i] = first_value(row, at - row * columns);
            entries.count = i + 1;
        }
        run_chain(entries, context);
    }
}

// Copies a rectangle of an operand, from `corner` on, to a `tile` in shared memory whose rows lie `pitch` apart.
INLINE void fill_tile(T* tile, u32 pitch, const T* corner, const Operand& x, u32 rows, u32 columns) {
    _Pragma("unroll 2") for (u32 at = threadIdx.x; at < rows * columns; at += BLOCK_THREADS) {
        const u32 row = at / columns;
        const u32 column = at - row * columns;
        tile[row * pitch + column] = corner[row * x.row_stride + column * x.column_stride];
    }
}

struct alignas(4 * sizeof(T)) Four {
    T at[4];
};

// Which of a tile's sums a thread works on. Those with no `split` only help to load the factors.
struct Share {
    u32 quad, group, split;

    INLINE Share(const Tiling& tiling) {
        const u32 line = threadIdx.x / tiling.quads;
        quad = threadIdx.x - line * tiling.quads;
        split = line / tiling.groups;
        group = line - split * tiling.groups;
    }
};

// Works out the tile of a product that starts at `top` and `left`, and leaves each thread's sums in `left_tile`, as
// (splits, rows, quads) of `Four`. What lies beyond the product's ends is rubbish, which nobody reads.
INLINE void multiply_tile(Four* left_tile, Four* right_tile, const Context& context, u32 slab, u32 top, u32 left) {
    const Step& step = context.chain[0];
    const Tiling& tiling = step.tiling;
    const Share share(tiling);
    const u32 pitch = tiling.depth | 1;  // odd, so that its rows start in different banks
    const bool is_one_for_all = !step.right.slab_stride && step.columns <= 4 * tiling.quads;
    const bool has_right_tile = tiling.depth == step.depth && (top || (slab && is_one_for_all));
    Four sums[ROWS_EACH] = {};
    ROLLED for (u32 first = 0; first < step.depth; first += tiling.depth) {
        const u32 depth = min(tiling.depth, step.depth - first);
        __syncthreads();
        const T* corner = context.entry_of(step.left, slab, top, first);
        fill_tile((T*)left_tile, pitch, corner, step.left, min(ROWS_EACH * tiling.groups, step.rows - top), depth);
        if (!has_right_tile) {
            corner = context.entry_of(step.right, slab, first, left);
            const u32 wide = 4 * tiling.quads;
            fill_tile((T*)right_tile, wide, corner, step.right, depth, min(wide, step.columns - left));
        }
        __syncthreads();
        if (share.split >= tiling.splits) continue;
        const u32 start = share.split * tiling.terms;
        const int terms = min((int)tiling.terms, (int)(depth - start));
        const T* rows = (const T*)left_tile + share.group * pitch + start;
        const Four* columns = right_tile + start * tiling.quads + share.quad;
        // By 4, registers spill on sm_90. By 3, NVRTC 13.5 leaves out the remainder, and runs past the end.
        _Pragma("unroll 2") for (int k = 0; k < terms; ++k, columns += tiling.quads) {
            const Four factors = *columns;
            UNROLL for (int r = 0; r < ROWS_EACH; ++r) {
                const T factor = (rows + r * tiling.groups * pitch)[k];
                UNROLL for (int c = 0; c < 4; ++c) sums[r].at[c] += factor * factors.at[c];
            }
        }
    }
    __syncthreads();
    if (share.split < tiling.splits) UNROLL for (int r = 0; r < ROWS_EACH; ++r)
        left_tile[((share.split * ROWS_EACH + r) * tiling.groups + share.group) * tiling.quads + share.quad] = sums[r];
    __syncthreads();
}

// Runs a `program` of steps, whose first chain has that `length`.
// Each of the `memories` has `item_strides` floats for each item.
KERNEL run_trace(Values<T*, MEMORIES> memories, Values<i64, MEMORIES> item_strides, const int* __restrict__ program,
                 u32 length) {
    constexpr u32 WORDS = sizeof(Step) / sizeof(int);
    static_assert(LONGEST_CHAIN * WORDS <= BLOCK_THREADS);
    __shared__ Context context;
    __shared__ Four left_tile[TILE / 4], right_tile[TILE / 4];
    if (threadIdx.x == 0) UNROLL for (int m = 0; m < MEMORIES; ++m)
        context.memories[m] = memories.at[m] + blockIdx.x * item_strides.at[m];
    const Step& step = context.chain[0];
    while (length) {
        __syncthreads();
        if (threadIdx.x < length * WORDS) ((int*)context.chain)[threadIdx.x] = program[threadIdx.x];
        __syncthreads();
        program += length * WORDS;
        length = step.next_length;
        const bool is_product = step.operation == MATMUL;
        const u32 splits = step.tiling.splits;
        const u32 high = is_product ? ROWS_EACH * step.tiling.groups : step.rows;
        const u32 wide = is_product ? 4 * step.tiling.quads : step.columns;
        ROLLED for (u32 slab = 0; slab < step.slabs; ++slab)
            ROLLED for (u32 left = 0; left < step.columns; left += wide)
                ROLLED for (u32 top = 0; top < step.rows; top += high) {
                    if (is_product) multiply_tile(left_tile, right_tile, context, slab, top, left);
                    const auto sum_of_splits = [&](u32 row, u32 column) {
                        if (!is_product) return T(0);
                        const T* parts = (const T*)left_tile + row * wide + column;
                        T sum = *parts;
                        ROLLED for (u32 split = 1; split < splits; ++split) sum += *(parts += high * wide);
                        return sum;
                    };
                    const u32 rows = min(high, step.rows - top);
                    run_rectangle(context, slab, top, left, rows, min(wide, step.columns - left), sum_of_splits);
                }
    }
}
