// The three loops on real numbers that all dense work is built from, for each width of vector register.
#pragma once

#include <cstddef>

using Size = std::ptrdiff_t;

#define INLINE inline __attribute__((always_inline))
#ifdef __x86_64__
#define WITH_AVX2 __attribute__((target("avx2,fma")))
#else
#define WITH_AVX2
#endif

template <class R, int Bytes>
struct Lanes {
    typedef R Vector __attribute__((vector_size(Bytes)));
    struct __attribute__((packed, may_alias)) Unaligned {
        Vector all;
    };
    static constexpr Size width = Bytes / sizeof(R);

    static INLINE const Unaligned* at(const R* p) { return reinterpret_cast<const Unaligned*>(p); }
    static INLINE Unaligned* at(R* p) { return reinterpret_cast<Unaligned*>(p); }

    template <int K>
    static INLINE void dots_of(const R* const* rows, const R* v, Size length, double* sums) {
        Vector even[K] = {}, odd[K] = {};
        Size i = 0;
        for (; i + 2 * width <= length; i += 2 * width)
            for (int k = 0; k < K; ++k) {
                even[k] += at(rows[k] + i)->all * at(v + i)->all;
                odd[k] += at(rows[k] + i + width)->all * at(v + i + width)->all;
            }
        for (int k = 0; k < K; ++k) {
            const Vector both = even[k] + odd[k];
            R sum = 0;
            for (int lane = 0; lane < width; ++lane) sum += both[lane];
            for (Size rest = i; rest < length; ++rest) sum += rows[k][rest] * v[rest];
            sums[k] = sum;
        }
    }

    // sums[k] = rows[k] . v, for up to four rows.
    static INLINE void dots(const R* const* rows, int count, const R* v, Size length, double* sums) {
        if (count == 4) return dots_of<4>(rows, v, length, sums);
        if (count >= 2) dots_of<2>(rows, v, length, sums);
        if (count % 2) dots_of<1>(rows + count - 1, v, length, sums + count - 1);
    }

    template <int K>
    static INLINE void sum_of(const R* const* given, const R* weights, Size length, R* out) {
        const R* rows[K];
        R w[K];
        for (int k = 0; k < K; ++k) rows[k] = given[k], w[k] = weights[k];
        Size i = 0;
        for (; i + width <= length; i += width) {
            Vector sum = w[0] * at(rows[0] + i)->all;
            for (int k = 1; k < K; ++k) sum += w[k] * at(rows[k] + i)->all;
            at(out + i)->all = sum;
        }
        for (; i < length; ++i) {
            R sum = w[0] * rows[0][i];
            for (int k = 1; k < K; ++k) sum += w[k] * rows[k][i];
            out[i] = sum;
        }
    }

    // The weighted sum of up to five rows. `out` may be one of them.
    static INLINE void sum(const R* const* rows, const R* weights, int count, Size length, R* out) {
        switch (count) {
            case 1:
                return sum_of<1>(rows, weights, length, out);
            case 2:
                return sum_of<2>(rows, weights, length, out);
            case 3:
                return sum_of<3>(rows, weights, length, out);
            case 4:
                return sum_of<4>(rows, weights, length, out);
            default:
                return sum_of<5>(rows, weights, length, out);
        }
    }

    // Four weighted sums of `count` packed rows. Rows in and out are `stride` apart, and padded to 128 bytes.
    static INLINE void sums(const R* rows, const R* weights, Size count, Size length, Size stride, R* out) {
        for (Size i = 0; i < length; i += 2 * width) {
            Vector left[4] = {}, right[4] = {};
            for (Size k = 0; k < count; ++k) {
                const Vector a = at(rows + k * stride + i)->all, b = at(rows + k * stride + i + width)->all;
                for (int m = 0; m < 4; ++m) {
                    left[m] += weights[m * count + k] * a;
                    right[m] += weights[m * count + k] * b;
                }
            }
            for (int m = 0; m < 4; ++m) {
                at(out + m * stride + i)->all = left[m];
                at(out + m * stride + i + width)->all = right[m];
            }
        }
    }
};

template <class R>
struct Loops {
    void (*dots)(const R* const*, int, const R*, Size, double*);
    void (*sum)(const R* const*, const R*, int, Size, R*);
    void (*sums)(const R*, const R*, Size, Size, Size, R*);
};

#define DEFINE_LOOPS(Name, Bytes, ...)                       \
    template <class R>                                       \
    struct Name {                                            \
        template <class... A>                                \
        __VA_ARGS__ static void dots(A... a) {               \
            Lanes<R, Bytes>::dots(a...);                     \
        }                                                    \
        template <class... A>                                \
        __VA_ARGS__ static void sum(A... a) {                \
            Lanes<R, Bytes>::sum(a...);                      \
        }                                                    \
        template <class... A>                                \
        __VA_ARGS__ static void sums(A... a) {               \
            Lanes<R, Bytes>::sums(a...);                     \
        }                                                    \
        static constexpr Loops<R> table = {dots, sum, sums}; \
    };

DEFINE_LOOPS(Baseline, 16, )
#ifdef __x86_64__
DEFINE_LOOPS(Avx2, 32, WITH_AVX2)
DEFINE_LOOPS(Avx512, 64, __attribute__((target("avx512f,fma"))))
#endif

// 0 is what every processor of this architecture has, 1 is AVX2 and 2 is AVX-512.
inline int widest_level() {
#ifdef __x86_64__
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return __builtin_cpu_supports("avx512f") ? 2 : 1;
#endif
    return 0;
}

inline int level = widest_level();

template <class R>
const Loops<R>& loops() {
#ifdef __x86_64__
    if (level) return level == 2 ? Avx512<R>::table : Avx2<R>::table;
#endif
    return Baseline<R>::table;
}
