// Checks accesses to memory, and counts how well a warp's combine. Lanes run one at a time here, so their n-th passes
// through an instruction count as one request.
#include <stdlib.h>

#include "device.h"

enum { SECTOR = 32, BANKS = 32, WORD = 4, MOST_SITES = 1 << 13 };

typedef struct {
    u64 request;  // the warp, the instruction and the pass
    u64 address;
    u32 size, is_shared;
} Access;

static Access *accesses;
static size_t count, room;
static u32 passes[MAX_BLOCK_THREADS][MOST_SITES];

static void trace(const Thread *thread, u32 site, u64 address, u32 size, bool is_shared) {
    if (count == room) accesses = realloc(accesses, (room = 2 * room + 4096) * sizeof *accesses);
    u32 pass = passes[thread->warp * WARP_SIZE + thread->lane][site % MOST_SITES]++;
    accesses[count++] = (Access){(u64)thread->warp << 56 | (u64)(site % MOST_SITES) << 32 | pass, address, size, is_shared};
}

void *checked_address(const Thread *thread, u32 site, u64 address, u32 size) {
    if (address & (size - 1)) sim_abort(MISALIGNED_ADDRESS, "an access is not aligned to its size");
    if (sim_state.trace && site != UNTRACED) trace(thread, site, address, size, is_shared(address));
    return (void *)address;
}

void *shared_address(const Thread *thread, u32 site, u32 offset, u32 size) {
    if ((u64)offset + size > sim_launch.shared_bytes) sim_abort(ILLEGAL_ADDRESS, "an access is outside shared memory");
    return checked_address(thread, site, (u64)sim_shared + offset, size);
}

static int in_order_of_address(const void *left, const void *right) {
    const Access *a = left, *b = right;
    if (a->request != b->request) return a->request < b->request ? -1 : 1;
    return (a->address > b->address) - (a->address < b->address);
}

static void count_request(const Access *first, const Access *end) {
    u32 unit = first->is_shared ? WORD : SECTOR, in_bank[BANKS] = {0}, most = 0;
    u64 units = 0, bytes = 0, last = ~0ull;
    for (const Access *access = first; access < end; access++) {
        if (access > first && access->address == access[-1].address) continue;
        bytes += access->size;
        for (u64 at = access->address / unit; at <= (access->address + access->size - 1) / unit; last = at++) {
            if (at == last) continue;
            units++;
            if (++in_bank[at % BANKS] > most) most++;
        }
    }
    Work *work = &sim_launch.work;
    if (first->is_shared) work->bank_cycles += most, work->least_bank_cycles += (units + BANKS - 1) / BANKS;
    else work->sectors += units, work->least_sectors += (bytes + SECTOR - 1) / SECTOR;
}

void collect_patterns(void) {
    qsort(accesses, count, sizeof *accesses, in_order_of_address);
    for (size_t first = 0, end; first < count; first = end) {
        u64 request = accesses[first].request;
        for (end = first; end < count && accesses[end].request == request;) end++;
        count_request(accesses + first, accesses + end);
        if ((u32)request) continue;
        for (int lane = 0; lane < WARP_SIZE; lane++) passes[(request >> 56) * WARP_SIZE + lane][request >> 32 & 0xffffff] = 0;
    }
    count = 0;
}
