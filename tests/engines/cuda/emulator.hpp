// Enough of CUDA to run the kernels on a CPU, one block at a time.
//
// By default a block's threads are fibers that take turns between barriers. With -DREAL_THREADS they are threads,
// which the sanitizers understand.
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <type_traits>
#include <utility>
#include <vector>

#define __device__
#define __global__
#define __shared__ static
#define __launch_bounds__(...)

struct Index {
    unsigned x;
};
static thread_local Index threadIdx, blockIdx;
static Index gridDim;

template <typename To, typename From>
To same_bits(From from) {
    To to;
    std::memcpy(&to, &from, sizeof to);
    return to;
}
#define __float_as_uint same_bits<unsigned, float>
#define __uint_as_float same_bits<float, unsigned>
#define __double_as_longlong same_bits<long long, double>
#define __longlong_as_double same_bits<double, long long>

// Relaxed, as on the device: it orders nothing else.
inline unsigned atomicAdd(unsigned* at, unsigned value) { return __atomic_fetch_add(at, value, __ATOMIC_RELAXED); }

#ifdef REAL_THREADS
#include <pthread.h>

#include <thread>

static pthread_barrier_t barrier;
inline void __syncthreads() { pthread_barrier_wait(&barrier); }

inline bool run_together(unsigned threads, const std::function<void()>& kernel) {
    pthread_barrier_init(&barrier, nullptr, threads);
    std::vector<std::thread> pool;
    for (unsigned t = 0; t < threads; ++t)
        pool.emplace_back([&, t] {
            threadIdx.x = t;
            for (blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x) {
                kernel();
                __syncthreads();  // The next block reuses the shared memory.
            }
        });
    for (auto& thread : pool) thread.join();
    pthread_barrier_destroy(&barrier);
    return true;
}
#else
#include <setjmp.h>
#include <ucontext.h>

// A fiber is started once by makecontext, and from then on switched by _longjmp, which makes no system call.
constexpr unsigned MOST_THREADS = 1024, STACK = 1 << 15;
static jmp_buf scheduler, fibers[MOST_THREADS];
static const std::function<void()>* running;
static unsigned finished;

inline void __syncthreads() {
    if (!_setjmp(fibers[threadIdx.x])) _longjmp(scheduler, 1);
}

inline void fiber() {
    for (;;) {
        __syncthreads();
        (*running)();
        ++finished;
    }
}

// False if some threads ended while others waited at a barrier.
inline bool run_together(unsigned threads, const std::function<void()>& kernel) {
    static unsigned started;
    for (; started < threads; ++started) {
        static ucontext_t context;
        getcontext(&context);
        context.uc_stack = {std::malloc(STACK), 0, STACK};
        makecontext(&context, fiber, 0);
        threadIdx.x = started;
        if (!_setjmp(scheduler)) setcontext(&context);
    }
    running = &kernel;
    for (blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x) {
        for (finished = 0; !finished;)
            for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x)
                if (!_setjmp(scheduler)) _longjmp(fibers[threadIdx.x], 1);
        if (finished != threads) return started = 0;
    }
    return true;
}
#endif

template <typename... Args, std::size_t... I>
bool run(void (*kernel)(Args...), unsigned blocks, unsigned threads, bool cooperates, const long long* args,
         std::index_sequence<I...>) {
    static_assert(((sizeof(Args) == 8) && ...), "kernels take pointers and 64-bit integers only");
    const std::function<void()> call = [&] { kernel((Args)args[I]...); };
    gridDim.x = blocks;
    if (cooperates) return run_together(threads, call);
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
        for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x) call();
    return true;
}

template <typename... Args>
bool run(void (*kernel)(Args...), unsigned blocks, unsigned threads, bool cooperates, const long long* args) {
    return run(kernel, blocks, threads, cooperates, args, std::index_sequence_for<Args...>());
}

extern "C" bool launch(unsigned variant, unsigned blocks, unsigned threads, const long long* args);

#ifdef REAL_THREADS
// Replays recorded launches, each array in a heap block of its exact size. The file holds 64-bit integers: the
// variant, blocks, threads and argument count, then per argument its size in bytes (-1 for a number) and its value.
int main(int, char** argv) {
    std::FILE* file = std::fopen(argv[1], "rb");
    for (long long head[4]; std::fread(head, 8, 4, file) == 4;) {
        std::vector<long long> args(head[3]);
        std::vector<void*> arrays;
        for (long long& arg : args) {
            long long size;
            if (std::fread(&size, 8, 1, file) != 1) return 2;
            if (size >= 0) arg = (long long)arrays.emplace_back(std::malloc(size));
            if (std::fread(size < 0 ? &arg : arrays.back(), size < 0 ? 8 : size, 1, file) != 1) return 2;
        }
        launch(head[0], head[1], head[2], args.data());
        for (void* array : arrays) std::free(array);
    }
    return std::fclose(file);
}
#endif
