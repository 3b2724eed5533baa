// Threads that share the pieces of a pass.
//
// OpenMP does not survive a fork, and its idle threads spin against BLAS's. These sleep between calls and
// end when unused. The caller works too, and takes over the pieces of any helper that is late.
#pragma once

#include <pthread.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <mutex>
#include <system_error>
#include <thread>

#include "simd.hpp"

constexpr int MOST_PIECES = 64;

// What threadpoolctl allows now. It holds for operators that were made before, too.
inline std::atomic<int> thread_limit{MOST_PIECES};

class Pool {
public:
    using Job = void (*)(void*, int);

    static Pool& instance() {
        static const int registered = (renew(), pthread_atfork(nullptr, nullptr, renew));
        (void)registered;
        return *current;
    }

    // False if another solve has the pool.
    bool acquire(int threads) {
        if (taken.exchange(true)) return false;
        {
            std::lock_guard<std::mutex> lock(mutex);
            size = threads;
            for (int lane = 1; lane < threads; ++lane) start(lane);
        }
        wake.notify_all();
        return true;
    }

    void release() {
        size = 0;
        taken = false;
    }

    void run(int count, Job function, void* argument) {
        job = function, context = argument, pieces = count, lanes = size;
        for (int lane = 0; lane < lanes; ++lane) next[lane].piece = first(lane);
        open = ++passes;
        work(0);
        open = 0;
        for (int spins = 0; inside; ++spins) relax(spins);
    }

private:
    static inline Pool* current;
    static constexpr std::chrono::milliseconds IDLE_LIFE{200};

    struct Cursor {
        std::atomic<int> piece;
        char padding[60];  // a cache line each
    } next[MOST_PIECES];
    std::atomic<unsigned long long> open{0};  // the pass that helpers may join
    std::atomic<int> size{0}, inside{0};
    std::atomic<bool> taken{false};
    std::mutex mutex;
    std::condition_variable wake;
    bool is_alive[MOST_PIECES] = {};
    unsigned long long passes = 0;
    Job job = nullptr;
    void* context = nullptr;
    int pieces = 0, lanes = 0;

    // A child has none of its parent's threads, and perhaps a locked mutex, so the old pool is abandoned.
    static void renew() { current = new Pool; }

    static void relax(int spins) {
        if (spins > 200) return std::this_thread::yield();
#ifdef __x86_64__
        __builtin_ia32_pause();
#endif
    }

    int first(int lane) const { return pieces * lane / lanes; }

    void start(int lane) {
        if (is_alive[lane]) return;
        try {
            std::thread([this, lane] { serve(lane); }).detach();
            is_alive[lane] = true;
        } catch (const std::system_error&) {  // the others take its pieces
        }
    }

    // A lane's own pieces come first, since they are in its cache from the pass before.
    void work(int own) {
        for (int offset = 0; offset < lanes; ++offset) {
            const int lane = (own + offset) % lanes, end = first(lane + 1);
            for (int piece; next[lane].piece < end && (piece = next[lane].piece++) < end;)
                job(context, piece);
        }
    }

    void serve(int lane) {
        for (unsigned long long joined = 0;;) {
            {
                std::unique_lock<std::mutex> lock(mutex);
                if (!wake.wait_for(lock, IDLE_LIFE, [&] { return lane < size; })) {
                    is_alive[lane] = false;
                    return;
                }
            }
            for (int spins = 0; lane < size; spins = std::min(spins + 1, 1000)) {
                const auto pass = open.load();
                if (!pass || pass == joined) {
                    relax(spins);
                    continue;
                }
                ++inside;
                if (open == pass && lane < lanes) work(lane);
                --inside;
                joined = pass, spins = 0;
            }
        }
    }
};

// Entries to a block. The work on one block stays in the first-level cache.
constexpr Size BLOCK = 1024;

// The threads of one call. The pieces depend on n alone, so the bits do not depend on the threads.
class Team {
public:
    const Size n, piece_length;
    const int pieces;

    // `weight` is about the numbers that the call reads for each of the n entries.
    Team(int threads, Size n, double weight)
        : n(n),
          piece_length(BLOCK * (1 + std::max<Size>(n - 1, 0) / (BLOCK * MOST_PIECES))),
          pieces(int((n + piece_length - 1) / piece_length)) {
        threads = std::min({threads, pieces / 2, thread_limit.load()});
        if (threads > 1 && n * weight > WORTH_WAKING && Pool::instance().acquire(threads))
            pool = &Pool::instance();
    }
    Team(const Team&) = delete;
    ~Team() {
        if (pool) pool->release();
    }

    // Calls `body(piece, start, length)` for every block. It must not throw.
    template <class Body>
    void pass(Body body) const {
        auto job = [&](int piece) {
            const Size end = std::min(n, (piece + 1) * piece_length);
            for (Size start = piece * piece_length; start < end; start += BLOCK)
                body(piece, start, std::min(BLOCK, end - start));
        };
        Pool::Job call = [](void* self, int piece) { (*static_cast<decltype(job)*>(self))(piece); };
        if (pool) return pool->run(pieces, call, &job);
        for (int piece = 0; piece < pieces; ++piece) call(&job, piece);
    }

private:
    static constexpr double WORTH_WAKING = 1.2e6;  // about ten times what a thread takes to wake
    Pool* pool = nullptr;
};
