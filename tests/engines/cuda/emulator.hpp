// Enough of CUDA to replay launches on a CPU, one block at a time. Its threads are real ones, which the sanitizers
// understand.
#include <math.h>
#include <pthread.h>

#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <map>
#include <thread>
#include <utility>
#include <vector>

#define __device__
#define __forceinline__ inline
#define __shared__ static
#define KERNEL void

constexpr unsigned BLOCK = 1024;  // the most threads
struct Index {
    unsigned x;
};
static thread_local Index threadIdx, blockIdx, blockDim;

template <typename To, typename From>
To same_bits(From from) {
    To to;
    std::memcpy(&to, &from, sizeof to);
    return to;
}
#define __float_as_int same_bits<int, float>
#define __int_as_float same_bits<float, int>
#define __double_as_longlong same_bits<long long, double>
#define __longlong_as_double same_bits<double, long long>

template <typename A, typename B>
auto min(A a, B b) { return a < b ? a : b; }
template <typename A, typename B>
auto max(A a, B b) { return a > b ? a : b; }
inline float __fdividef(float a, float b) { return a / b; }

// Relaxed, as on the device: they order nothing else.
inline unsigned atomicAdd(unsigned* at, unsigned value) { return __atomic_fetch_add(at, value, __ATOMIC_RELAXED); }
inline void atomicAdd(double* at, double value) {
    double old = 0, sum;
    do sum = old + value;
    while (!__atomic_compare_exchange(at, &old, &sum, false, __ATOMIC_RELAXED, __ATOMIC_RELAXED));
}
inline unsigned atomicExch(unsigned* at, unsigned value) { return __atomic_exchange_n(at, value, __ATOMIC_RELAXED); }
inline unsigned atomicInc(unsigned* at, unsigned last) { return atomicExch(at, *at >= last ? 0 : *at + 1); }
inline void __threadfence() {}

static pthread_barrier_t of_block, of_warp[BLOCK / 32], between_blocks;
inline void __syncthreads() { pthread_barrier_wait(&of_block); }

template <typename V>
V __shfl_xor_sync(unsigned, V value, int gap) {
    static V offered[2][BLOCK];
    static thread_local bool turn;
    offered[turn = !turn][threadIdx.x] = value;
    pthread_barrier_wait(&of_warp[threadIdx.x / 32]);
    return offered[turn][threadIdx.x ^ gap];
}

typedef std::vector<std::vector<char>> Arguments;

template <typename Parameter>
Parameter as(const std::vector<char>& bytes) {
    if (bytes.size() != sizeof(Parameter)) std::fputs("an argument has the wrong size", stderr), std::exit(3);
    Parameter value;
    std::memcpy((void*)&value, bytes.data(), sizeof value);
    return value;
}

template <typename... Parameters, std::size_t... I>
std::function<void()> bound(void (*kernel)(Parameters...), const Arguments& arguments, std::index_sequence<I...>) {
    return std::bind(kernel, as<Parameters>(arguments.at(I))...);
}

template <typename... Parameters>
std::function<void()> bound(void (*kernel)(Parameters...), const Arguments& arguments) {
    return bound(kernel, arguments, std::index_sequence_for<Parameters...>());
}

std::function<void()> kernel_numbered(long long number, const Arguments& arguments);

static long long read_number(std::FILE* file) {
    long long number;
    return std::fread(&number, 8, 1, file) == 1 ? number : -1;
}

// Each array gets a heap block of its exact size. emulator.py writes the file.
int main(int, char** argv) {
    for (auto& barrier : of_warp) pthread_barrier_init(&barrier, nullptr, 32);
    std::FILE* file = std::fopen(argv[1], "rb");
    const auto read_all = [&] {
        Arguments all(read_number(file));
        for (auto& bytes : all) {
            bytes = std::vector<char>(read_number(file));
            if (bytes.size() && std::fread(bytes.data(), bytes.size(), 1, file) != 1) std::exit(2);
        }
        return all;
    };
    std::vector<Arguments> memory;
    std::map<unsigned, std::vector<std::pair<std::function<void()>, long long>>> by_block_size;
    for (long long number; (number = read_number(file)) >= 0;) {
        const long long blocks = read_number(file);
        auto& launches = by_block_size[read_number(file)];
        Arguments &arrays = memory.emplace_back(read_all()), arguments = read_all();
        for (long long pointers = read_number(file); pointers--;) {
            const auto argument = read_number(file), place = read_number(file);
            char* address = arrays.at(read_number(file)).data();
            address += read_number(file);
            std::memcpy(&arguments.at(argument).at(place), &address, 8);
        }
        launches.emplace_back(kernel_numbered(number, arguments), blocks);
    }
    for (const auto& sized : by_block_size) {
        pthread_barrier_init(&of_block, nullptr, sized.first);
        pthread_barrier_init(&between_blocks, nullptr, sized.first);
        std::vector<std::thread> threads;
        for (unsigned t = 0; t < sized.first; ++t)
            threads.emplace_back([&, t] {
                threadIdx.x = t;
                blockDim.x = sized.first;
                for (const auto& [kernel, blocks] : sized.second)
                    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) kernel(), pthread_barrier_wait(&between_blocks);
            });
        for (auto& thread : threads) thread.join();
        pthread_barrier_destroy(&of_block);
        pthread_barrier_destroy(&between_blocks);
    }
    return std::fclose(file);
}
